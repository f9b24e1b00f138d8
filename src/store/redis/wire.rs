//! Jobs, queues and workers as the scripts take and return them.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::operation::{Operation, exact, maybe};
use crate::store::job::Origin;
use crate::store::time::{LATEST, after};
use crate::store::*;

/// The rank of a lease that has no deadline.
const NO_DEADLINE: Millis = (1 << 48) - 1;

pub const FINISHED: u8 = 4;

pub fn state_number(state: JobState) -> u8 {
    match state {
        JobState::Ready => 0,
        JobState::Delayed => 1,
        JobState::Leased => 2,
        JobState::Dead => 3,
    }
}

pub fn damaged(what: &str) -> StoreError {
    StoreError::Damaged(format!("Redis holds an unreadable {what}"))
}

/// An optional text, in the form that keeps an empty one apart from none.
pub fn marked(text: &Option<String>) -> String {
    text.as_ref().map(|text| format!("={text}")).unwrap_or_default()
}

pub fn unmarked(text: &str) -> Option<String> {
    text.strip_prefix('=').map(str::to_owned)
}

pub fn millis(span: Duration) -> Millis {
    after(0, span)
}

pub fn nonce(nonce: u64) -> String {
    format!("{nonce:012x}")
}

/// The lower end of a range of names.
pub fn names_after(name: Option<String>) -> String {
    name.map_or_else(|| "-".to_owned(), |name| format!("({name}"))
}

/// What stands in the line before a stored body. The line is empty if this is.
#[derive(Default, Serialize, Deserialize)]
struct Head {
    #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
    content_type: Option<String>,
    #[serde(default, skip_serializing_if = "Attributes::is_empty")]
    attributes: Attributes,
}

pub fn pack(content: &Content, attributes: &Attributes) -> Vec<u8> {
    let mut packed = Vec::new();
    if content.content_type.is_some() || !attributes.is_empty() {
        let (content_type, attributes) = (content.content_type.clone(), attributes.clone());
        packed = serde_json::to_vec(&Head { content_type, attributes }).unwrap_or_default();
    }
    packed.reserve_exact(1 + content.body.len());
    packed.push(b'\n');
    packed.extend_from_slice(&content.body);
    packed
}

pub fn pack_reply(content: &Content) -> Vec<u8> {
    pack(content, &Attributes::new())
}

pub fn unpack(packed: Vec<u8>) -> Result<(Content, Attributes)> {
    let mut head = Bytes::from(packed);
    let end = head.iter().position(|&byte| byte == b'\n').ok_or_else(|| damaged("body"))?;
    let body = head.split_off(end + 1);
    let head = if end == 0 { Ok(Head::default()) } else { serde_json::from_slice(&head) };
    let Head { content_type, attributes } = head.map_err(|_| damaged("body"))?;
    Ok((Content { content_type, body }, attributes))
}

/// What the reply to a call counts for, but for its key.
pub fn answer_size(content: &Content) -> u64 {
    let (token, content) = (TokenDigest([0; 32]), content.clone());
    NewReply { key: String::new(), token, content, missed: true }.size()
}

pub fn add_job(operation: &mut Operation, job: &NewJob) {
    let (delay, at) = match job.start {
        None => (None, None),
        Some(Start::After(delay)) => (Some(millis(delay)), None),
        Some(Start::At(time)) => (None, Some(time.clamp(0, LATEST))),
    };
    operation
        .push((&*job.queue, job.priority, maybe(delay), maybe(at), maybe(job.ttl.map(millis))))
        .push((job.when_due == Place::Front, job.remember, marked(&job.label), marked(&job.unique)))
        .push(job.content.body.len())
        .push(pack(&job.content, &job.attributes));
}

pub fn add_settle(operation: &mut Operation, queue: &str, job: JobRef, action: &Action) {
    match job {
        JobRef::Lease(lease) => operation.push((queue, lease.job, nonce(lease.nonce))),
        JobRef::Id(id) => operation.push((queue, id, "")),
    };
    match action {
        Action::Ack(reply) => {
            operation.push(("ack", answer_size(reply))).push(pack_reply(reply)).push((0, 0))
        }
        Action::Nack(Nack { to, delay, reason, deferral }) => {
            operation.push(("nack", millis(*delay), marked(reason), *to == Place::Front, deferral))
        }
        Action::Extend(span) => operation.push(("extend", maybe(span.map(millis)), "", 0, 0)),
        Action::Abandon => operation.push(("abandon", "", "", 0, 0)),
        Action::Undo => operation.push(("undo", "", "", 0, 0)),
    };
}

