//! What a cluster adds to the cost of a round trip, and what a job costs there.

use anyhow::Result;

use super::{durable_job, round_trip};
use crate::bench::{Bench, Case};
use crate::kind::Kind;
use crate::report::{Bound, Metric, Ratios, Sample, Table};
use crate::servers::{Server, Setup};

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Alone,
    Local,
    Forwarded,
    Job,
}

pub async fn run(bench: &Bench) -> Table {
    let cases = [
        ("no cluster", Work::Alone),
        ("local", Work::Local),
        ("forwarded", Work::Forwarded),
        ("durable job", Work::Job),
    ];
    let cases = cases.map(|(detail, work)| Case::new(Kind::Esubd, detail, work));
    let rows = bench.compare(cases, async |case| measure(bench, case.variant).await).await;
    let method = "The round trip with the reply sent to the sub's node, and to another; then the \
                  durable job with `appendfsync always`. Two nodes and Redis share one core, and \
                  all three are counted. Redis's commands include those inside scripts.";
    Table::new("Cluster", method.into(), rows, Metric::Cpu)
        .with_ratios(Ratios::ToFirstRow)
        .ratio_target("esubd, local", "esubd, no cluster", Bound::AtMost(1.5))
        .ratio_target("esubd, forwarded", "esubd, no cluster", Bound::AtMost(3.0))
}

async fn measure(bench: &Bench, work: Work) -> Result<Sample> {
    if work == Work::Alone {
        let server = Server::start(bench, Kind::Esubd, Setup::default()).await?;
        return round_trip::measure(bench, &server).await;
    }
    let setup = Setup { durable: work == Work::Job, ..Setup::default() };
    let redis = Server::start(bench, Kind::Redis, setup).await?;
    let setup = Setup { cluster: Some(redis.endpoint.port), ..Setup::default() };
    let mut node = Server::start(bench, Kind::Esubd, setup).await?;
    let other = Server::start(bench, Kind::Esubd, setup).await?;
    node.processes.adopt(&other.processes);
    node.processes.adopt(&redis.processes);
    node.redis = Some(Box::new(redis));
    match work {
        Work::Job => durable_job::measure(bench, &node).await,
        Work::Forwarded => round_trip::measure_through(bench, &node, other.endpoint).await,
        Work::Alone | Work::Local => round_trip::measure(bench, &node).await,
    }
}
