//! One publisher into a pool, a bounded number of messages ahead of the members.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::bounds::FLAT;
use crate::bench::{Bench, Case};
use crate::clients::pools::{Member, Publisher};
use crate::kind::Kind;
use crate::load::{Load, Tally};
use crate::payload::{self, Ledger};
use crate::report::{Bound, Metric, Ratios, Row, Sample, Table, grouped};
use crate::servers::{Server, Setup};

const POOL_KEY: u64 = 1;
const SLOW_KEY: u64 = 2;
/// Well within the second that esubd allows for a receipt.
const SLOW_RECEIPT: Duration = Duration::from_millis(100);
/// Messages in one write. Less than the window, so that the server works while more are made.
const BATCH: usize = 512;
/// One message in this many is timed. A prime, so that every member's are.
const TIMED_EVERY: u64 = 61;

#[derive(Clone, Copy)]
struct Shape {
    members: usize,
    ahead: usize,
    receipts: bool,
    slow_member: bool,
}

const PLAIN: Shape = Shape { members: 4, ahead: 4096, receipts: false, slow_member: false };

pub async fn beside_nats(bench: &Bench) -> Table {
    let cases = [Kind::Esubd, Kind::Nats].map(|kind| Case::new(kind, "", PLAIN));
    let method = format!(
        "One prep into a pool of {}, at most {} messages ahead. NATS: a queue group over its \
         websocket port, publishing up to {BATCH} messages in a frame.",
        PLAIN.members,
        grouped(PLAIN.ahead),
    );
    Table::new("Stream", method, compare(bench, cases).await, Metric::Rate)
        .with_ratios(Ratios::ToPeers)
        .ratio_target("esubd", "NATS", Bound::AtLeast(1.0))
}

pub async fn with_receipts(bench: &Bench) -> Table {
    let prompt = Case::new(Kind::Esubd, "prompt members", Shape { receipts: true, ..PLAIN });
    let slow =
        Case::new(Kind::Esubd, "one slow member", Shape { slow_member: true, ..prompt.variant });
    let names = (slow.name.clone(), prompt.name.clone());
    let method = format!(
        "The stream with `confirm=1`: members send a receipt for each message, and the prep gets \
         `ok` for each. The slow member is on another key of the same prep, always has one message \
         to confirm, and takes {SLOW_RECEIPT:?} over it. The figures are the pool's."
    );
    Table::new("Stream with receipts", method, compare(bench, [prompt, slow]).await, Metric::Rate)
        .with_ratios(Ratios::ToFirstRow)
        .ratio_target(&names.0, &names.1, Bound::AtLeast(0.8))
}

pub async fn with_many_members(bench: &Bench) -> Table {
    let (few, many) = (PLAIN.members, bench.sizes.many_members);
    let case = |kind, members, ahead| {
        let detail = format!("{} members, {} ahead", grouped(members), grouped(ahead));
        Case::new(kind, &detail, Shape { members, ahead, ..PLAIN })
    };
    let mut cases = Vec::new();
    for kind in [Kind::Esubd, Kind::Nats] {
        for ahead in [few, PLAIN.ahead] {
            cases.extend([case(kind, few, ahead), case(kind, many, ahead)]);
        }
    }
    let method = format!(
        "The stream into a small pool and a large one. With {few} messages ahead each is a write of \
         its own in both, so only the size of the pool differs. With {} ahead, a member of the \
         small pool gets hundreds in one write and a member of the large pool cannot.",
        grouped(PLAIN.ahead),
    );
    let table = Table::new("Many members", method, compare(bench, cases).await, Metric::Cpu);
    [few, PLAIN.ahead].into_iter().fold(table, |table, ahead| {
        let name = |members| case(Kind::Esubd, members, ahead).name;
        table.ratio_target(&name(many), &name(few), FLAT)
    })
}

async fn compare(bench: &Bench, cases: impl IntoIterator<Item = Case<Shape>>) -> Vec<Row> {
    bench.compare(cases, async |case| measure(bench, case.kind, case.variant).await).await
}

/// What the publisher and the members know together.
#[derive(Default)]
struct Flow {
    ledger: RefCell<Ledger>,
    timed: RefCell<HashMap<u64, Instant>>,
    slow_member_is_busy: Cell<bool>,
    progress: Notify,
}

async fn measure(bench: &Bench, kind: Kind, shape: Shape) -> Result<Sample> {
    let server = Server::start(bench, kind, Setup::default()).await?;
    let (mut load, flow) = (Load::default(), Rc::new(Flow::default()));
    for _ in 0..shape.members {
        let mut member = Member::join(server.endpoint, POOL_KEY, shape.receipts).await?;
        member.reserve(2 * payload::SIZE * shape.ahead / shape.members);
        load.respond(consume(member, flow.clone(), load.tally.clone()));
    }
    if shape.slow_member {
        load.respond(dawdle(Member::join(server.endpoint, SLOW_KEY, true).await?, flow.clone()));
    }
    if kind == Kind::Esubd {
        let members = shape.members + usize::from(shape.slow_member);
        server.await_gauge("esub_psub_connected", members).await?;
    }
    let publisher = Publisher::connect(server.endpoint, shape.receipts).await?;
    load.drive(publish(publisher, shape, flow, load.tally.clone()));
    load.measure(bench, &server).await
}

async fn publish(
    mut publisher: Publisher,
    shape: Shape,
    flow: Rc<Flow>,
    tally: Rc<Tally>,
) -> Result<()> {
    loop {
        let outstanding = flow.ledger.borrow().outstanding();
        if !tally.is_running() {
            if outstanding == 0 && publisher.unconfirmed() == 0 {
                return Ok(());
            }
        } else if publisher.is_flushed() {
            if shape.slow_member && !flow.slow_member_is_busy.replace(true) {
                publisher.publish(SLOW_KEY, &payload::numbered(u64::MAX));
            }
            for _ in 0..BATCH.min(shape.ahead - outstanding) {
                let number = flow.ledger.borrow_mut().issue();
                if number.is_multiple_of(TIMED_EVERY) {
                    flow.timed.borrow_mut().insert(number, Instant::now());
                }
                publisher.publish(POOL_KEY, &payload::numbered(number));
            }
        }
        tokio::select! {
            biased;
            result = publisher.exchange() => result?,
            () = flow.progress.notified() => {}
        }
    }
}

async fn consume(mut member: Member, flow: Rc<Flow>, tally: Rc<Tally>) -> Result<()> {
    let mut previous = None;
    loop {
        let on_message = |message: &[u8]| {
            let number = flow.ledger.borrow_mut().settle(message)?;
            ensure!(previous.replace(number) < Some(number), "message {number:x} came late");
            let is_timed = number.is_multiple_of(TIMED_EVERY);
            match is_timed.then(|| flow.timed.borrow_mut().remove(&number)).flatten() {
                Some(sent) => tally.count_since(sent),
                None => tally.count(),
            }
            Ok(())
        };
        member.receive(on_message).await?;
        flow.progress.notify_one();
    }
}

async fn dawdle(mut member: Member, flow: Rc<Flow>) -> Result<()> {
    loop {
        member.receive(|message| payload::check(message, u64::MAX)).await?;
        sleep(SLOW_RECEIPT).await;
        member.flush().await?;
        flow.slow_member_is_busy.set(false);
        flow.progress.notify_one();
    }
}