pub fn add_removal(operation: &mut Operation, queue: &str, lease: Lease) {
    operation.push((queue, lease.job, nonce(lease.nonce), "remove", "", "", 0, 0));
}

pub fn add_change(operation: &mut Operation, change: &QueueChange) {
    let flag = |flag: Option<bool>| maybe(flag.map(u8::from));
    operation.push(flag(change.must_exist));
    for span in [change.lease, change.delay, change.retention] {
        operation.push(maybe(span.map(millis)));
    }
    let max_jobs = change.max_jobs.map(exact);
    operation.push((maybe(change.max_attempts), maybe(max_jobs), flag(change.paused)));
}

pub type JobReply = (
    (String, JobId, i64, Option<(String, String)>),
    (u8, i64, i64, u32, u32, u32, u64, Millis, Option<Millis>, u64),
    (String, String, String, String, bool),
    Vec<u8>,
);

/// The job, without its lease.
pub fn job((whose, numbers, texts, packed): JobReply) -> Result<Job> {
    let (queue, id, generation, reply_to) = whose;
    let (state, rank, position, priority, attempts, deferrals, seq, created, expires, size) =
        numbers;
    let (label, unique, worker, reason, remember) = texts;
    let (content, attributes) = unpack(packed)?;
    let is_timed = [JobState::Delayed, JobState::Leased].map(state_number).contains(&state);
    Ok(Job {
        id,
        seq,
        queue: QueueName::new(&queue).map_err(|_| damaged("queue name"))?,
        content,
        size,
        priority,
        label: unmarked(&label),
        unique: unmarked(&unique),
        attributes,
        attempts,
        deferrals,
        created,
        expires,
        due: (is_timed && rank != NO_DEADLINE).then_some(rank),
        lease: None,
        worker: unmarked(&worker),
        reason: unmarked(&reason),
        reply_to: reply_to.map(|(key, secret)| ReplyTo { key: CallKey(key), secret }),
        origin: Origin { generation, position, remember },
    })
}

pub type CallReply = (JobId, String, Option<Vec<u8>>);

pub fn call_state((job, failure, reply): CallReply) -> Result<CallState> {
    let outcome = match reply {
        Some(packed) => Some(CallOutcome::Reply(unpack(packed)?.0)),
        None => unmarked(&failure).map(CallOutcome::Failed),
    };
    Ok(CallState { job, outcome })
}

pub type QueueReply = (
    String,
    (u64, u64, u64, u32, u64, bool, Millis, Millis),
    [u64; 4],
    [u64; 6],
    [u64; 3],
    Option<u64>,
);

/// The queue, with nobody waiting.
pub fn queue((name, settings, counts, totals, rates, oldest): QueueReply) -> Result<QueueInfo> {
    let (lease, delay, retention, max_attempts, max_jobs, paused, created, updated) = settings;
    let [lease, delay, retention] = [lease, delay, retention].map(Duration::from_millis);
    let [pushed, taken, acked, failed, died, expired] = totals;
    Ok(QueueInfo {
        name: QueueName::new(&name).map_err(|_| damaged("queue name"))?,
        settings: QueueSettings { lease, delay, retention, max_attempts, max_jobs, paused },
        created,
        updated,
        counts: self::counts(counts),
        totals: Totals { pushed, taken, acked, failed, died, expired },
        rates: traffic(rates),
        oldest_age: oldest.map(Duration::from_millis),
        waiting: 0,
    })
}

pub fn counts([ready, delayed, leased, dead]: [u64; 4]) -> Counts {
    Counts { ready, delayed, leased, dead }
}

pub fn traffic([pushed, taken, acked]: [u64; 3]) -> Traffic {
    Traffic { pushed, taken, acked }
}

pub type WorkerReply = (String, Vec<String>, Millis, Millis, u64, u64, bool);

pub fn worker(reply: WorkerReply) -> Worker {
    let (name, queues, started, last_seen, processed, failed, registered) = reply;
    let name = unmarked(&name).unwrap_or_default();
    Worker { name, queues, started, last_seen, processed, failed, registered }
}
