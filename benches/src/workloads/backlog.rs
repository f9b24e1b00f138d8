//! A very long queue: its memory, the restart, and whether takers slow down.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use anyhow::Result;
use tempfile::TempDir;

use crate::bench::{Bench, Case, Prepared};
use crate::clients::jobs::JobClient;
use crate::kind::Kind;
use crate::load::{Load, Tally, Usage};
use crate::payload::Ledger;
use crate::report::{Bound, MIB, Metric, Ratios, Sample, Table, grouped};
use crate::servers::{Server, Setup};

pub const TAKERS: usize = 32;
const BATCH: usize = 1_000;
/// Jobs that must not be taken are numbered from here, so the ledger refuses them.
const FIRST_UNWANTED: u64 = 1 << 62;

/// The jobs in a queue. Fields are the JSON that `push_batch` adds to each.
#[derive(Clone, Copy, Default)]
pub struct Contents {
    pub wanted: usize,
    pub wanted_fields: &'static str,
    pub take_query: &'static str,
    /// If not zero, the wanted jobs are spread over this many groups, each of which has room for
    /// all takers, and the group of the unwanted ones is blocked.
    pub groups: usize,
    /// These are pushed first, so they stand in the way.
    pub unwanted: usize,
    pub unwanted_fields: &'static str,
}

/// A data folder that is filled once, and restarted from in each run.
pub struct Backlog {
    pub folder: TempDir,
    ledger: Rc<RefCell<Ledger>>,
    fill_rate: f64,
    fill_peak_rss: f64,
}

