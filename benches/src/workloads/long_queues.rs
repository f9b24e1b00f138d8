//! What must cost the same in a long queue as in a short one: groups, and finding one job.

use std::rc::Rc;
use std::time::Instant;

use anyhow::Result;

use super::backlog::{self, Contents, TAKERS};
use crate::bench::{Bench, Case, Prepared};
use crate::clients::jobs::JobClient;
use crate::kind::Kind;
use crate::load::{Load, Tally};
use crate::report::{Bound, Metric, Ratios, Table, grouped};

/// Each row after the first must keep this part of its rate.
const LEVEL: Bound = Bound::AtLeast(0.7);

pub async fn groups(bench: &Bench) -> Table {
    let (groups, blocked) = (bench.sizes.many_jobs / 100, bench.sizes.many_jobs / 10);
    let wanted = bench.sizes.few_jobs.max(2 * groups);
    let ten = Contents { wanted, groups: 10, ..Contents::default() };
    let behind = Contents { unwanted: blocked, unwanted_fields: r#""group":"blocked","#, ..ten };
    let cases = [
        ("10 groups".to_owned(), ten),
        (format!("{} groups", grouped(groups)), Contents { groups, ..ten }),
        (format!("10 groups behind {} blocked jobs", grouped(blocked)), behind),
    ]
    .map(|(detail, contents)| Case::new(Kind::Esubd, &detail, contents));
    let names = cases.each_ref().map(|case| case.name.clone());
    let backlogs = Prepared::default();
    let run = async |case: &Case<Contents>| {
        let backlog = backlogs.get(case, backlog::fill(bench, case.variant)).await?;
        backlog::measure(bench, case.variant, &backlog).await
    };
    let method = format!(
        "As in the backlog, with {} jobs spread over the groups and a `group_concurrency` of \
         {TAKERS}. The blocked jobs were pushed first, and their group has that many leased.",
        grouped(wanted),
    );
    level(Table::new("Groups", method, bench.compare(cases, run).await, Metric::Rate), &names)
}

pub async fn one_job(bench: &Bench) -> Table {
    let cases = [10, bench.sizes.many_jobs].map(|wanted| {
        let contents = Contents { wanted, ..Contents::default() };
        Case::new(Kind::Esubd, &format!("{} jobs", grouped(wanted)), contents)
    });
    let names = cases.each_ref().map(|case| case.name.clone());
    let backlogs = Prepared::default();
    let run = async |case: &Case<Contents>| {
        let backlog = backlogs.get(case, backlog::fill(bench, case.variant)).await?;
        let (server, mut load) = (backlog::start(bench, &backlog.folder).await?, Load::default());
        let client = JobClient::connect(server.endpoint).await?;
        load.drive(follow(client, load.tally.clone()));
        load.measure(bench, &server).await
    };
    let method = "One connection pushes a job behind the others, looks it up and cancels it. \
        Latency is that of the last two; the look-up counts up to 1,000 jobs ahead.";
    let rows = bench.compare(cases, run).await;
    level(Table::new("One job", method.into(), rows, Metric::Rate), &names)
}

async fn follow(mut client: JobClient, tally: Rc<Tally>) -> Result<()> {
    while tally.is_running() {
        let id = client.push_for_id().await?;
        let began = Instant::now();
        client.look_up_and_cancel(&id).await?;
        tally.count_since(began);
    }
    Ok(())
}

fn level(table: Table, rows: &[String]) -> Table {
    let table = table.with_ratios(Ratios::ToFirstRow);
    rows[1..].iter().fold(table, |table, row| table.ratio_target(row, &rows[0], LEVEL))
}
