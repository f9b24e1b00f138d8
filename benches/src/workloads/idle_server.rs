//! The CPU that a server uses with nothing to do.

use anyhow::Result;
use tokio::time::{Instant, sleep};

use super::bounds::IDLE;
use crate::bench::{Bench, Case};
use crate::kind::Kind;
use crate::report::{Metric, Sample, Table};
use crate::servers::{Server, Setup};

pub async fn run(bench: &Bench) -> Table {
    let cases = [Kind::Esubd, Kind::Nchan, Kind::Nats, Kind::Redis].map(Case::from);
    let run = async |case: &Case<()>| {
        let server = Server::start(bench, case.kind, Setup::default()).await?;
        sleep(bench.sizes.settle / 3).await;
        bench.hold(&server.processes).await;
        let share = cpu_share(bench, &server).await?;
        Ok(Sample::default()
            .with(Metric::IdleCpu, share)
            .with(Metric::Rss, server.processes.rss()?))
    };
    let method = format!("No clients for {:?}. CPU is a share of one core.", bench.sizes.watch);
    Table::new("Idle server", method, bench.compare(cases, run).await, Metric::IdleCpu).target(
        "esubd",
        Metric::IdleCpu,
        IDLE,
    )
}

pub async fn cpu_share(bench: &Bench, server: &Server) -> Result<f64> {
    let (began, before) = (Instant::now(), server.processes.cpu_time()?);
    sleep(bench.sizes.watch).await;
    Ok((server.processes.cpu_time()? - before).div_duration_f64(began.elapsed()))
}
