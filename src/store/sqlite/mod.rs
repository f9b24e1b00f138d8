//! The store in one SQLite file, or in memory.

#[cfg(test)]
mod bounds_tests;
mod calls;
mod export;
mod file;
mod filing;
mod gathering;
mod groups;
mod ledger;
mod limits;
mod moves;
mod one_job;
mod peek;
mod push;
mod queues;
mod records;
mod replies;
mod row;
mod schedules;
mod settle;
mod shuttle;
mod streams;
mod take;
#[cfg(test)]
mod tests;
mod timers;
mod tray;
#[cfg(test)]
mod tray_tests;
mod tx;
mod work;
mod workers;
mod writer;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

pub use self::export::Export;
pub use self::file::{OpenError, backup};
use self::shuttle::Shuttle;
use self::tx::Tx;
use self::writer::{Needs, Turn, Writer};
use super::*;

pub struct SqliteStore {
    shuttle: Shuttle,
    signals: Arc<Signals>,
}

impl SqliteStore {
    /// Opens the file at `path`, or leaves it to be created at first need. `None` is a store in
    /// memory. Once the data take up `max_bytes`, nothing new is accepted. Needs a runtime.
    pub fn open(
        path: Option<&Path>,
        max_bytes: Option<u64>,
        options: StoreOptions,
    ) -> Result<Self, OpenError> {
        let signals = Arc::new(Signals::default());
        let writer = Writer::new(path, max_bytes, options, signals.clone())?;
        let unstarted = |error| file::Problem::Io(error).at(path.unwrap_or(Path::new("memory")));
        Ok(Self { shuttle: Shuttle::start(writer, signals.clone()).map_err(unstarted)?, signals })
    }

    /// Runs an operation that only looks, and so goes on while writes fail.
    fn read<T: Send + 'static>(
        &self,
        body: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> {
        self.shuttle.submit(Needs { write: false, ..Needs::CHANGE }, body)
    }

    /// Runs an operation that leaves an empty store empty.
    fn run<T: Send + 'static>(
        &self,
        body: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> {
        self.shuttle.submit(Needs::CHANGE, body)
    }

    /// Runs an operation for which the file must exist.
    fn add<T: Send + 'static>(
        &self,
        body: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> {
        self.shuttle.submit(Needs { file: true, ..Needs::CHANGE }, body)
    }
}

#[async_trait]
impl Store for SqliteStore {
    fn signals(&self) -> &Signals {
        &self.signals
    }

    async fn push(&self, jobs: Vec<NewJob>) -> Result<Vec<Pushed>> {
        self.add(move |tx| tx.push(&jobs)).await
    }

    async fn take(&self, take: Take) -> Result<Taken> {
        // A lease that a power cut undoes only brings the job back sooner.
        let sync = matches!(take.hold, Hold::Remove);
        let file = take.create_queues || take.worker.is_some();
        let turn = if take.may_overtake && !sync {
            Turn::FirstIfReady(take.queues.clone())
        } else {
            Turn::Last
        };
        let needs = Needs { file, sync, turn, ..Needs::CHANGE };
        self.shuttle.submit(needs, move |tx| tx.take(&take)).await
    }

    async fn settle(&self, queue: QueueName, settles: Vec<Settle>) -> Result<Vec<Settled>> {
        let needs = Needs { weight: settles.len().max(1), ..Needs::CHANGE };
        self.shuttle.submit(needs, move |tx| tx.settle(&queue, &settles)).await
    }

    async fn restore(&self, job: Job) -> Result<()> {
        self.run(move |tx| tx.restore(&job)).await
    }

    async fn peek(&self, peek: Peek) -> Result<JobPage> {
        self.read(move |tx| tx.peek(&peek)).await
    }

    async fn job(&self, queue: QueueName, id: JobId) -> Result<Option<JobStatus>> {
        self.read(move |tx| tx.job(&queue, id)).await
    }

    async fn cancel(&self, queue: QueueName, id: JobId) -> Result<bool> {
        self.run(move |tx| tx.cancel(&queue, id)).await
    }

    async fn retry(&self, queue: QueueName, id: JobId) -> Result<Retried> {
        self.run(move |tx| tx.retry(&queue, id)).await
    }

    async fn configure(&self, queue: QueueName, change: QueueChange) -> Result<QueueInfo> {
        let needs = Needs { file: change.must_exist != Some(true), ..Needs::CHANGE };
        self.shuttle.submit(needs, move |tx| tx.configure(&queue, &change)).await
    }

    async fn queue(&self, queue: QueueName) -> Result<Option<QueueInfo>> {
        self.read(move |tx| tx.queue(&queue)).await
    }

    async fn queues(&self, after: Option<String>, limit: usize) -> Result<Vec<QueueInfo>> {
        self.read(move |tx| tx.queues(after.as_deref().unwrap_or(""), limit)).await
    }

    async fn history(&self, queue: QueueName) -> Result<Vec<Traffic>> {
        self.read(move |tx| Ok(tx.ledger.history(&queue, tx.now, HISTORY_SECONDS))).await
    }

    async fn purge(&self, queue: QueueName) -> Result<()> {
        self.run(move |tx| tx.purge(&queue)).await
    }

    async fn delete_queue(&self, queue: QueueName) -> Result<()> {
        self.run(move |tx| tx.delete_queue(&queue)).await
    }

