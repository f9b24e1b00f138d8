//! Live calls: from memory to a websocket worker of this node, with no write.
//!
//! Whatever needs a rule of the store (a pause, a label, a group, a limit, a worker elsewhere) is handed to
//! the store as an ordinary call, which is cancelled if its caller leaves.

mod endings;
mod hub;
mod seat;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep};

use self::hub::{FIRST_ID, Fate, Hub, PATIENCE, has_a_rule};
pub use self::seat::Seat;
use super::Queues;
use crate::config::node::NodeId;
use crate::metrics::Sample;
use crate::store::{
    Action, Answered, CallKey, CallOutcome, CallTicket, Content, Job, JobId, Lease, NewJob,
    QueueName, QueueSettings, Result, Settled, Start, system_now,
};

/// How often the store hears of what live calls have done, unless somebody asks sooner.
const TALLY_INTERVAL: Duration = Duration::from_millis(500);
/// How long a call that went through the store outlives its wait if its node dies.
const ORPHAN_GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Live {
    hub: Mutex<Hub>,
    /// Rung when the hub, having had no call, gets one.
    stirred: Notify,
    /// Held while tallies are on their way, so that a reader sees all that came before it.
    tallying: tokio::sync::Mutex<()>,
    made: AtomicU64,
    stored: AtomicU64,
}

/// This node's live calls: all so far, those that went through the store, and those in memory.
pub struct LiveCounts {
    pub made: u64,
    pub stored: u64,
    pub open: usize,
}

pub fn is_live(id: JobId) -> bool {
    id >= FIRST_ID
}

/// The key that answers a live call on `node`. Its token is a lease of the call.
pub fn answer_key(node: NodeId) -> String {
    format!("{}live.{node}", CallKey::PREFIX)
}

/// The node of an [`answer_key`].
pub fn node_of(key: &str) -> Option<NodeId> {
    key.strip_prefix(CallKey::PREFIX)?.strip_prefix("live.")?.parse().ok()
}

/// A call in the hub. Dropping it withdraws the call.
struct InHub {
    queues: Queues,
    id: Option<JobId>,
}

impl Drop for InHub {
    fn drop(&mut self) {
        self.id.into_iter().for_each(|id| self.queues.hub().withdraw(id));
    }
}

/// A live call in the store. Dropping it cancels the call, or drops its reply.
struct InStore {
    queues: Queues,
    ticket: CallTicket,
}

impl Drop for InStore {
    fn drop(&mut self) {
        let (queues, key, token) =
            (self.queues.clone(), self.ticket.key.clone(), self.ticket.token);
        // If these fail, the job and its reply expire.
        self.queues.in_background(async move {
            drop(queues.store().cancel_call(key.clone(), token).await);
            drop(queues.store().delete_replies(key.as_str().to_owned(), token).await);
        });
    }
}

