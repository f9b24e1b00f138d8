//! The store in Redis, shared by every node of a cluster.
//!
//! The data lie in parts: one, or on a Redis Cluster 64. A part is a whole store for the queues
//! and keys that hash to it, and an operation on it is one atomic script (see `lua/`). An operation
//! that spans parts says in its own comment what it still guarantees.

mod batching;
mod calls;
mod envelope;
mod import;
mod listings;
mod notices;
mod operation;
mod push;
mod replies;
mod schedules;
mod session;
mod streams;
mod take;
#[cfg(test)]
mod tests;
mod timers;
mod wire;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::envelope::Usage;
pub use self::import::{Beginning, Importer};
use self::operation::Effect::{Lasting, Passing, Vouching};
use self::operation::{Effect, Family, Operation, exact, maybe};
use super::*;
use crate::redis::Link;

pub struct RedisStore {
    shared: Arc<Shared>,
    _closer: DropGuard,
}

struct Shared {
    link: Link,
    /// Keeps the session alive whatever `link` is busy with.
    quick_link: Link,
    options: StoreOptions,
    /// The keys that each part's scripts are called with.
    part_keys: Vec<[String; 2]>,
    /// Where scripts announce their changes.
    channel: String,
    /// Names this process as the holder of leases.
    session: String,
    signals: Signals,
    lines: Mutex<batching::Lines>,
    holds: Mutex<session::Holds>,
    timers: Mutex<timers::Timers>,
    others_waiting: Mutex<notices::Waiting>,
    /// Of each part, as last heard.
    usage: Mutex<Vec<Usage>>,
    /// The counters of [`Summary`] that are this process's.
    figures: Mutex<Summary>,
    /// A failure that keeps recurring is logged once.
    last_logged: Mutex<Option<crate::redis::Error>>,
    repaired: Notify,
    unscheduled: Mutex<schedules::Unscheduled>,
    closed: CancellationToken,
}

impl RedisStore {
    /// Succeeds whether or not Redis is up.
    pub fn open(link: &Link, options: StoreOptions) -> Self {
        let shared = Arc::new(Shared::new(link, options));
        shared.spawn(notices::listen(shared.clone()));
        shared.spawn(notices::report(shared.clone()));
        shared.spawn(session::keep_alive(shared.clone()));
        shared.spawn(session::reconcile_after_outages(shared.clone()));
        Self { _closer: shared.closed.clone().drop_guard(), shared }
    }
}

impl Shared {
    fn new(link: &Link, options: StoreOptions) -> Self {
        let parts = link.keys().parts();
        let keys = |part: &String| [format!("{part}ledger"), format!("{part}absent")];
        Self {
            link: link.bulk(),
            quick_link: link.clone(),
            options,
            part_keys: parts.iter().map(keys).collect(),
            channel: link.keys().channel("store"),
            session: format!("{:016x}", rand::random::<u64>()),
            signals: Signals::default(),
            lines: Mutex::default(),
            holds: Mutex::default(),
            timers: Mutex::new(timers::Timers::new(parts.len())),
            others_waiting: Mutex::default(),
            usage: Mutex::new(vec![Usage::default(); parts.len()]),
            figures: Mutex::default(),
            last_logged: Mutex::default(),
            repaired: Notify::new(),
            unscheduled: Mutex::default(),
            closed: CancellationToken::new(),
        }
    }

    /// Runs `task` until the store closes.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(self.closed.clone().run_until_cancelled_owned(task));
        }
    }

    fn parts(&self) -> std::ops::Range<usize> {
        0..self.part_keys.len()
    }

    fn part_of(&self, name: &str) -> usize {
        self.link.keys().part_of(name.as_bytes())
    }

    /// The reply to a call lies with the call's queue.
    fn part_of_key(&self, key: &str) -> usize {
        let queue = CallKey::parse(key).and_then(|key| key.queue());
        self.part_of(queue.as_deref().unwrap_or(key))
    }

    /// An operation whose first argument is the queue or the kind of record that picks its part.
    fn on(&self, name: &str, family: Family, operation: &str, effect: Effect) -> Operation {
        Operation::new(self.part_of(name), family, operation, effect).arg(name)
    }
}

