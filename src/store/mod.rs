//! Durable state: queues, calls, stored replies, streams, workers and named records.

mod call;
#[cfg(test)]
pub mod contract;
mod error;
mod job;
mod lease;
pub mod migrate;
mod queue;
pub mod redis;
mod reply;
mod request;
mod schedule;
mod signals;
pub mod sqlite;
mod stream;
mod time;
mod transfer;

use async_trait::async_trait;
use bytes::Bytes;

pub use call::*;
pub use error::{Result, StoreError};
pub use job::*;
pub use lease::Lease;
pub use queue::*;
pub use reply::*;
pub use request::*;
pub use schedule::*;
pub use signals::{KeyWatch, Signals};
pub use stream::*;
pub use time::{Clock, LATEST, Millis, system_now};

/// The most jobs or replies that one step of a long operation touches.
pub const CHUNK: usize = 1000;
/// A step also ends once what it has touched has reached this size.
pub const CHUNK_BYTES: usize = 8 << 20;

/// What every kind of store is set up with.
#[derive(Clone)]
pub struct StoreOptions {
    /// How long a stored reply, and the outcome of a call, is kept.
    pub reply_ttl: std::time::Duration,
    /// The bound on the sum of [`NewReply::size`] over the stored replies.
    pub reply_max_bytes: u64,
    pub max_queues: usize,
    /// Replaces the store's own clock, for tests.
    pub clock: Option<Clock>,
}

