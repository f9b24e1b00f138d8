//! A call that goes from memory to a worker, beside a request in NATS.

use std::time::Duration;

use super::calling::{self, Shape};
use super::durable_call;
use crate::bench::{Bench, Case};
use crate::kind::Kind;
use crate::report::{Bound, Metric, Ratios, Row, Table};
use crate::servers::{Server, Setup};

const SHAPE: Shape = Shape { live: true, ..durable_call::SHAPE };
const FAST_WORK: Duration = Duration::from_millis(2);
const SLOW_WORK: Duration = Duration::from_millis(250);

pub async fn over_http(bench: &Bench) -> Table {
    let method = format!(
        "{} callers each send one `POST /call?live=1` after another, to {} websocket workers with \
         a prefetch of {}. NATS: as many requesters and a queue group, on plain TCP.",
        SHAPE.callers, SHAPE.workers, SHAPE.prefetch,
    );
    beside_nats(bench, "Live call", method, SHAPE).await
}

pub async fn on_sockets(bench: &Bench) -> Table {
    let shape = Shape { callers: 4, in_flight: 64, ..SHAPE };
    let method = format!(
        "{} callers on the `/call` websocket each keep {} live calls in flight, to the same \
         workers. Each message has a frame of its own. NATS: the same on plain TCP.",
        shape.callers, shape.in_flight,
    );
    beside_nats(bench, "Live calls on sockets", method, shape).await
}

pub async fn with_slow_worker(bench: &Bench) -> Table {
    let fast = Shape { callers: SHAPE.workers, prefetch: 1, work: FAST_WORK, ..SHAPE };
    let slow = Shape { slow_work: Some(SLOW_WORK), ..fast };
    let pair = |kind| [Case::new(kind, "all fast", fast), Case::new(kind, "one slow", slow)];
    let cases = [Kind::Esubd, Kind::Nats].into_iter().flat_map(pair);
    let method = format!(
        "{} callers each make one live call after another. {} workers each do one at a time and \
         sleep {FAST_WORK:?} over it, or the slow one {SLOW_WORK:?}. esubd's have a prefetch of 1; \
         NATS's are a queue group.",
        fast.callers, fast.workers,
    );
    Table::new("One slow worker", method, compare(bench, cases).await, Metric::P99)
        .with_ratios(Ratios::ToFirstRow)
        .ratio_target("esubd, one slow", "esubd, all fast", Bound::AtMost(2.0))
}

async fn beside_nats(bench: &Bench, title: &'static str, method: String, shape: Shape) -> Table {
    let cases = [Kind::Esubd, Kind::Nats].map(|kind| Case::new(kind, "", shape));
    Table::new(title, method, compare(bench, cases).await, Metric::Rate)
        .with_ratios(Ratios::ToPeers)
        .ratio_target("esubd", "NATS", Bound::AtLeast(1.0))
}

async fn compare(bench: &Bench, cases: impl IntoIterator<Item = Case<Shape>>) -> Vec<Row> {
    let run = async |case: &Case<Shape>| {
        let server = Server::start(bench, case.kind, Setup::default()).await?;
        calling::measure(bench, &server, case.variant).await
    };
    bench.compare(cases, run).await
}
