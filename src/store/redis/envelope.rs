//! The script call that carries operations, and what comes back with their results.

use ::redis::{Cmd, FromRedisValue};

use super::operation::{Effect, Family, Operation, args_of, exact, maybe};
use super::{Shared, wire};
use crate::redis::{self, Link, Request, Value, parse};
use crate::store::{Counts, QueueName, Result, StoreError};

/// Operations of one kind can share a script call.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Kind {
    part: usize,
    family: Family,
    awaits_replicas: bool,
}

/// What a part holds.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub queues: u64,
    pub reply_bytes: u64,
    pub counts: Counts,
}

/// The part's usage, what was added to the totals, the refusals and the results.
type Envelope = ((u64, u64), wire::TotalsReply, Vec<Refusal>, Vec<Value>);

/// The operation's number from 1, the reason, and the name and the limit that it concerns.
type Refusal = (usize, String, String, u64);

pub fn closed() -> StoreError {
    StoreError::Unavailable("it has been closed".into())
}

pub fn refuses_writes(reason: &str) -> StoreError {
    StoreError::Unavailable(format!("Redis refuses writes: {reason}"))
}

impl From<redis::Error> for StoreError {
    fn from(error: redis::Error) -> Self {
        match error {
            redis::Error::OutOfMemory => Self::StoreFull,
            error => Self::Unavailable(error.to_string()),
        }
    }
}

impl Shared {
    pub(super) fn kind_of(&self, operation: &Operation) -> Kind {
        let awaits_replicas = operation.effect != Effect::Passing && self.link.replicas() > 0;
        Kind { part: operation.part, family: operation.family, awaits_replicas }
    }

    pub(super) fn request<'a>(
        &self,
        Kind { part, family, awaits_replicas }: Kind,
        operations: impl IntoIterator<Item = &'a Cmd>,
    ) -> Request {
        let mut elsewhere = Usage::default();
        for (_, usage) in self.usage.lock().iter().enumerate().filter(|(other, _)| *other != part) {
            elsewhere.queues += usage.queues;
            elsewhere.reply_bytes += usage.reply_bytes;
        }
        let options = &self.options;
        let mut request = Request::script(family.script(), &self.part_keys[part])
            .arg((awaits_replicas, &self.channel, &self.session))
            .arg((part, self.part_keys.len()))
            .arg(exact(options.max_queues).saturating_sub(elsewhere.queues))
            .arg(exact(options.reply_max_bytes).saturating_sub(elsewhere.reply_bytes))
            .arg((wire::millis(options.reply_ttl), maybe(options.clock.as_ref().map(|now| now()))));
        for args in operations {
            request.push(args.args_iter().len());
            args_of(args).for_each(|arg| _ = request.push(arg));
        }
        if awaits_replicas { request.durable() } else { request }
    }

    /// Runs each in a script call of its own, all at once.
    pub(super) async fn run_each<T: FromRedisValue>(
        &self,
        link: &Link,
        operations: impl IntoIterator<Item = Operation>,
    ) -> Vec<Result<T>> {
        let call = |operation: Operation| {
            let kind = self.kind_of(&operation);
            ((kind, operation.effect == Effect::Lasting), self.request(kind, [&operation.args]))
        };
        let (kinds, requests): (Vec<_>, Vec<_>) = operations.into_iter().map(call).unzip();
        if self.closed.is_cancelled() {
            return kinds.iter().map(|_| Err(closed())).collect();
        }
        let result = |((kind, commits), reply)| {
            let only = self.open_envelope(kind, commits, reply)?.pop().unwrap_or(Ok(Value::Nil));
            Ok(parse(only?)?)
        };
        kinds.into_iter().zip(link.run_all(&requests).await).map(result).collect()
    }

    /// Runs an operation in every part, and fails if any does.
    pub(super) async fn everywhere<T: FromRedisValue>(
        &self,
        operation: impl Fn(usize) -> Operation,
    ) -> Result<Vec<T>> {
        let operations: Vec<_> = self.parts().map(operation).collect();
        self.run_each(&self.link, operations).await.into_iter().collect()
    }

    /// The results of the operations that the script got to.
    pub(super) fn open_envelope(
        &self,
        Kind { part, .. }: Kind,
        commits: bool,
        reply: redis::Result<Value>,
    ) -> Result<Vec<Result<Value>>> {
        let envelope = reply.and_then(parse::<Envelope>).inspect_err(|error| {
            self.figures.lock().faults += u64::from(commits);
            if let redis::Error::Failed(_) = error
                && self.last_logged.lock().replace(error.clone()).as_ref() != Some(error)
            {
                tracing::error!(%error, "a store operation failed");
            }
        });
        let (usage, added, refusals, results) = envelope?;
        self.note_usage(part, usage);
        let mut results: Vec<_> = results.into_iter().map(Ok).collect();
        let mut is_fault = false;
        for (number, reason, name, limit) in refusals {
            let refusal = self.refusal(&reason, &name, limit);
            is_fault |= refusal.is_fault();
            if let Some(result) = results.get_mut(number.saturating_sub(1)) {
                *result = Err(refusal);
            }
        }
        let mut figures = self.figures.lock();
        figures.totals += wire::totals(added);
        *(if is_fault { &mut figures.faults } else { &mut figures.commits }) += u64::from(commits);
        Ok(results)
    }

    pub(super) fn note_usage(&self, part: usize, (queues, reply_bytes): (u64, u64)) {
        if let Some(known) = self.usage.lock().get_mut(part) {
            (known.queues, known.reply_bytes) = (queues, reply_bytes);
        }
    }

    fn refusal(&self, reason: &str, name: &str, limit: u64) -> StoreError {
        match (reason, QueueName::new(name)) {
            ("no_such_queue", Ok(queue)) => StoreError::NoSuchQueue(queue),
            ("queue_exists", Ok(queue)) => StoreError::QueueExists(queue),
            ("queue_full", Ok(queue)) => StoreError::QueueFull { queue, max_jobs: limit },
            ("too_many_queues", _) => StoreError::TooManyQueues(self.options.max_queues),
            ("too_many_workers", _) => StoreError::TooManyWorkers(limit as usize),
            ("too_many_schedules", _) => StoreError::TooManySchedules(limit as usize),
            ("wrong_token", _) => StoreError::WrongToken,
            ("full", _) => StoreError::StoreFull,
            ("read_only", _) => refuses_writes(name),
            ("importing", _) => StoreError::Unavailable("`esubd migrate` has not finished".into()),
            ("import_lost", _) => StoreError::Unavailable("Redis lost what was copied".into()),
            _ => StoreError::Unavailable(format!("Redis refused with {reason:?}")),
        }
    }
}
