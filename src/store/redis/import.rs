//! Filling Redis from another store.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Shared;
use super::operation::Effect::{Lasting, Passing};
use super::operation::{Effect, Family, Operation, maybe};
use super::wire::{self, marked};
use crate::redis::Link;
use crate::store::transfer::{Item, Manifest, SavedCall, SavedJob, SavedQueue};
use crate::store::*;

/// For calls whose job was purged just before the store was closed.
const FAILURE_KEPT: Duration = Duration::from_secs(24 * 3600);

pub struct Importer {
    shared: Shared,
    manifest: Manifest,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Beginning {
    /// Or taken up again.
    Begun,
    InUse,
    OtherImport,
    /// Every item is there already.
    Copied,
}

impl Importer {
    pub(in crate::store) fn new(link: &Link, manifest: Manifest) -> Self {
        let options = StoreOptions {
            reply_ttl: FAILURE_KEPT,
            reply_max_bytes: 0,
            max_queues: 0,
            clock: None,
        };
        Self { shared: Shared::new(link, options), manifest }
    }

    fn operation(&self, part: usize, name: &str, effect: Effect) -> Operation {
        Operation::new(part, Family::Import, name, effect).arg(&self.manifest.fingerprint)
    }

    /// Shuts everyone else out of every part, unless any part is in the way.
    pub async fn begin(&self) -> Result<Beginning> {
        for (name, effect) in [("check_import", Passing), ("begin_import", Lasting)] {
            let counters = (self.manifest.last_job, self.manifest.last_reply);
            let ask = |part| self.operation(part, name, effect).arg(counters);
            let answers = self.shared.everywhere::<String>(ask).await?;
            let verdicts = answers.iter().map(|answer| match &**answer {
                "free" => Beginning::Begun,
                "copied" => Beginning::Copied,
                "other" => Beginning::OtherImport,
                _ => Beginning::InUse,
            });
            if let Some(obstacle) = verdicts.max().filter(|&it| it != Beginning::Begun) {
                return Ok(obstacle);
            }
        }
        Ok(Beginning::Begun)
    }

    /// Items that are there already are skipped.
    pub(in crate::store) async fn add(&self, items: &[Item]) -> Result<()> {
        let (shared, mut batch) = (&self.shared, Batch { importer: self, parts: BTreeMap::new() });
        for item in items {
            match item {
                Item::Queue(queue) => add_queue(batch.to(shared.part_of(&queue.name)), queue),
                Item::Job(saved) => add_job(batch.to(shared.part_of(&saved.job.queue)), saved),
                Item::Schedule(queue, schedule) => {
                    let operation = batch.to(shared.part_of(queue)).push(("schedule", &**queue));
                    wire::add_schedule(operation, schedule);
                }
                Item::Reply { reply, seq, expires } => {
                    (batch.to(shared.part_of_key(&reply.key)))
                        .push(("reply", seq, &reply.key))
                        .push(&reply.token.0[..])
                        .push((reply.missed, expires, reply.size()))
                        .push(wire::pack_reply(&reply.content));
                }
                Item::Call(call) => add_call(batch.to(shared.part_of_key(&call.key)), call),
                Item::Stream(key, item) => {
                    super::streams::add_item(batch.to(shared.part_of_stream(key)), key, item);
                }
                Item::Worker(worker) => batch.add_worker(worker),
                Item::Record { kind, name, value } => {
                    batch.to(shared.part_of(kind)).push(("record", kind, name)).push(&value[..]);
                }
            }
        }
        shared.run_each(&shared.link, batch.parts.into_values()).await.into_iter().collect()
    }

    pub async fn finish(&self) -> Result<()> {
        let finish = |part| self.operation(part, "finish_import", Lasting);
        self.shared.everywhere::<()>(finish).await.map(drop)
    }
}

struct Batch<'a> {
    importer: &'a Importer,
    parts: BTreeMap<usize, Operation>,
}

impl Batch<'_> {
    fn to(&mut self, part: usize) -> &mut Operation {
        self.parts.entry(part).or_insert_with(|| self.importer.operation(part, "import", Lasting))
    }

    /// Each queue is listed in its own part, and the counts go with the first.
    fn add_worker(&mut self, worker: &Worker) {
        let mut counts = (worker.processed, worker.failed);
        for queue in &worker.queues {
            (self.to(self.importer.shared.part_of(queue)))
                .push(("worker", marked(&Some(worker.name.clone())), queue))
                .push((worker.started, worker.last_seen, worker.registered))
                .push(std::mem::take(&mut counts));
        }
    }
}

fn add_queue(operation: &mut Operation, queue: &SavedQueue) {
    operation.push(("queue", &*queue.name));
    wire::add_settings(operation, queue.settings);
    operation.push((queue.created, queue.updated, queue.last_position));
    wire::add_totals(operation, queue.totals);
}

fn add_job(operation: &mut Operation, saved: &SavedJob) {
    let job = &saved.job;
    let rank = match saved.state {
        Some(JobState::Ready) => job.priority.into(),
        _ if saved.on_connection => 0,
        _ => job.due.unwrap_or(0).max(0),
    };
    let nonce = job.lease.map(|lease| wire::nonce(lease.nonce)).unwrap_or_default();
    operation
        .push(("job", &*job.queue, job.id, saved.state.map_or(wire::FINISHED, wire::state_number)))
        .push((rank, job.origin.position, job.priority, job.attempts, job.deferrals, job.seq))
        .push((job.created, maybe(job.expires), job.size))
        .push((marked(&job.label), marked(&job.unique), marked(&job.worker), marked(&job.reason)))
        .push((saved.call.as_deref().unwrap_or_default(), nonce))
        .push((
            job.origin.remember,
            saved.moved,
            saved.to_front || saved.on_connection,
            saved.no_limit,
        ));
    wire::add_rare_fields(operation, job);
    operation.push((maybe(saved.cutoff), saved.started)).push(wire::pack(
        &job.content,
        &job.attributes,
        &job.trace,
    ));
}

fn add_call(operation: &mut Operation, call: &SavedCall) {
    let queue = CallKey::parse(&call.key).and_then(|key| key.queue());
    let failure = if call.cancelled { wire::CANCELLED.to_owned() } else { marked(&call.failure) };
    operation
        .push(("call", queue.as_deref().unwrap_or_default(), &call.key))
        .push(&call.token.0[..])
        .push(&call.secret)
        .push(&TokenDigest::of(call.secret.as_bytes()).0[..])
        .push((call.job, maybe(call.reply), failure, maybe(call.expires)));
}