    async fn sweep(&self, queue: QueueName, sweep: Sweep) -> Result<Swept> {
        self.run(move |tx| tx.sweep(&queue, sweep)).await
    }

    async fn put_schedule(&self, queue: QueueName, schedule: Schedule) -> Result<()> {
        self.add(move |tx| tx.put_schedule(&queue, &schedule)).await
    }

    async fn schedule(&self, queue: QueueName, name: String) -> Result<Option<Schedule>> {
        self.read(move |tx| tx.schedule(&queue, &name)).await
    }

    async fn schedules(
        &self,
        queue: QueueName,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<Schedule>> {
        self.read(move |tx| tx.schedules(&queue, after.as_deref(), limit)).await
    }

    async fn delete_schedule(&self, queue: QueueName, name: String) -> Result<bool> {
        self.run(move |tx| tx.delete_schedule(&queue, &name)).await
    }

    async fn due_schedules(&self, limit: usize) -> Result<DueSchedules> {
        self.read(move |tx| tx.due_schedules(limit)).await
    }

    async fn fire_schedule(
        &self,
        queue: QueueName,
        seen: Schedule,
        job: NewJob,
        next: Millis,
    ) -> Result<bool> {
        self.run(move |tx| tx.fire_schedule(&queue, &seen, &job, next)).await
    }

    async fn call(&self, call: NewCall) -> Result<CallState> {
        // A taker that is woken now gets its take into the same commit, and saves the caller one.
        self.signals.ready(&call.job.queue, &call.job.label, 1);
        let needs = Needs { file: true, is_call: true, ..Needs::CHANGE };
        self.shuttle.submit(needs, move |tx| tx.call(&call)).await
    }

    async fn call_state(&self, key: CallKey, token: TokenDigest) -> Result<Option<CallState>> {
        self.read(move |tx| tx.call_state(&key, token)).await
    }

    async fn call_status(&self, key: CallKey, token: TokenDigest) -> Result<Option<CallStatus>> {
        self.read(move |tx| tx.call_status(&key, token)).await
    }

    async fn job_of_call(&self, key: CallKey) -> Result<Option<JobId>> {
        self.read(move |tx| tx.job_of_call(&key)).await
    }

    async fn cancel_call(&self, key: CallKey, token: TokenDigest) -> Result<CallCancel> {
        self.run(move |tx| tx.cancel_call(&key, token)).await
    }

    async fn answer(&self, key: CallKey, secret: TokenDigest, reply: Content) -> Result<Answered> {
        self.run(move |tx| tx.answer(&key, secret, &reply)).await
    }

    async fn put_replies(&self, replies: Vec<NewReply>) -> Result<Vec<Option<u64>>> {
        self.add(move |tx| tx.put_replies(&replies)).await
    }

    async fn read_replies(&self, read: ReadReplies) -> Result<Vec<StoredReply>> {
        self.read(move |tx| tx.read_replies(&read)).await
    }

    async fn mark_delivered(&self, key: String, token: TokenDigest, seqs: Vec<u64>) -> Result<()> {
        self.run(move |tx| tx.mark_delivered(&key, token, &seqs)).await
    }

    async fn delete_replies(&self, key: String, token: TokenDigest) -> Result<bool> {
        self.run(move |tx| tx.delete_replies(&key, token)).await
    }

    async fn workers(&self, after: Option<String>, limit: usize) -> Result<Vec<Worker>> {
        self.read(move |tx| tx.workers(after.as_deref(), limit)).await
    }

    async fn worker(&self, name: String) -> Result<Option<Worker>> {
        self.read(move |tx| tx.worker(&name)).await
    }

    async fn register_worker(&self, name: String, queue: QueueName) -> Result<()> {
        self.add(move |tx| tx.register_worker(&name, &queue)).await
    }

    async fn unregister_worker(&self, name: String, queue: QueueName) -> Result<()> {
        self.run(move |tx| tx.unregister_worker(&name, &queue)).await
    }

    async fn count_failure(&self, queue: QueueName, worker: Option<String>) -> Result<()> {
        self.add(move |tx| tx.count_failure(&queue, worker.as_deref())).await
    }

    async fn tally(
        &self,
        queue: QueueName,
        added: Totals,
        workers: Vec<(String, u64, u64)>,
    ) -> Result<()> {
        let needs = Needs { sync: false, ..Needs::CHANGE };
        self.shuttle.submit(needs, move |tx| tx.tally(&queue, added, &workers)).await
    }

    async fn put_record(&self, kind: &'static str, record: Record, expect: Expect) -> Result<bool> {
        self.add(move |tx| tx.put_record(kind, &record, &expect)).await
    }

    async fn record(&self, kind: &'static str, name: String) -> Result<Option<Bytes>> {
        self.read(move |tx| tx.record(kind, &name)).await
    }

    async fn records(
        &self,
        kind: &'static str,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<Record>> {
        self.read(move |tx| tx.records(kind, after.as_deref(), limit)).await
    }

    async fn delete_record(&self, kind: &'static str, name: String) -> Result<bool> {
        self.run(move |tx| tx.delete_record(kind, &name)).await
    }

    async fn summary(&self) -> Result<Summary> {
        self.read(|tx| Ok(tx.summary())).await
    }

    async fn tick(&self) -> Result<()> {
        self.run(|tx| tx.tick()).await
    }

    async fn close(&self) {
        self.shuttle.close().await;
    }
}