impl Queues {
    fn hub(&self) -> MutexGuard<'_, Hub> {
        let mut hub = self.0.live.hub.lock();
        hub.epoch = self.store().signals().settings_epoch();
        hub
    }

    /// Begins the call. Drop the future to cancel it, as is due at `deadline`: it keeps no time
    /// itself, and holds no job, so that many are cheap. `None` is a call that ran out of time.
    pub fn call_live(
        &self,
        job: NewJob,
        now: Instant,
        deadline: Instant,
    ) -> impl Future<Output = Result<Option<CallOutcome>>> + use<> {
        self.0.live.made.fetch_add(1, Relaxed);
        let (queue, mut offer) = (job.queue.clone(), self.offer(job, None, now));
        let mut call = InHub { queues: self.clone(), id: offer.id() };
        async move {
            let outcome = loop {
                offer = match offer {
                    Offer::Unread(job) => Box::pin(call.queues.offer_anew(*job)).await?,
                    Offer::Taken(_, fate, own) => match fate.await {
                        Ok(Fate::Ended(outcome)) => break Some(outcome),
                        Ok(Fate::Stored(job, delay)) => {
                            Offer::Refused(Box::new(own.renew(&job, delay)))
                        }
                        Err(_) => break None,
                    },
                    Offer::Refused(job) => {
                        break Box::pin(call.queues.call_through_store(*job, deadline)).await?;
                    }
                };
                call.id = offer.id();
            };
            call.id = None;
            if let Some(CallOutcome::Reply(_)) = outcome {
                call.queues.time_reply(&queue, now.elapsed());
            }
            Ok(outcome)
        }
    }

    async fn offer_anew(&self, job: NewJob) -> Result<Offer> {
        let epoch = self.store().signals().settings_epoch();
        let settings = self.store().queue(job.queue.clone()).await?.map(|queue| queue.settings);
        let Some(settings) = settings else { return Ok(Offer::Refused(Box::new(job))) };
        Ok(match self.offer(job, Some((epoch, settings)), Instant::now()) {
            // They have changed again.
            Offer::Unread(job) => Offer::Refused(job),
            offer => offer,
        })
    }

    /// `read` is the queue's settings, if they have just been read.
    fn offer(&self, job: NewJob, read: Option<(u64, QueueSettings)>, now: Instant) -> Offer {
        let mut hub = self.hub();
        let epoch = hub.epoch;
        let line = hub.lines.get_mut(&job.queue).filter(|line| !line.seats.is_empty());
        let Some(line) = line.filter(|_| job.label.is_none() && job.group.is_none()) else {
            return Offer::Refused(Box::new(job));
        };
        if read.is_some() {
            line.settings = read;
        }
        let Some(&settings) = line.settings(epoch) else { return Offer::Unread(Box::new(job)) };
        if has_a_rule(&settings) {
            return Offer::Refused(Box::new(job));
        }
        let own = Own { max_attempts: job.max_attempts, timeout: job.timeout, ttl: job.ttl };
        let max_attempts = job.max_attempts.or(Some(settings.max_attempts));
        let job = NewJob { max_attempts, timeout: job.timeout.or(Some(settings.timeout)), ..job };
        let (id, (caller, fate)) = (hub.new_id(), oneshot::channel());
        if hub.calls.is_empty() {
            self.0.live.stirred.notify_one();
        }
        hub.submit(Arc::new(Job::unstored(id, job, system_now())), caller, now);
        Offer::Taken(id, fate, own)
    }

    async fn call_through_store(
        &self,
        job: NewJob,
        deadline: Instant,
    ) -> Result<Option<CallOutcome>> {
        self.0.live.stored.fetch_add(1, Relaxed);
        let ticket = CallTicket::fresh(&job.queue, &rand::random::<[u8; 16]>());
        let call = InStore { queues: self.clone(), ticket };
        let life = deadline.saturating_duration_since(Instant::now()) + ORPHAN_GRACE;
        let job = NewJob { ttl: Some(job.ttl.map_or(life, |ttl| ttl.min(life))), ..job };
        self.begin_call(&call.ticket, job).await?.outcome(deadline).await
    }

    pub(super) fn is_live_in(&self, id: JobId, queues: &[QueueName]) -> bool {
        self.hub().calls.get(&id).is_some_and(|call| queues.contains(&call.job.queue))
    }

    /// Settling by HTTP leaves the slot to the worker's socket, as it does for a stored job.
    pub(super) fn settle_live(&self, lease: Lease, action: Action, now: Instant) -> Settled {
        self.hub().settle(lease, action, now)
    }

    /// Answers a call of this node by the token of its [`answer_key`].
    pub fn answer_live(&self, token: &[u8], reply: Content) -> Answered {
        let lease = str::from_utf8(token).ok().and_then(|token| token.parse().ok());
        lease.map_or(Answered::InvalidToken, |lease| self.hub().answer(lease, reply))
    }

    /// Brings the store's totals up to date with this node's live calls.
    pub async fn tally(&self) {
        let _turn = self.0.live.tallying.lock().await;
        let tallies = self.hub().tallies();
        let each =
            tallies.into_iter().map(|(queue, totals, by)| self.store().tally(queue, totals, by));
        // They are only figures, and a store that fails says so itself.
        futures_util::future::join_all(each).await;
    }

    /// Keeps the hub's time. With no call, it sleeps.
    pub(super) async fn keep_live_time(&self) {
        let mut tallied = Instant::now();
        loop {
            self.0.live.stirred.notified().await;
            loop {
                sleep(PATIENCE / 4).await;
                let (now, is_idle) = (Instant::now(), self.hub().calls.is_empty());
                self.hub().tick(now);
                if now >= tallied + TALLY_INTERVAL {
                    let queues = self.clone();
                    self.in_background(async move { queues.tally().await });
                    tallied = now;
                    if is_idle {
                        break;
                    }
                }
            }
        }
    }

    pub fn live_counts(&self) -> LiveCounts {
        let (live, open) = (&self.0.live, self.hub().calls.len());
        LiveCounts { made: live.made.load(Relaxed), stored: live.stored.load(Relaxed), open }
    }

    pub(super) fn live_samples(&self) -> [Sample; 3] {
        let LiveCounts { made, stored, open } = self.live_counts();
        const STORED: &str = "Live calls that went through the store";
        [
            Sample::counter("calls.live", "Live calls made", made),
            Sample::counter("calls.live_stored", STORED, stored),
            Sample::gauge("calls.live_open", "Live calls in memory", open as f64),
        ]
    }
}

enum Offer {
    Taken(JobId, oneshot::Receiver<Fate>, Own),
    /// The queue's settings must be read first.
    Unread(Box<NewJob>),
    Refused(Box<NewJob>),
}

impl Offer {
    fn id(&self) -> Option<JobId> {
        if let Self::Taken(id, ..) = self { Some(*id) } else { None }
    }
}

/// What the caller asked for, as opposed to what the queue's settings made of it.
struct Own {
    max_attempts: Option<u32>,
    timeout: Option<Duration>,
    ttl: Option<Duration>,
}

impl Own {
    fn renew(self, job: &Job, delay: Duration) -> NewJob {
        let Self { max_attempts, timeout, ttl } = self;
        let (start, attempts) = (Some(Start::After(delay)), job.attempts);
        NewJob { max_attempts, timeout, ttl, start, attempts, ..job.copy_to(job.queue.clone()) }
    }
}
