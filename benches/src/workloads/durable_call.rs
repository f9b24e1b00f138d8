//! A call that is on disk before a worker gets it, and whose reply is before the caller does.

use std::time::Duration;

use anyhow::Result;

use super::calling::{self, Shape};
use crate::bench::{Bench, Case, Prepared};
use crate::kind::Kind;
use crate::report::{Bound, Metric, Ratios, Sample, Table, grouped};
use crate::servers::{Server, Setup};

pub const SHAPE: Shape = Shape {
    live: false,
    callers: 32,
    in_flight: 1,
    workers: 4,
    prefetch: 64,
    work: Duration::ZERO,
    slow_work: None,
};
/// Each holds one call at a time.
const REDIS_WORKERS: usize = SHAPE.callers;
const AHEAD_OF_REDIS: Bound = Bound::AtLeast(1.2);

pub async fn beside_redis(bench: &Bench) -> Table {
    let cases = [Kind::Esubd, Kind::Redis].map(Case::from);
    let rows = bench.compare(cases, async |case| on_fresh_server(bench, case.kind).await).await;
    let method = format!(
        "{} callers each send one `POST /call` after another, to {} websocket workers with a \
         prefetch of {}. Redis, with `appendfsync always`: RPUSH and BLPOP in one write, and \
         {REDIS_WORKERS} workers that BLMOVE, then LPOP and RPUSH in one MULTI.",
        SHAPE.callers, SHAPE.workers, SHAPE.prefetch,
    );
    Table::new("Durable call", method, rows, Metric::Rate)
        .with_ratios(Ratios::ToPeers)
        .ratio_target("esubd", "Redis", AHEAD_OF_REDIS)
}

pub async fn after_many(bench: &Bench) -> Table {
    let (count, servers) = (bench.sizes.many_calls, Prepared::default());
    let used = Case::new(Kind::Esubd, &format!("after {} calls", grouped(count)), true);
    let name = used.name.clone();
    let cases = [Case::new(Kind::Esubd, "", false), used, Case::new(Kind::Redis, "", false)];
    let run = async |case: &Case<bool>| {
        if !case.variant {
            return on_fresh_server(bench, case.kind).await;
        }
        let prepare = async {
            let server = start(bench, case.kind).await?;
            eprintln!("    making {} calls", grouped(count));
            calling::make(&server, SHAPE, count).await?;
            Ok(server)
        };
        calling::measure(bench, &*servers.get(case, prepare).await?, SHAPE).await
    };
    let method = "The durable call on a fresh server, and on one that has served many, keeps their \
        replies and is never restarted. Redis keeps nothing of a call, so it is always fresh.";
    Table::new("Many calls", method.into(), bench.compare(cases, run).await, Metric::Rate)
        .with_ratios(Ratios::ToFirstRow)
        .ratio_target(&name, "esubd", Bound::AtLeast(0.9))
        .ratio_target(&name, "Redis", AHEAD_OF_REDIS)
}

async fn on_fresh_server(bench: &Bench, kind: Kind) -> Result<Sample> {
    let workers = if kind == Kind::Redis { REDIS_WORKERS } else { SHAPE.workers };
    calling::measure(bench, &start(bench, kind).await?, Shape { workers, ..SHAPE }).await
}

async fn start(bench: &Bench, kind: Kind) -> Result<Server> {
    Server::start(bench, kind, Setup { durable: true, ..Setup::default() }).await
}
