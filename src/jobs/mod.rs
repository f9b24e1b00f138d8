//! The queue engine: what has to wait, repeat or clean up around the store's single operations.

mod calls;
mod delivery;
mod figures;
pub mod headers;
pub mod live;
mod moving;
mod packing;
mod presence;
mod records;
pub mod schedules;
mod stored;
mod taking;
#[cfg(test)]
mod tests;
pub mod topics;
pub mod webhooks;
pub mod worker;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::calls::is_answer_key;
pub use self::delivery::Delivery;
pub use self::records::Recorded;
use crate::config::queues::StoreSettings;
use crate::redis::Link;
use crate::store::redis::RedisStore;
use crate::store::sqlite::{OpenError, SqliteStore};
use crate::store::{
    Action, JobRef, NewJob, Pushed, QueueName, Result, Settle, Settled, Store, StoreError,
    StoreOptions, Sweep,
};

/// The pause before the engine repeats work of its own that the store could not do.
const RETRY: Duration = Duration::from_secs(1);

/// A cheap handle. Operations that need no more than the store are called on [`Queues::store`].
#[derive(Clone)]
pub struct Queues(Arc<Shared>);

struct Shared {
    store: Arc<dyn Store>,
    /// Tasks that give back the jobs of takers who have left.
    returns: TaskTracker,
    stopping: CancellationToken,
    closing: CancellationToken,
    live: live::Live,
    reply_times: figures::Timings,
    waits: figures::Timings,
    present: presence::Present,
}

impl Queues {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self(Arc::new(Shared {
            store,
            returns: TaskTracker::new(),
            stopping: Default::default(),
            closing: Default::default(),
            live: Default::default(),
            reply_times: Default::default(),
            waits: Default::default(),
            present: Default::default(),
        }))
    }

    /// Opens the store in Redis, or else the one that `settings` name.
    pub fn open(settings: &StoreSettings, redis: Option<&Link>) -> Result<Self, OpenError> {
        let options = StoreOptions {
            reply_ttl: settings.replay_ttl,
            reply_max_bytes: settings.replay_max_bytes as u64,
            max_queues: settings.max_queues.get(),
            clock: None,
        };
        if let Some(link) = redis {
            return Ok(Self::new(Arc::new(RedisStore::open(link, options))));
        }
        let max_bytes = settings.max_bytes().map(|bytes| bytes as u64);
        Ok(Self::new(Arc::new(SqliteStore::open(settings.data.file(), max_bytes, options)?)))
    }

    pub fn store(&self) -> &dyn Store {
        &*self.0.store
    }

    /// Keeps the store's timers until `stop`. With nothing due it sleeps.
    pub async fn run(self, stop: CancellationToken) {
        let timers = async {
            loop {
                match self.store().tick().await {
                    Ok(()) => self.store().signals().timer_due().await,
                    Err(_) => tokio::time::sleep(RETRY).await,
                }
            }
        };
        stop.run_until_cancelled(async {
            tokio::join!(timers, self.keep_live_time(), self.keep_workers_seen())
        })
        .await;
    }

    fn is_stopping(&self) -> bool {
        self.0.stopping.is_cancelled()
    }

    /// From now on, a job whose holder goes has spent no attempt: it is we who send holders away.
    pub fn begin_shutdown(&self) {
        self.0.stopping.cancel();
    }

    /// At shutdown: resolves once the jobs of dropped deliveries are back in the store.
    pub async fn given_back(&self) {
        self.tally().await;
        self.0.closing.cancel();
        self.0.returns.close();
        self.0.returns.wait().await;
    }

    pub fn push(&self, job: NewJob) -> impl Future<Output = Result<Pushed>> {
        self.store().push(vec![job]).map(|pushed| only(pushed?))
    }

    pub async fn settle(&self, queue: QueueName, job: JobRef, action: Action) -> Result<Settled> {
        only(self.store().settle(queue, vec![Settle { job, action }]).await?)
    }

    /// Settles jobs that may each be in any of `queues`, as after a take from them all.
    pub async fn settle_among(
        &self,
        queues: Vec<QueueName>,
        settles: Vec<Settle>,
    ) -> Result<Vec<Settled>> {
        let is_live =
            |it: &Settle| matches!(it.job, JobRef::Lease(lease) if live::is_live(lease.job));
        if let [queue] = &queues[..]
            && !settles.is_empty()
            && !settles.iter().any(is_live)
        {
            return self.store().settle(queue.clone(), settles).await;
        }
        let mut results = vec![Settled::NotHeld; settles.len()];
        let mut open = Vec::with_capacity(settles.len());
        for (place, settle) in settles.into_iter().enumerate() {
            match settle.job {
                JobRef::Lease(lease) if live::is_live(lease.job) => {
                    if self.is_live_in(lease.job, &queues) {
                        results[place] = self.settle_live(lease, settle.action, Instant::now());
                    }
                }
                _ => open.push((place, settle)),
            }
        }
        for queue in queues {
            if open.is_empty() {
                break;
            }
            // Ids are unique across queues, so only one queue can know each job.
            let settles = open.iter().map(|(_, settle)| settle.clone()).collect();
            let mut found = self.store().settle(queue, settles).await?.into_iter();
            open.retain(|(place, _)| {
                results[*place] = found.next().unwrap_or(Settled::NotHeld);
                results[*place] == Settled::NotHeld
            });
        }
        Ok(results)
    }

    /// Applies `sweep` chunk by chunk, so that other work goes on in between. It ends even if
    /// jobs keep entering the state.
    pub async fn sweep(&self, queue: QueueName, sweep: Sweep) -> Result<()> {
        let mut owed = self.store().sweep(queue.clone(), sweep).await?.left;
        while owed > 0 {
            let swept = self.store().sweep(queue.clone(), sweep).await?;
            owed = owed.saturating_sub(swept.jobs.max(1)).min(swept.left);
        }
        Ok(())
    }
}

fn only<T>(mut results: Vec<T>) -> Result<T> {
    results.pop().ok_or_else(|| StoreError::Unavailable("it gave no result".into()))
}

/// Waits for `event`, and returns false if `deadline` came first.
async fn before(deadline: Option<Instant>, event: impl Future<Output = ()>) -> bool {
    match deadline {
        Some(deadline) if deadline <= Instant::now() => false,
        Some(deadline) => tokio::time::timeout_at(deadline, event).await.is_ok(),
        None => {
            event.await;
            true
        }
    }
}
