//! One call of a script in one part: its common arguments, and its common reply.

use ::redis::{FromRedisValue, ToRedisArgs};

use super::Shared;
use crate::redis::{self, Request, Script, Value, parse};
use crate::store::time::after;
use crate::store::{QueueName, Result, StoreError, Totals};

macro_rules! script {
    ($name:ident: $($file:literal),+) => {
        pub static $name: Script = Script::new(&[
            include_str!("lua/lib/base.lua"),
            include_str!("lua/lib/ledger.lua"),
            $(include_str!(concat!("lua/", $file, ".lua")),)+
            "return run()",
        ]);
    };
    ($name:ident on jobs: $($file:literal),+) => {
        script!($name: "lib/workers", "lib/replies", "lib/rows", "lib/outcomes", $($file),+);
    };
}

script!(PUSH on jobs: "ops/push");
script!(CALLS on jobs: "ops/push", "ops/calls");
script!(TAKE on jobs: "lib/sessions", "ops/take");
script!(SETTLE on jobs: "ops/settle");
script!(QUEUES on jobs: "ops/queues");
script!(WORKERS on jobs: "ops/workers");
script!(UPKEEP on jobs: "lib/sessions", "ops/upkeep");
script!(IMPORT on jobs: "ops/import");
script!(REPLIES: "lib/replies", "ops/replies");
script!(RECORDS: "ops/records");

/// What an operation does to the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Nothing that a client is promised: losing it at worst repeats a delivery.
    Passing,
    /// Waits for replicas.
    Lasting,
    /// Waits for replicas, and a full Redis refuses it.
    Adding,
}

/// What a part holds of the things that are limited for the store as a whole.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub queues: u64,
    pub reply_bytes: u64,
}

#[derive(Clone)]
#[must_use]
pub struct Operation {
    part: usize,
    effect: Effect,
    request: Request,
}

/// Lua's numbers are exact up to here.
const LARGEST: u64 = 1 << 53;

impl Operation {
    pub fn push(&mut self, arg: impl ToRedisArgs) -> &mut Self {
        self.request.push(arg);
        self
    }

    pub fn arg(mut self, arg: impl ToRedisArgs) -> Self {
        self.push(arg);
        self
    }

    pub fn into_request(self) -> Request {
        self.request
    }
}

pub fn exact(number: impl TryInto<u64>) -> u64 {
    number.try_into().map_or(LARGEST, |number| number.min(LARGEST))
}

/// An optional number as an argument.
pub fn maybe(number: Option<impl ToString>) -> String {
    number.map(|number| number.to_string()).unwrap_or_default()
}

impl From<redis::Error> for StoreError {
    fn from(error: redis::Error) -> Self {
        match error {
            redis::Error::OutOfMemory => Self::StoreFull,
            error => Self::Unavailable(error.to_string()),
        }
    }
}

type Envelope = (Vec<String>, (u64, u64), [u64; 6], Value);

impl Shared {
    pub(super) fn operation(
        &self,
        part: usize,
        script: &'static Script,
        name: &str,
        effect: Effect,
    ) -> Operation {
        let mut elsewhere = Usage::default();
        for (_, usage) in self.usage.lock().iter().enumerate().filter(|(other, _)| *other != part) {
            elsewhere.queues += usage.queues;
            elsewhere.reply_bytes += usage.reply_bytes;
        }
        let options = &self.options;
        let request = Request::script(script, &self.part_keys[part])
            .arg((name, effect == Effect::Adding, &self.channel, &self.session))
            .arg((part, self.part_keys.len()))
            .arg(exact(options.max_queues).saturating_sub(elsewhere.queues))
            .arg(exact(options.reply_max_bytes).saturating_sub(elsewhere.reply_bytes))
            .arg((after(0, options.reply_ttl), maybe(options.clock.as_ref().map(|now| now()))));
        let request = if effect == Effect::Passing { request } else { request.durable() };
        Operation { part, effect, request }
    }

    pub(super) async fn run<T: FromRedisValue>(&self, operation: Operation) -> Result<T> {
        self.check_open()?;
        let reply = self.link.run(operation.request).await;
        self.open_envelope(operation.part, operation.effect, reply)
    }

