//! An operation on one part, and the script call that carries it.

use ::redis::{Arg, Cmd, FromRedisValue, ToRedisArgs};

use super::Shared;
use crate::redis::{self, Request, Script, Value, parse};
use crate::store::time::after;
use crate::store::{QueueName, Result, StoreError, Totals};

/// The scripts, each a family of operations with the library files that they need.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Family {
    Push,
    Calls,
    Take,
    Settle,
    Queues,
    Workers,
    Upkeep,
    Import,
    Replies,
    Records,
}

macro_rules! script {
    (on jobs: $($file:literal),+) => {
        script!("lib/workers", "lib/replies", "lib/rows", "lib/outcomes", $($file),+)
    };
    ($($file:literal),+) => {{
        static SCRIPT: Script = Script::new(&[
            include_str!("lua/lib/base.lua"),
            include_str!("lua/lib/ledger.lua"),
            $(include_str!(concat!("lua/", $file, ".lua")),)+
            "return run()",
        ]);
        &SCRIPT
    }};
}

impl Family {
    fn script(self) -> &'static Script {
        match self {
            Self::Push => script!(on jobs: "ops/push"),
            Self::Calls => script!(on jobs: "ops/push", "ops/calls"),
            Self::Take => script!(on jobs: "lib/sessions", "ops/take"),
            Self::Settle => script!(on jobs: "ops/settle"),
            Self::Queues => script!(on jobs: "ops/queues"),
            Self::Workers => script!(on jobs: "ops/workers"),
            Self::Upkeep => script!(on jobs: "lib/sessions", "ops/upkeep"),
            Self::Import => script!(on jobs: "ops/import"),
            Self::Replies => script!("lib/replies", "ops/replies"),
            Self::Records => script!("ops/records"),
        }
    }
}

/// What an operation does to the data.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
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

/// Operations of one kind can share a script call.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Kind {
    part: usize,
    family: Family,
    effect: Effect,
}

#[derive(Clone)]
#[must_use]
pub struct Operation {
    pub kind: Kind,
    /// Its name first. The command is only a list of arguments.
    pub args: Cmd,
}

/// Lua's numbers are exact up to here.
const LARGEST: u64 = 1 << 53;

impl Operation {
    pub fn new(part: usize, family: Family, name: &str, effect: Effect) -> Self {
        Self { kind: Kind { part, family, effect }, args: Cmd::with_capacity(16, 256) }.arg(name)
    }

    pub fn push(&mut self, arg: impl ToRedisArgs) -> &mut Self {
        self.args.arg(arg);
        self
    }

    pub fn arg(mut self, arg: impl ToRedisArgs) -> Self {
        self.push(arg);
        self
    }
}

pub fn args_of(args: &Cmd) -> impl Iterator<Item = &[u8]> {
    args.args_iter().map(|arg| if let Arg::Simple(bytes) = arg { bytes } else { &[] })
}

pub fn closed() -> StoreError {
    StoreError::Unavailable("it has been closed".into())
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

/// The part's usage, what was added to the totals, and each operation's refusal and result.
type Envelope = ((u64, u64), [u64; 6], Vec<(Vec<String>, Value)>);

impl Shared {
    pub(super) fn request<'a>(
        &self,
        Kind { part, family, effect }: Kind,
        operations: impl IntoIterator<Item = &'a Cmd>,
    ) -> Request {
        let mut elsewhere = Usage::default();
        for (_, usage) in self.usage.lock().iter().enumerate().filter(|(other, _)| *other != part) {
            elsewhere.queues += usage.queues;
            elsewhere.reply_bytes += usage.reply_bytes;
        }
        let options = &self.options;
        let mut request = Request::script(family.script(), &self.part_keys[part])
            .arg((effect == Effect::Adding, &self.channel, &self.session))
            .arg((part, self.part_keys.len()))
            .arg(exact(options.max_queues).saturating_sub(elsewhere.queues))
            .arg(exact(options.reply_max_bytes).saturating_sub(elsewhere.reply_bytes))
            .arg((after(0, options.reply_ttl), maybe(options.clock.as_ref().map(|now| now()))));
        for args in operations {
            request.push(args.args_iter().len());
            args_of(args).for_each(|arg| _ = request.push(arg));
        }
        if effect == Effect::Passing { request } else { request.durable() }
    }

    /// Runs each in a script call of its own, all at once.
    pub(super) async fn run_each<T: FromRedisValue>(
        &self,
        operations: impl IntoIterator<Item = Operation>,
    ) -> Vec<Result<T>> {
        let call = |Operation { kind, args }| (kind, self.request(kind, [&args]));
        let (kinds, requests): (Vec<_>, Vec<_>) = operations.into_iter().map(call).unzip();
        if self.closed.is_cancelled() {
            return kinds.iter().map(|_| Err(closed())).collect();
        }
        let result = |(kind, reply)| {
            let only = self.open_envelope(kind, reply)?.pop().unwrap_or(Ok(Value::Nil));
            Ok(parse(only?)?)
        };
        kinds.into_iter().zip(self.link.run_all(&requests).await).map(result).collect()
    }

    /// Runs an operation in every part, and fails if any does.
    pub(super) async fn everywhere<T: FromRedisValue>(
        &self,
        operation: impl Fn(usize) -> Operation,
    ) -> Result<Vec<T>> {
        let operations: Vec<_> = (0..self.part_keys.len()).map(operation).collect();
        self.run_each(operations).await.into_iter().collect()
    }

    /// The results of the operations that the script got to.
    pub(super) fn open_envelope(
        &self,
        Kind { part, effect, .. }: Kind,
        reply: redis::Result<Value>,
    ) -> Result<Vec<Result<Value>>> {
        let is_write = u64::from(effect != Effect::Passing);
        let envelope = reply.and_then(parse::<Envelope>).inspect_err(|error| {
            self.figures.lock().faults += is_write;
            if let redis::Error::Failed(_) = error {
                tracing::error!(%error, "a store operation failed");
            }
        });
        let ((queues, reply_bytes), added, results) = envelope?;
        self.note_usage(part, Usage { queues, reply_bytes });
        let [pushed, taken, acked, failed, died, expired] = added;
        let mut figures = self.figures.lock();
        figures.totals += Totals { pushed, taken, acked, failed, died, expired };
        figures.commits += is_write;
        drop(figures);
        let result = |(refusal, result): (Vec<String>, Value)| match &refusal[..] {
            [reason, name, limit] => Err(self.refusal(reason, name, limit.parse().unwrap_or(0))),
            _ => Ok(result),
        };
        Ok(results.into_iter().map(result).collect())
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
            _ => StoreError::Unavailable(format!("Redis refused with {reason:?}")),
        }
    }
}
