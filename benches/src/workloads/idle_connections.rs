//! The memory that a connection takes while it waits.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::bench::{Bench, Case};
use crate::clients::pools::Member;
use crate::clients::replies::{Replier, Waiter};
use crate::kind::{Endpoint, Kind};
use crate::payload;
use crate::report::{Bound, KIB, Metric, Ratios, Sample, Table, grouped};
use crate::servers::{Server, Setup};

pub const ARRIVALS_A_SECOND: usize = 2_000;
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);

pub async fn subs(bench: &Bench) -> Table {
    let cases = [Kind::Esubd, Kind::Nchan, Kind::Nats, Kind::Redis].map(Case::from);
    let rows = bench.compare(cases, async |case| measure(bench, case.kind, Idler::sub).await).await;
    Table::new("Idle HTTP/1 sub", method(bench, "waiting connections"), rows, Metric::RssEach)
        .with_ratios(Ratios::ToPeers)
        .target("esubd", Metric::RssEach, Bound::AtMost(3.0 * KIB))
}

pub async fn psubs(bench: &Bench) -> Table {
    let cases = [Kind::Esubd, Kind::Nchan, Kind::Nats].map(Case::from);
    let rows =
        bench.compare(cases, async |case| measure(bench, case.kind, Idler::psub).await).await;
    Table::new("Idle psub", method(bench, "websockets"), rows, Metric::RssEach)
        .with_ratios(Ratios::ToPeers)
        .target("esubd", Metric::RssEach, Bound::AtMost(6.0 * KIB))
}

fn method(bench: &Bench, what: &str) -> String {
    format!(
        "{} {what}, each on its own key, arriving {} a second. The growth in RSS is read {:?} \
         after the last; then every one is answered.",
        grouped(bench.sizes.idle_connections),
        grouped(ARRIVALS_A_SECOND),
        bench.sizes.settle,
    )
}

enum Idler {
    Sub(Waiter),
    Psub(Member),
}

impl Idler {
    async fn sub(server: Endpoint, key: u64) -> Result<Self> {
        let mut waiter = Waiter::connect(server).await?;
        waiter.wait_on(key).await?;
        Ok(Self::Sub(waiter))
    }

    async fn psub(server: Endpoint, key: u64) -> Result<Self> {
        Ok(Self::Psub(Member::join(server, key, false).await?))
    }

    async fn answer(&mut self, replier: &mut Replier, key: u64) -> Result<()> {
        let trip = async {
            replier.reply(key).await?;
            match self {
                Self::Sub(waiter) => waiter.receive(key).await,
                Self::Psub(member) => member.receive(|message| payload::check(message, key)).await,
            }
        };
        timeout(REPLY_TIMEOUT, trip).await.with_context(|| format!("no reply on key {key}"))?
    }
}

async fn measure(
    bench: &Bench,
    kind: Kind,
    open: impl AsyncFn(Endpoint, u64) -> Result<Idler>,
) -> Result<Sample> {
    let server = Server::start(bench, kind, Setup::default()).await?;
    let count = bench.sizes.idle_connections as u64;
    // What is loaded on first use belongs to no connection.
    let mut replier = Replier::connect(server.endpoint).await?;
    open(server.endpoint, count).await?.answer(&mut replier, count).await?;
    bench.hold(&server.processes).await;

    let (before, start) = (server.processes.rss()?, Instant::now());
    let mut idlers = Vec::new();
    for key in 0..count {
        sleep_until(start + Duration::from_secs(key) / ARRIVALS_A_SECOND as u32).await;
        idlers.push(open(server.endpoint, key).await?);
    }
    sleep(bench.sizes.settle).await;
    let rss = server.processes.rss()?;

    for (key, idler) in (0..).zip(&mut idlers) {
        idler.answer(&mut replier, key).await?;
    }
    Ok(Sample::default()
        .with(Metric::Rss, rss)
        .with(Metric::RssEach, (rss - before) / count as f64))
}