    /// Also says whether the operation may have run although it failed.
    pub(super) async fn run_or_doubt<T: FromRedisValue>(
        &self,
        operation: Operation,
    ) -> (Result<T>, bool) {
        if let Err(closed) = self.check_open() {
            return (Err(closed), false);
        }
        let reply = self.link.run(operation.request).await;
        let doubt = matches!(reply, Err(redis::Error::Unconfirmed(_)));
        (self.open_envelope(operation.part, operation.effect, reply), doubt)
    }

    pub(super) async fn run_each<T: FromRedisValue>(
        &self,
        operations: impl IntoIterator<Item = Operation>,
    ) -> Vec<Result<T>> {
        let (heads, requests): (Vec<_>, Vec<_>) =
            operations.into_iter().map(|it| ((it.part, it.effect), it.request)).unzip();
        if let Err(closed) = self.check_open() {
            return heads.iter().map(|_| Err(closed.clone())).collect();
        }
        let replies = heads.into_iter().zip(self.link.run_all(&requests).await);
        replies.map(|((part, effect), reply)| self.open_envelope(part, effect, reply)).collect()
    }

    /// Runs an operation in every part, and fails if any does.
    pub(super) async fn everywhere<T: FromRedisValue>(
        &self,
        operation: impl Fn(usize) -> Operation,
    ) -> Result<Vec<T>> {
        let operations: Vec<_> = (0..self.part_keys.len()).map(operation).collect();
        self.run_each(operations).await.into_iter().collect()
    }

    fn check_open(&self) -> Result<()> {
        if self.closed.is_cancelled() {
            return Err(StoreError::Unavailable("it has been closed".into()));
        }
        Ok(())
    }

    fn open_envelope<T: FromRedisValue>(
        &self,
        part: usize,
        effect: Effect,
        reply: redis::Result<Value>,
    ) -> Result<T> {
        let envelope = reply.and_then(parse::<Envelope>).inspect_err(|error| {
            self.figures.lock().faults += u64::from(effect != Effect::Passing);
            if let redis::Error::Failed(_) = error {
                tracing::error!(%error, "a store operation failed");
            }
        });
        let (refusal, (queues, reply_bytes), added, result) = envelope?;
        self.note_usage(part, Usage { queues, reply_bytes });
        let [pushed, taken, acked, failed, died, expired] = added;
        let mut figures = self.figures.lock();
        figures.totals += Totals { pushed, taken, acked, failed, died, expired };
        figures.commits += u64::from(effect != Effect::Passing && refusal.is_empty());
        drop(figures);
        match &refusal[..] {
            [reason, name, limit] => Err(self.refusal(reason, name, limit.parse().unwrap_or(0))),
            _ => Ok(parse(result)?),
        }
    }

    pub(super) fn note_usage(&self, part: usize, usage: Usage) {
        if let Some(known) = self.usage.lock().get_mut(part) {
            *known = usage;
        }
    }

    fn refusal(&self, reason: &str, name: &str, limit: u64) -> StoreError {
        match (reason, QueueName::new(name)) {
            ("no_such_queue", Ok(queue)) => StoreError::NoSuchQueue(queue),
            ("queue_exists", Ok(queue)) => StoreError::QueueExists(queue),
            ("queue_full", Ok(queue)) => StoreError::QueueFull { queue, max_jobs: limit },
            ("too_many_queues", _) => StoreError::TooManyQueues(self.options.max_queues),
            ("too_many_workers", _) => StoreError::TooManyWorkers(limit as usize),
            ("wrong_token", _) => StoreError::WrongToken,
            ("importing", _) => StoreError::Unavailable("`esubd migrate` has not finished".into()),
            ("import_lost", _) => StoreError::Unavailable("Redis lost what was copied".into()),
            ("newer_format", _) => {
                StoreError::Unavailable("Redis holds the data of a newer esubd".into())
            }
            _ => StoreError::Unavailable(format!("Redis refused with {reason:?}")),
        }
    }
}
