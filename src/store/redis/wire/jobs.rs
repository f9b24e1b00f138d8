//! Jobs and calls.

use std::time::Duration;

use ::redis::FromRedisValue;

use super::{answer_size, damaged, marked, millis, nonce, pack, pack_reply, unmarked, unpack};
use crate::redis::{Value, parse};
use crate::store::job::Origin;
use crate::store::redis::operation::{Operation, maybe};
use crate::store::time::LATEST;
use crate::store::*;

/// The rank of a lease that has no deadline.
const NO_DEADLINE: Millis = (1 << 48) - 1;

pub const FINISHED: u8 = 4;

/// In place of a call's failure.
pub const CANCELLED: &str = "cancelled";

pub fn state_number(state: JobState) -> u8 {
    match state {
        JobState::Ready => 0,
        JobState::Delayed => 1,
        JobState::Leased => 2,
        JobState::Dead => 3,
    }
}

pub fn state(number: u8) -> Result<JobState> {
    let states = [JobState::Ready, JobState::Delayed, JobState::Leased, JobState::Dead];
    states.get(usize::from(number)).copied().ok_or_else(|| damaged("state"))
}

/// How a job comes by its content.
#[derive(Clone, Copy, PartialEq)]
pub enum Body {
    Own,
    /// With the jobs that follow it.
    Shared,
    AsBefore,
}

/// A job with no options leaves out their arguments.
pub fn add_job(operation: &mut Operation, job: &NewJob, body: Body) {
    let content = if body == Body::AsBefore {
        Vec::new()
    } else {
        pack(&job.content, &job.attributes, &job.trace)
    };
    let is_plain = body == Body::Own
        && matches!(
            job,
            NewJob {
                start: None,
                when_due: Place::Back,
                ttl: None,
                label: None,
                unique: None,
                remember: false,
                max_attempts: None,
                timeout: None,
                attempts: 0,
                group: None,
                trace: _,
                queue: _,
                content: _,
                priority: _,
                attributes: _,
            }
        );
    operation
        .push((&*job.queue, job.priority, job.content.body.len()))
        .push(content)
        .push(!is_plain);
    if is_plain {
        return;
    }
    let (delay, at) = match job.start {
        None => (None, None),
        Some(Start::After(delay)) => (Some(millis(delay)), None),
        Some(Start::At(time)) => (None, Some(time.clamp(0, LATEST))),
    };
    operation
        .push((maybe(delay), maybe(at), maybe(job.ttl.map(millis))))
        .push((job.when_due == Place::Front, job.remember, marked(&job.label), marked(&job.unique)))
        .push((maybe(job.max_attempts), maybe(job.timeout.map(millis)), job.attempts))
        .push((marked(&job.group), body != Body::Own));
}

pub fn add_rare_fields(operation: &mut Operation, job: &Job) {
    let Origin { max_attempts, timeout, .. } = job.origin;
    operation.push((maybe(job.failed), marked(&job.call_id)));
    operation.push((maybe(max_attempts), maybe(timeout.map(millis)), marked(&job.group)));
}

pub fn add_settle(operation: &mut Operation, queue: &str, job: JobRef, action: &Action) {
    match job {
        JobRef::Lease(lease) => operation.push((queue, lease.job, nonce(lease.nonce))),
        JobRef::Id(id) => operation.push((queue, id, "")),
    };
    match action {
        Action::Ack(reply) => operation.push(("ack", answer_size(reply))).push(pack_reply(reply)),
        Action::Nack(Nack { to, delay, reason, deferral, is_final, counts, backoff }) => operation
            .push(("nack", millis(*delay), marked(reason), *to == Place::Front, deferral))
            .push((is_final, counts, maybe(backoff.then(fastrand::f32)))),
        Action::Extend(span) => operation.push(("extend", maybe(span.map(millis)))),
        Action::Abandon { counts } => operation.push(("abandon", counts)),
        Action::Undo => operation.push("undo"),
    };
}

pub fn add_removal(operation: &mut Operation, queue: &str, lease: Lease) {
    operation.push((queue, lease.job, nonce(lease.nonce), "remove"));
}

/// The values of a row, in the order in which they are stored. Those left off the end are nil.
struct Row(std::vec::IntoIter<Value>);

impl Row {
    fn next<T: FromRedisValue>(&mut self) -> Result<T> {
        parse(self.0.next().unwrap_or(Value::Nil)).map_err(|_| damaged("job"))
    }

    fn text(&mut self) -> Result<Option<String>> {
        Ok(self.next::<Option<String>>()?.as_deref().and_then(unmarked))
    }
}

/// The queue, the id, the queue's generation and limits, the content, the call's secret, the row.
pub type JobReply = (String, JobId, i64, u32, u64, Vec<u8>, Option<String>, Vec<Value>);

/// The job, without its lease.
pub fn job(reply: JobReply) -> Result<Job> {
    Ok(job_and_state(reply)?.0)
}

pub fn job_and_state(reply: JobReply) -> Result<(Job, JobState)> {
    let (queue, id, generation, queue_max_attempts, queue_timeout, packed, secret, row) = reply;
    let mut row = Row(row.into_iter());
    let (state, rank, position) = (state(row.next()?)?, row.next()?, row.next()?);
    let (priority, attempts, deferrals, seq) = (row.next()?, row.next()?, row.next()?, row.next()?);
    let (created, expires, size) = (row.next()?, row.next()?, row.next()?);
    let (label, unique, worker, reason) = (row.text()?, row.text()?, row.text()?, row.text()?);
    let (remember, call) = (row.next()?, row.next::<String>()?);
    // How it moves and who holds it are the scripts' own business.
    row.0.nth(4);
    let (failed, call_id, max_attempts) = (row.next()?, row.text()?, row.next::<Option<u32>>()?);
    let timeout = row.next::<Option<u64>>()?.map(Duration::from_millis);
    // So are its cutoff and where its body lies.
    row.0.nth(1);
    let group = row.text()?;
    let (content, attributes, trace) = unpack(packed)?;
    let is_timed = matches!(state, JobState::Delayed | JobState::Leased) && rank != NO_DEADLINE;
    let job = Job {
        id,
        seq,
        queue: QueueName::new(&queue).map_err(|_| damaged("queue name"))?,
        content,
        size,
        priority,
        label,
        unique,
        attributes,
        group,
        trace,
        attempts,
        max_attempts: max_attempts.unwrap_or(queue_max_attempts),
        timeout: Some(timeout.unwrap_or(Duration::from_millis(queue_timeout)))
            .filter(|it| !it.is_zero()),
        deferrals,
        created,
        expires,
        due: is_timed.then_some(rank),
        lease: None,
        worker,
        reason,
        failed,
        reply_to: secret.map(|secret| ReplyTo { key: CallKey(call.into()), secret: secret.into() }),
        call_id,
        origin: Origin { generation, position, remember, max_attempts, timeout },
    };
    Ok((job, state))
}

pub type CallReply = (JobId, String, Option<Vec<u8>>);

pub fn call_state((job, failure, reply): CallReply) -> Result<CallState> {
    let outcome = match reply {
        Some(packed) => Some(CallOutcome::Reply(unpack(packed)?.0)),
        None if failure == CANCELLED => Some(CallOutcome::Cancelled),
        None => unmarked(&failure).map(CallOutcome::Failed),
    };
    Ok(CallState { job, outcome })
}