#[async_trait]
impl Store for RedisStore {
    fn signals(&self) -> &Signals {
        &self.shared.signals
    }

    async fn push(&self, jobs: Vec<NewJob>) -> Result<Vec<Pushed>> {
        self.shared.push(&jobs).await
    }

    async fn take(&self, take: Take) -> Result<Taken> {
        self.shared.take(&take).await
    }

    async fn settle(&self, queue: QueueName, settles: Vec<Settle>) -> Result<Vec<Settled>> {
        self.shared.settle(&queue, &settles).await
    }

    async fn restore(&self, job: Job) -> Result<()> {
        self.shared.restore(&job).await
    }

    async fn peek(&self, peek: Peek) -> Result<JobPage> {
        let is_cursor =
            |text: &String| text.len() == 26 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if !peek.after.iter().all(is_cursor) {
            return Err(StoreError::BadCursor);
        }
        let operation = (self.shared.on(&peek.queue, Family::Jobs, "peek", Passing))
            .arg((wire::state_number(peek.state), peek.after.unwrap_or_default()))
            .arg((peek.max_jobs.min(CHUNK), exact(peek.max_bytes.max(1)), exact(peek.body_limit)));
        let (jobs, next): (Vec<wire::JobReply>, _) = self.shared.run(operation).await?;
        Ok(JobPage { jobs: jobs.into_iter().map(wire::job).collect::<Result<_>>()?, next })
    }

    async fn job(&self, queue: QueueName, id: JobId) -> Result<Option<JobStatus>> {
        let operation = self.shared.on(&queue, Family::Jobs, "job", Passing).arg(id);
        let Some((reply, ahead)) = self.shared.run(operation).await? else { return Ok(None) };
        let (job, state) = wire::job_and_state(reply)?;
        Ok(Some(JobStatus { job, state, ahead }))
    }

    async fn cancel(&self, queue: QueueName, id: JobId) -> Result<bool> {
        self.shared.run(self.shared.on(&queue, Family::Jobs, "cancel", Lasting).arg(id)).await
    }

    async fn retry(&self, queue: QueueName, id: JobId) -> Result<Retried> {
        let operation = self.shared.on(&queue, Family::Jobs, "retry", Lasting).arg(id);
        Ok(match &*self.shared.run::<String>(operation).await? {
            "done" => Retried::Done,
            "not_waiting" => Retried::NotWaiting,
            _ => Retried::Unknown,
        })
    }

    async fn configure(&self, queue: QueueName, change: QueueChange) -> Result<QueueInfo> {
        let mut operation = self.shared.on(&queue, Family::Queues, "configure", Lasting);
        wire::add_change(operation.push(maybe(change.must_exist.map(u8::from))), &change);
        let (queue, changed) = self.shared.run(operation).await?;
        // The notice comes too late for the caller's next request.
        if changed {
            self.shared.signals.outdate_settings();
        }
        self.shared.describe(queue)
    }

    async fn queue(&self, queue: QueueName) -> Result<Option<QueueInfo>> {
        let found: Option<_> =
            self.shared.run(self.shared.on(&queue, Family::Queues, "queue", Passing)).await?;
        found.map(|found| self.shared.describe(found)).transpose()
    }

    async fn queues(&self, after: Option<String>, limit: usize) -> Result<Vec<QueueInfo>> {
        self.shared.queues(after, limit).await
    }

    async fn history(&self, queue: QueueName) -> Result<Vec<Traffic>> {
        let operation = self.shared.on(&queue, Family::Queues, "history", Passing);
        Ok(self.shared.run::<Vec<_>>(operation).await?.into_iter().map(wire::traffic).collect())
    }