/// Whole operations on durable state. The tests in `contract` hold each store to these rules:
///
/// - A method is atomic, and its changes are durable before it returns `Ok`.
/// - After a [fault](StoreError::is_fault), or when its future is dropped, a method has taken
///   effect entirely or not at all. Any other error is a refusal and has changed nothing.
/// - The store owns the clock. An operation on a queue first applies what has fallen due there,
///   so its result does not depend on when [`tick`](Store::tick) last ran.
/// - The work of a method is bounded by its arguments, [`CHUNK`] and [`CHUNK_BYTES`], not by the
///   backlog.
/// - Once a change is durable the store raises its [`Signals`], on every node that shares it.
#[async_trait]
pub trait Store: StreamStore + 'static {
    fn signals(&self) -> &Signals;

    /// Adds all of `jobs` or none, in order, creating the queues that they name.
    async fn push(&self, jobs: Vec<NewJob>) -> Result<Vec<Pushed>>;

    /// Hands out ready jobs: queue by queue as listed, lowest priority number first, then in
    /// the order in which they joined the line. A queue that is paused, or is at its concurrency
    /// or its rate, is skipped. Never waits.
    ///
    /// - Each group has a line of its own. It is in push order whatever the priorities and
    ///   [`Place`]s, but jobs that have been delivered since their push or their death come first.
    /// - A group offers only its first job, and only while it has room: fewer than
    ///   `group_concurrency` are leased and, if that is 1, none is delayed after a delivery.
    /// - The jobs with no group offer their first that has the take's label, and always have room.
    /// - Of the offers that have the take's label the lowest priority number wins, then the
    ///   earliest turn. A group's turn moves behind all others when it is served, and when it gets
    ///   a ready job after having none. That of the jobs with no group moves only when served.
    async fn take(&self, take: Take) -> Result<Taken>;

    /// Applies each settlement by itself, and reports on each.
    async fn settle(&self, queue: QueueName, settles: Vec<Settle>) -> Result<Vec<Settled>>;

    /// Undoes a take with [`Hold::Remove`]: the job gets its id and its place back, unless its
    /// queue has been purged or deleted since, or its call cancelled.
    async fn restore(&self, job: Job) -> Result<()>;

    /// Lists jobs without changing them. Ready jobs come in the order of their lines: first
    /// those with no group, then group by group.
    async fn peek(&self, peek: Peek) -> Result<JobPage>;

    /// `None` if the job is finished, or is another queue's.
    async fn job(&self, queue: QueueName, id: JobId) -> Result<Option<JobStatus>>;

    /// Removes a job in any state, and returns whether there was one. Its call, even one that
    /// had failed, ends as cancelled. Its lease is [revoked](Signals::revoked).
    async fn cancel(&self, queue: QueueName, id: JobId) -> Result<bool>;

    /// Redrives a dead job, which reopens its call, or makes a delayed one fall due now.
    async fn retry(&self, queue: QueueName, id: JobId) -> Result<Retried>;

    /// Creates a queue or changes its settings. Jobs that are already there keep their times.
    async fn configure(&self, queue: QueueName, change: QueueChange) -> Result<QueueInfo>;

    async fn queue(&self, queue: QueueName) -> Result<Option<QueueInfo>>;

    /// Up to `limit` queues whose names sort after `after`, by name.
    async fn queues(&self, after: Option<String>, limit: usize) -> Result<Vec<QueueInfo>>;

    /// The traffic of each of the last [`HISTORY_SECONDS`] complete seconds, oldest first. It
    /// starts at the queue's first traffic and need not survive a restart.
    async fn history(&self, queue: QueueName) -> Result<Vec<Traffic>>;

    /// Removes every job at once, leased ones too, and fails their calls. Settings and totals
    /// stay.
    async fn purge(&self, queue: QueueName) -> Result<()>;

    /// Purges the queue and forgets it.
    async fn delete_queue(&self, queue: QueueName) -> Result<()>;

    /// Applies `sweep` to up to [`CHUNK`] jobs, or to fewer if they are large.
    async fn sweep(&self, queue: QueueName, sweep: Sweep) -> Result<Swept>;

    /// Adds or replaces a schedule, creating the queue. It outlasts a purge, and goes with its queue.
    async fn put_schedule(&self, queue: QueueName, schedule: Schedule) -> Result<()>;

    async fn schedule(&self, queue: QueueName, name: String) -> Result<Option<Schedule>>;

    /// Up to `limit` schedules whose names sort after `after`, by name.
    async fn schedules(
        &self,
        queue: QueueName,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<Schedule>>;

    /// Returns whether there was such a schedule.
    async fn delete_schedule(&self, queue: QueueName, name: String) -> Result<bool>;

    /// Up to `limit` schedules, of any queues, whose `next` has come. Of more, it picks at
    /// random, so that those of a full queue cannot keep out the rest. It writes nothing.
    async fn due_schedules(&self, limit: usize) -> Result<DueSchedules>;

    /// If the schedule is still as it was `seen`, pushes `job`, which is for the same queue, and
    /// moves it on to `next`; returns whether it was. A push that is refused leaves it as it is.
    async fn fire_schedule(
        &self,
        queue: QueueName,
        seen: Schedule,
        job: NewJob,
        next: Millis,
    ) -> Result<bool>;

    /// Pushes the job of a call, unless a call under that key is still remembered.
    async fn call(&self, call: NewCall) -> Result<CallState>;

    /// `None` once the call is forgotten.
    async fn call_state(&self, key: CallKey, token: TokenDigest) -> Result<Option<CallState>>;

    /// [`call_state`](Store::call_state), and where the call's job stands.
    async fn call_status(&self, key: CallKey, token: TokenDigest) -> Result<Option<CallStatus>>;

    /// The job of a call that is remembered, whatever its token. The job may have left its queue.
    async fn job_of_call(&self, key: CallKey) -> Result<Option<JobId>>;

    /// Ends a call that has no outcome as cancelled, and [cancels](Store::cancel) its job.
    async fn cancel_call(&self, key: CallKey, token: TokenDigest) -> Result<CallCancel>;

    /// Stores the reply to a call and acks its job, whoever holds it.
    async fn answer(&self, key: CallKey, secret: TokenDigest, reply: Content) -> Result<Answered>;

    /// Gives each reply a sequence number, higher than any before it under its key, or `None`
    /// if it does not fit under the size cap. Nothing is evicted to make room.
    async fn put_replies(&self, replies: Vec<NewReply>) -> Result<Vec<Option<u64>>>;

    /// Unexpired replies, oldest first. Reading removes nothing.
    async fn read_replies(&self, read: ReadReplies) -> Result<Vec<StoredReply>>;

    /// Clears `missed` on these replies.
    async fn mark_delivered(&self, key: String, token: TokenDigest, seqs: Vec<u64>) -> Result<()>;

    /// Drops up to [`CHUNK`] replies, and returns whether more may remain. A call that they
    /// answered is forgotten.
    async fn delete_replies(&self, key: String, token: TokenDigest) -> Result<bool>;

    /// Up to `limit` workers whose names sort after `after`, by name.
    async fn workers(&self, after: Option<String>, limit: usize) -> Result<Vec<Worker>>;

    async fn worker(&self, name: String) -> Result<Option<Worker>>;

    /// Adds `queue` to the worker's, zeroes its counts, and keeps it listed until it unregisters.
    async fn register_worker(&self, name: String, queue: QueueName) -> Result<()>;

    /// Removes `queue` from the worker's, and with its last queue the worker.
    async fn unregister_worker(&self, name: String, queue: QueueName) -> Result<()>;

    /// Counts a failure of a job that the store no longer has.
    async fn count_failure(&self, queue: QueueName, worker: Option<String>) -> Result<()>;

    /// Counts work that never reached the store: `added` to the queue's totals and traffic, and
    /// to each of `workers`, which is thereby seen, its processed and its failed jobs. Nothing
    /// happens if the queue does not exist. A power cut may undo it, and it is no commit.
    async fn tally(
        &self,
        queue: QueueName,
        added: Totals,
        workers: Vec<(String, u64, u64)>,
    ) -> Result<()>;

    /// Writes a record if what is there meets `expect`, and returns whether it did.
    async fn put_record(&self, kind: &'static str, record: Record, expect: Expect) -> Result<bool>;

    async fn record(&self, kind: &'static str, name: String) -> Result<Option<Bytes>>;

    /// Up to `limit` records whose names sort after `after`, by name.
    async fn records(
        &self,
        kind: &'static str,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<Record>>;

    /// Returns whether there was such a record.
    async fn delete_record(&self, kind: &'static str, name: String) -> Result<bool>;

    /// Figures for the whole store.
    async fn summary(&self) -> Result<Summary>;

    /// Applies a bounded part of what has fallen due anywhere, then raises
    /// [`Signals::timer`] for the next time, if there is one.
    async fn tick(&self) -> Result<()>;

    /// Finishes the operations already begun and lets go of the store. Later ones fail.
    async fn close(&self);
}

/// A small named value, such as a topic or a subscription.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub name: String,
    pub value: Bytes,
}

/// The condition on which a record is written.
#[derive(Clone, Debug)]
pub enum Expect {
    Anything,
    Absent,
    Value(Bytes),
}

#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub queues: u64,
    pub counts: Counts,
    /// Since this process started. They never fall.
    pub totals: Totals,
    pub reply_bytes: u64,
    /// Since this process started.
    pub commits: u64,
    /// Since this process started.
    pub faults: u64,
    /// Why the last write failed, until one succeeds.
    pub failing: Option<StoreError>,
    /// Why a part of the store cannot be reached, while the rest serves.
    pub degraded: Option<String>,
}
