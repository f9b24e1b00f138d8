//! A job's whole life, with each change on disk before it is confirmed.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::bench::{Bench, Case};
use crate::clients::jobs::JobClient;
use crate::kind::Kind;
use crate::load::{Load, Tally};
use crate::payload::{self, Ledger};
use crate::report::{Bound, Metric, Ratios, Sample, Table};
use crate::servers::{Server, Setup};

pub const CONNECTIONS: usize = 32;

pub async fn on_disk(bench: &Bench) -> Table {
    let method = format!(
        "{CONNECTIONS} connections each push, take and ack in turn; the three make one operation. \
         Redis: RPUSH, BLMOVE and LREM with `appendfsync always`. beanstalkd: `-f0`."
    );
    beside_peers(bench, "Durable job", method, false).await
}

pub async fn on_tmpfs(bench: &Bench) -> Table {
    let method = "The durable job with the data in memory, where a sync costs nothing.";
    beside_peers(bench, "Durable job on tmpfs", method.into(), true).await
}

async fn beside_peers(
    bench: &Bench,
    title: &'static str,
    method: String,
    in_memory: bool,
) -> Table {
    let cases = [Kind::Esubd, Kind::Redis, Kind::Beanstalkd].map(Case::from);
    let run = async |case: &Case<()>| {
        let setup = Setup { durable: true, in_memory, ..Setup::default() };
        measure(bench, &Server::start(bench, case.kind, setup).await?).await
    };
    Table::new(title, method, bench.compare(cases, run).await, Metric::Rate)
        .with_ratios(Ratios::ToPeers)
        .ratio_target("esubd", "Redis", Bound::AtLeast(1.0))
}

pub async fn measure(bench: &Bench, server: &Server) -> Result<Sample> {
    let (mut load, ledger) = (Load::default(), Rc::new(RefCell::new(Ledger::default())));
    for _ in 0..CONNECTIONS {
        let client = JobClient::connect(server.endpoint).await?;
        load.drive(work(client, ledger.clone(), load.tally.clone()));
    }
    let sample = load.measure(bench, server).await?;
    ensure!(ledger.borrow().outstanding() == 0, "some jobs were never taken");
    Ok(sample)
}

async fn work(mut client: JobClient, ledger: Rc<RefCell<Ledger>>, tally: Rc<Tally>) -> Result<()> {
    while tally.is_running() {
        let (began, number) = (Instant::now(), ledger.borrow_mut().issue());
        client.push(&payload::numbered(number)).await?;
        let job = client.take().await?;
        ledger.borrow_mut().settle(&job.body)?;
        client.ack(&job).await?;
        tally.count_since(began);
    }
    Ok(())
}