    async fn purge(&self, queue: QueueName) -> Result<()> {
        self.shared.run(self.shared.on(&queue, Family::Queues, "purge", Lasting)).await
    }

    async fn delete_queue(&self, queue: QueueName) -> Result<()> {
        let operation = self.shared.on(&queue, Family::Queues, "delete_queue", Lasting);
        self.shared.run(operation).await.inspect(|()| self.shared.signals.outdate_settings())
    }

    async fn sweep(&self, queue: QueueName, sweep: Sweep) -> Result<Swept> {
        let state_and_redrive = match sweep {
            Sweep::Redrive => (wire::state_number(JobState::Dead), true),
            Sweep::Remove(state) => (wire::state_number(state), false),
            Sweep::Forget => (wire::FINISHED, false),
        };
        let operation = self.shared.on(&queue, Family::Queues, "sweep", Lasting);
        let (jobs, left) = self.shared.run(operation.arg(state_and_redrive)).await?;
        Ok(Swept { jobs, left })
    }

    async fn put_schedule(&self, queue: QueueName, schedule: Schedule) -> Result<()> {
        self.shared.put_schedule(&queue, &schedule).await
    }

    /// It waits for replicas, since a schedule that is found unchanged is not put again.
    async fn schedule(&self, queue: QueueName, name: String) -> Result<Option<Schedule>> {
        let operation = self.shared.on(&queue, Family::Schedules, "schedule", Vouching).arg(name);
        Ok(self.shared.run::<Option<_>>(operation).await?.map(wire::schedule))
    }

