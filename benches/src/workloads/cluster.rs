//! What a cluster adds to the cost of a round trip, and what a job costs its Redis.

use anyhow::Result;

use super::{durable_job, round_trip};
use crate::bench::{Bench, Case};
use crate::kind::Kind;
use crate::load::Load;
use crate::machine::Place;
use crate::program::Program;
use crate::report::{Bound, Metric, Ratios, Sample, Table};
use crate::servers::{Server, Setup};

#[derive(Clone, Copy, PartialEq)]
enum Route {
    Alone,
    Local,
    Forwarded,
}

pub async fn round_trips(bench: &Bench) -> Table {
    let cases =
        [("no cluster", Route::Alone), ("local", Route::Local), ("forwarded", Route::Forwarded)];
    let cases = cases.map(|(detail, route)| Case::new(Kind::Esubd, detail, route));
    let rows = bench.compare(cases, async |case| round_trip(bench, case.variant).await).await;
    let method = "The round trip with the reply sent to the sub's node, and to another. Two nodes \
                  and Redis share one core, and all three are counted. Redis's commands include \
                  those inside scripts.";
    Table::new("Cluster", method.into(), rows, Metric::Cpu)
        .with_ratios(Ratios::ToFirstRow)
        .ratio_target("esubd, local", "esubd, no cluster", Bound::AtMost(1.5))
        .ratio_target("esubd, forwarded", "esubd, no cluster", Bound::AtMost(3.0))
}

pub async fn jobs(bench: &Bench) -> Table {
    let run = async |case: &Case<()>| {
        let setup = Setup { durable: true, ..Setup::default() };
        if case.kind == Kind::Bullmq {
            return bullmq(bench, &Server::start(bench, case.kind, setup).await?).await;
        }
        let (node, _other) = two_nodes(bench, setup).await?;
        durable_job::measure(bench, &node).await
    };
    let rows = bench.compare([Kind::Esubd, Kind::Bullmq].map(Case::from), run).await;
    let method = format!(
        "The durable job, {0} at a time, on Redis with `appendfsync always`. Two nodes share \
         Redis's core. BullMQ runs on the generator's: {0} producers each add a job and wait until \
         a `Worker` of that concurrency has completed and removed it. Redis's commands include \
         those inside scripts.",
        durable_job::CONNECTIONS
    );
    Table::new("Job in a cluster", method, rows, Metric::RedisCpu)
        .with_ratios(Ratios::ToPeers)
        .ratio_target("esubd", "BullMQ", Bound::AtMost(1.0))
}

async fn round_trip(bench: &Bench, route: Route) -> Result<Sample> {
    if route == Route::Alone {
        let server = Server::start(bench, Kind::Esubd, Setup::default()).await?;
        return round_trip::measure(bench, &server).await;
    }
    let (node, other) = two_nodes(bench, Setup::default()).await?;
    let entry = if route == Route::Forwarded { &other } else { &node };
    round_trip::measure_through(bench, &node, entry.endpoint).await
}

/// The first node's figures count the second node and Redis too.
async fn two_nodes(bench: &Bench, redis: Setup<'_>) -> Result<(Server, Server)> {
    let redis = Server::start(bench, Kind::Redis, redis).await?;
    let setup = Setup { cluster: Some(redis.endpoint.port), ..Setup::default() };
    let mut node = Server::start(bench, Kind::Esubd, setup).await?;
    let other = Server::start(bench, Kind::Esubd, setup).await?;
    node.processes.adopt(&other.processes);
    node.processes.adopt(&redis.processes);
    node.redis = Some(Box::new(redis));
    Ok((node, other))
}

async fn bullmq(bench: &Bench, redis: &Server) -> Result<Sample> {
    let arguments = [&*redis.endpoint.port.to_string(), &durable_job::CONNECTIONS.to_string()];
    let program = Program::start(bench, Place::Generator, "bullmq.cjs", &arguments).await?;
    let mut load = Load::default();
    load.programs.adopt(&program.process);
    load.drive(program.report_to(load.tally.clone()));
    load.measure(bench, redis).await
}
