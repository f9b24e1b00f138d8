//! A reply to a waiting connection, on a fresh key each time.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use anyhow::Result;

use crate::bench::{Bench, Case};
use crate::clients::replies::{Replier, Waiter};
use crate::kind::{Endpoint, Kind};
use crate::load::{Load, Tally};
use crate::machine::Place;
use crate::report::{Bound, Metric, Ratios, Sample, Table};
use crate::servers::{Server, Setup};

const WORKERS: u64 = 32;
const WAITERS_EACH: usize = 4;
/// Clear of the keys that other workloads hold meanwhile.
const FIRST_KEY: u64 = 1_000_000_000;

pub async fn beside_peers(bench: &Bench) -> Table {
    let cases = [Kind::Esubd, Kind::Nchan, Kind::Nats, Kind::Redis].map(Case::from);
    let run = async |case: &Case<()>| {
        measure(bench, &Server::start(bench, case.kind, Setup::default()).await?).await
    };
    let method = format!(
        "{WORKERS} workers, each with {WAITERS_EACH} waiting connections and one that replies to \
         the longest waiting; a fresh key each time. Latency runs from sending a reply to having \
         both it and its confirmation. A reply that overtakes its waiter is sent again. \
         nchan: long polls. NATS: a one-shot SUB, then PUB and PING. Redis: BLPOP and RPUSH."
    );
    Table::new("Round trip", method, bench.compare(cases, run).await, Metric::Cpu)
        .with_ratios(Ratios::ToPeers)
        .ratio_target("esubd", "nchan", Bound::AtMost(0.85))
        .ratio_target("esubd", "Redis", Bound::AtMost(1.15))
}

pub async fn on_two_cores(bench: &Bench) -> Table {
    let run = async |case: &Case<()>| {
        let setup = Setup { place: Place::Both, ..Setup::default() };
        measure(bench, &Server::start(bench, case.kind, setup).await?).await
    };
    let method = "The round trip, with esubd on its own core and on the generator's too.".into();
    let rows = bench.compare([Case::from(Kind::Esubd)], run).await;
    Table::new("Round trip on two cores", method, rows, Metric::Cpu)
}

pub async fn measure(bench: &Bench, server: &Server) -> Result<Sample> {
    measure_through(bench, server, server.endpoint).await
}

/// The waiters are on `server`, and the replies go to `entry`.
pub async fn measure_through(bench: &Bench, server: &Server, entry: Endpoint) -> Result<Sample> {
    let mut load = Load::default();
    for worker in 0..WORKERS {
        let mut keys = (FIRST_KEY + worker..).step_by(WORKERS as usize);
        let mut waiting = VecDeque::new();
        for key in keys.by_ref().take(WAITERS_EACH) {
            let mut waiter = Waiter::connect(server.endpoint).await?;
            waiter.wait_on(key).await?;
            waiting.push_back((waiter, key));
        }
        load.drive(work(Replier::connect(entry).await?, waiting, keys, load.tally.clone()));
    }
    load.measure(bench, server).await
}

/// Answers the waiters in rotation, so each has three round trips' start on its reply.
async fn work(
    mut replier: Replier,
    mut waiting: VecDeque<(Waiter, u64)>,
    mut keys: impl Iterator<Item = u64>,
    tally: Rc<Tally>,
) -> Result<()> {
    while let Some((mut waiter, key)) = waiting.pop_front() {
        let began = Instant::now();
        tally.add_retries(replier.reply(key).await?);
        waiter.receive(key).await?;
        tally.count_since(began);
        if let Some(key) = keys.next().filter(|_| tally.is_running()) {
            waiter.wait_on(key).await?;
            waiting.push_back((waiter, key));
        }
    }
    Ok(())
}