    async fn schedules(
        &self,
        queue: QueueName,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<Schedule>> {
        let ask = |from, room| {
            self.shared.on(&queue, Family::Schedules, "schedules", Passing).arg((from, room))
        };
        Ok(self.shared.pages(after, limit, ask).await?.into_iter().map(wire::schedule).collect())
    }

    async fn delete_schedule(&self, queue: QueueName, name: String) -> Result<bool> {
        let operation = self.shared.on(&queue, Family::Schedules, "delete_schedule", Lasting);
        self.shared.run(operation.arg(name)).await
    }

    async fn due_schedules(&self, limit: usize) -> Result<DueSchedules> {
        self.shared.due_schedules(limit).await
    }

    async fn fire_schedule(
        &self,
        queue: QueueName,
        seen: Schedule,
        job: NewJob,
        next: Millis,
    ) -> Result<bool> {
        self.shared.fire_schedule(&queue, &seen, &job, next).await
    }

    async fn call(&self, call: NewCall) -> Result<CallState> {
        self.shared.call(call).await
    }

    async fn call_state(&self, key: CallKey, token: TokenDigest) -> Result<Option<CallState>> {
        self.shared.call_state(&key, token).await
    }

    async fn call_status(&self, key: CallKey, token: TokenDigest) -> Result<Option<CallStatus>> {
        self.shared.call_status(&key, token).await
    }

    async fn job_of_call(&self, key: CallKey) -> Result<Option<JobId>> {
        let Some(queue) = key.queue() else { return Ok(None) };
        let operation = self.shared.on(&queue, Family::Jobs, "job_of_call", Passing);
        self.shared.run(operation.arg(key.as_str())).await
    }

    async fn cancel_call(&self, key: CallKey, token: TokenDigest) -> Result<CallCancel> {
        self.shared.cancel_call(&key, token).await
    }

    async fn answer(&self, key: CallKey, secret: TokenDigest, reply: Content) -> Result<Answered> {
        self.shared.answer(&key, secret, &reply).await
    }

    async fn put_replies(&self, replies: Vec<NewReply>) -> Result<Vec<Option<u64>>> {
        self.shared.put_replies(&replies).await
    }

    async fn read_replies(&self, read: ReadReplies) -> Result<Vec<StoredReply>> {
        self.shared.read_replies(&read).await
    }

    async fn mark_delivered(&self, key: String, token: TokenDigest, seqs: Vec<u64>) -> Result<()> {
        self.shared.mark_delivered(&key, token, seqs).await
    }

    async fn delete_replies(&self, key: String, token: TokenDigest) -> Result<bool> {
        self.shared.delete_replies(&key, token).await
    }

    async fn workers(&self, after: Option<String>, limit: usize) -> Result<Vec<Worker>> {
        self.shared.workers(after, limit).await
    }

    async fn worker(&self, name: String) -> Result<Option<Worker>> {
        self.shared.worker(name).await
    }

    async fn register_worker(&self, name: String, queue: QueueName) -> Result<()> {
        let (shared, name) = (&self.shared, wire::marked(&Some(name)));
        let home = shared.part_of(&queue);
        let register = Operation::new(home, Family::Workers, "register_worker", Lasting);
        shared.run::<()>(register.arg((&name, &*queue))).await?;
        let others = shared.parts().filter(|&part| part != home);
        let reset =
            |part| Operation::new(part, Family::Workers, "reset_worker", Passing).arg(&name);
        // A part that is down keeps its counts, which is no reason to turn the worker away.
        shared.run_each::<()>(&shared.link, others.map(reset).collect::<Vec<_>>()).await;
        Ok(())
    }

    async fn unregister_worker(&self, name: String, queue: QueueName) -> Result<()> {
        let part = self.shared.part_of(&queue);
        let operation = Operation::new(part, Family::Workers, "unregister_worker", Lasting);
        self.shared.run(operation.arg((wire::marked(&Some(name)), &*queue))).await
    }

    async fn count_failure(&self, queue: QueueName, worker: Option<String>) -> Result<()> {
        let operation = self.shared.on(&queue, Family::Workers, "count_failure", Passing);
        self.shared.run(operation.arg(wire::marked(&worker))).await
    }

    async fn tally(
        &self,
        queue: QueueName,
        added: Totals,
        workers: Vec<(String, u64, u64)>,
    ) -> Result<()> {
        let mut operation = self.shared.on(&queue, Family::Workers, "tally", Passing);
        wire::add_totals(&mut operation, added);
        for (name, processed, failed) in workers {
            operation.push((wire::marked(&Some(name)), exact(processed), exact(failed)));
        }
        self.shared.run(operation).await
    }

    async fn put_record(&self, kind: &'static str, record: Record, expect: Expect) -> Result<bool> {
        let mut operation = self.shared.on(kind, Family::Records, "put_record", Lasting);
        operation.push(record.name).push(&record.value[..]);
        match &expect {
            Expect::Anything => operation.push(("anything", "")),
            Expect::Absent => operation.push(("absent", "")),
            Expect::Value(value) => operation.push("value").push(&value[..]),
        };
        self.shared.run(operation).await
    }

    async fn record(&self, kind: &'static str, name: String) -> Result<Option<Bytes>> {
        let operation = self.shared.on(kind, Family::Records, "record", Passing).arg(name);
        Ok(self.shared.run::<Option<Vec<u8>>>(operation).await?.map(Bytes::from))
    }

    async fn records(
        &self,
        kind: &'static str,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<Record>> {
        let ask = |from, room| {
            self.shared.on(kind, Family::Records, "records", Passing).arg((from, room))
        };
        let page: Vec<(String, Vec<u8>)> = self.shared.pages(after, limit, ask).await?;
        Ok(page.into_iter().map(|(name, value)| Record { name, value: value.into() }).collect())
    }

    async fn delete_record(&self, kind: &'static str, name: String) -> Result<bool> {
        self.shared
            .run(self.shared.on(kind, Family::Records, "delete_record", Lasting).arg(name))
            .await
    }

    async fn summary(&self) -> Result<Summary> {
        self.shared.summary().await
    }

    async fn tick(&self) -> Result<()> {
        self.shared.tick().await;
        Ok(())
    }

    /// Whatever this process still holds comes back when its session runs out.
    async fn close(&self) {
        self.shared.closed.cancel();
    }
}
