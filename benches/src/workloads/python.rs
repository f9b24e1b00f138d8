//! Calls from Python, through each system's own client.

use anyhow::Result;

use crate::bench::{Bench, Case};
use crate::kind::Kind;
use crate::load::Load;
use crate::machine::Place;
use crate::program::Program;
use crate::report::{Bound, Metric, Ratios, Sample, Table};
use crate::servers::{Server, Setup};

pub async fn run(bench: &Bench) -> Table {
    let cases = [
        Case::new(Kind::Esubd, "live", "live"),
        Case::new(Kind::Esubd, "durable", "durable"),
        Case::new(Kind::Nats, "", "nats"),
        Case::new(Kind::Celery, "", "celery"),
    ];
    let rows = bench.compare(cases, async |case| measure(bench, case).await).await;
    let method = format!(
        "{} callers in one process and an echo worker in another, on asyncio, with nothing pinned. \
         NATS: nats-py. Celery has no asyncio client, so its callers are threads; it has the solo \
         pool, and a Redis that syncs nothing. Ratios are of live calls.",
        bench.sizes.python_callers,
    );
    Table::new("Python", method, rows, Metric::Rate)
        .with_ratios(Ratios::ToPeers)
        .ratio_target("esubd, live", "NATS", Bound::AtLeast(1.0))
        .ratio_target("esubd, durable", "NATS", Bound::AtLeast(0.5))
}

async fn measure(bench: &Bench, case: &Case<&str>) -> Result<Sample> {
    let place = Place::Anywhere;
    let setup = Setup { durable: case.variant == "durable", place, ..Setup::default() };
    let server = Server::start(bench, case.kind, setup).await?;
    let (port, count) = (server.endpoint.port.to_string(), bench.sizes.python_callers.to_string());
    let start = async |role| {
        Program::start(bench, place, "calls.py", &[role, case.variant, &port, &count]).await
    };
    let (worker, callers) = (start("work").await?, start("call").await?);
    let mut load = Load::default();
    load.programs.adopt(&worker.process);
    load.programs.adopt(&callers.process);
    load.drive(callers.report_to(load.tally.clone()));
    load.measure(bench, &server).await
}