pub async fn run(bench: &Bench) -> Table {
    let (few, many) = (bench.sizes.few_jobs, bench.sizes.many_jobs);
    let short = Contents { wanted: few, ..Contents::default() };
    let delayed = Contents { unwanted: many - few, unwanted_fields: r#""delay":86400,"#, ..short };
    let labelled = Contents {
        wanted_fields: r#""label":"mine","#,
        take_query: "label=mine",
        unwanted_fields: r#""label":"other","#,
        ..delayed
    };
    let case = |detail: &str, contents: Contents| {
        let detail = format!("{} jobs{detail}", grouped(contents.wanted + contents.unwanted));
        Case::new(Kind::Esubd, &detail, contents)
    };
    let cases = [
        case("", short),
        case("", Contents { wanted: many, ..short }),
        case(", most delayed", delayed),
        case(", most with another label", labelled),
    ];
    let [baseline, long @ ..] = cases.each_ref().map(|case| case.name.clone());
    let backlogs = Prepared::default();
    let run = async |case: &Case<Contents>| {
        measure(bench, case.variant, &*backlogs.get(case, fill(bench, case.variant)).await?).await
    };
    let method = format!(
        "The queue is filled through `batch/push`. Each run starts esubd on it after a `kill -9`, \
         with the file in the page cache; it is ready when it has handed out a job and taken the \
         ack. Then {TAKERS} connections take and ack, and the queue is topped up, untimed, after \
         each {}. Where most jobs cannot be taken, {} can, and they are behind the others. Peak \
         RSS includes the filling.",
        grouped(round_size(bench)),
        grouped(few),
    );
    let table = Table::new("Backlog", method, bench.compare(cases, run).await, Metric::Rate);
    long.iter().fold(table.with_ratios(Ratios::ToFirstRow), |table, row| {
        table
            .target(row, Metric::PeakRss, Bound::AtMost(200.0 * MIB))
            .target(row, Metric::Ready, Bound::AtMost(2.0))
            .ratio_target(row, &baseline, Bound::AtLeast(0.7))
    })
}

fn round_size(bench: &Bench) -> usize {
    bench.sizes.few_jobs / 5
}

pub async fn start(bench: &Bench, folder: &TempDir) -> Result<Server> {
    let setup = Setup { durable: true, folder: Some(folder.path()), ..Setup::default() };
    Server::start(bench, Kind::Esubd, setup).await
}

pub async fn fill(bench: &Bench, contents: Contents) -> Result<Backlog> {
    let (folder, ledger) = (bench.temp_folder()?, Rc::new(RefCell::new(Ledger::default())));
    let server = start(bench, &folder).await?;
    let mut client = JobClient::connect(server.endpoint).await?;
    let began = Instant::now();
    push(&mut client, FIRST_UNWANTED.., contents.unwanted, contents.unwanted_fields, 0).await?;
    if contents.groups > 0 {
        client.configure(&format!(r#"{{"group_concurrency":{TAKERS}}}"#)).await?;
        for _ in 0..TAKERS.min(contents.unwanted) {
            client.take_where("lease=86400").await?;
        }
    }
    push(&mut client, issue(&ledger), contents.wanted, contents.wanted_fields, contents.groups)
        .await?;
    let fill_rate = (contents.wanted + contents.unwanted) as f64 / began.elapsed().as_secs_f64();
    Ok(Backlog { folder, ledger, fill_rate, fill_peak_rss: server.processes.peak_rss()? })
}

pub async fn measure(bench: &Bench, contents: Contents, backlog: &Backlog) -> Result<Sample> {
    let server = start(bench, &backlog.folder).await?;
    take(&server, contents, backlog, 1, Rc::default()).await?;
    let ready = server.started.elapsed();
    let mut pusher = JobClient::connect(server.endpoint).await?;
    let mut top_up = async |count| {
        push(&mut pusher, issue(&backlog.ledger), count, contents.wanted_fields, contents.groups)
            .await
    };
    top_up(1).await?;

    bench.hold(&server.processes).await;
    let (tally, mut usage, round) = (Rc::<Tally>::default(), Usage::default(), round_size(bench));
    while usage.elapsed < bench.sizes.timed {
        usage.add(&server, take(&server, contents, backlog, round, tally.clone())).await?;
        top_up(round).await?;
    }
    Ok(tally
        .take_sample(usage)?
        .with(Metric::Rss, server.processes.rss()?)
        .with(Metric::PeakRss, server.processes.peak_rss()?.max(backlog.fill_peak_rss))
        .with(Metric::FillRate, backlog.fill_rate)
        .with(Metric::Ready, ready.as_secs_f64()))
}

fn issue(ledger: &RefCell<Ledger>) -> impl Iterator<Item = u64> {
    std::iter::repeat_with(|| ledger.borrow_mut().issue())
}

async fn push(
    client: &mut JobClient,
    mut numbers: impl Iterator<Item = u64>,
    count: usize,
    fields: &str,
    groups: usize,
) -> Result<()> {
    for pushed in (0..count).step_by(BATCH) {
        if pushed > 0 && pushed.is_multiple_of(1_000_000) {
            eprintln!("    {} jobs pushed", grouped(pushed));
        }
        client.push_batch(numbers.by_ref().take(BATCH.min(count - pushed)), fields, groups).await?;
    }
    Ok(())
}

/// Takes and acknowledges `count` jobs.
async fn take(
    server: &Server,
    contents: Contents,
    backlog: &Backlog,
    count: usize,
    tally: Rc<Tally>,
) -> Result<()> {
    let (mut load, remaining) = (Load::default(), Rc::new(Cell::new(count)));
    for _ in 0..TAKERS.min(count) {
        let mut client = JobClient::connect(server.endpoint).await?;
        let (ledger, remaining, tally) = (backlog.ledger.clone(), remaining.clone(), tally.clone());
        load.drive(async move {
            while let Some(rest) = remaining.get().checked_sub(1) {
                remaining.set(rest);
                let began = Instant::now();
                let job = client.take_where(contents.take_query).await?;
                ledger.borrow_mut().settle(&job.body)?;
                client.ack(&job).await?;
                tally.count_since(began);
            }
            Ok(())
        });
    }
    load.finish().await
}
