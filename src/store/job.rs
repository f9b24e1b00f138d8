//! Jobs, and the requests that move them from state to state.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;

use super::{CallKey, Millis, QueueName};

/// Unique across all queues, rising within each, and never reused.
pub type JobId = u64;

pub type Attributes = BTreeMap<String, String>;

pub const DEFAULT_PRIORITY: u32 = 512;

/// How long the id of a finished job is remembered, where that was asked for.
pub const REMEMBER_FINISHED: Duration = Duration::from_secs(7 * 24 * 3600);

/// Opaque bytes, with the media type that their sender gave them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Content {
    pub content_type: Option<String>,
    pub body: Bytes,
}

#[derive(Clone, Debug)]
pub struct NewJob {
    pub queue: QueueName,
    pub content: Content,
    pub priority: u32,
    /// `None` takes the queue's delay.
    pub start: Option<Start>,
    /// Where the job joins the line if it has a start time to wait for, or one already past.
    pub when_due: Place,
    /// Counted from the push. The queue's retention applies if it is shorter.
    pub ttl: Option<Duration>,
    pub label: Option<String>,
    /// Held until the job is removed or dead.
    pub unique: Option<String>,
    pub attributes: Attributes,
    /// Remember the id after the job is acked or expires; see [`JobRef::Id`].
    pub remember: bool,
}

impl NewJob {
    pub fn new(queue: QueueName, body: impl Into<Bytes>) -> Self {
        Self {
            queue,
            content: Content { content_type: None, body: body.into() },
            priority: DEFAULT_PRIORITY,
            start: None,
            when_due: Place::Back,
            ttl: None,
            label: None,
            unique: None,
            attributes: Attributes::new(),
            remember: false,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Start {
    After(Duration),
    At(Millis),
}

/// An end of the line of ready jobs that have one priority.
///
/// Jobs that fall due at the front stay in the order of their due times. A job that is nacked to
/// the front with no delay goes ahead of them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Front,
    Back,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pushed {
    pub id: JobId,
    /// False if the unique key was in use: `id` is then the job that holds it.
    pub created: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobState {
    Ready,
    Delayed,
    Leased,
    Dead,
}

#[derive(Clone, Debug)]
pub struct Job {
    pub id: JobId,
    /// Counts from 1 in each queue.
    pub seq: u64,
    pub queue: QueueName,
    pub content: Content,
    /// The length of the whole body, which a peek may have cut.
    pub size: u64,
    pub priority: u32,
    pub label: Option<String>,
    pub unique: Option<String>,
    pub attributes: Attributes,
    /// Deliveries so far, the current one included.
    pub attempts: u32,
    /// Nacks that were marked as deferrals.
    pub deferrals: u32,
    pub created: Millis,
    pub expires: Option<Millis>,
    /// When a delayed job becomes ready, or a timed lease ends.
    pub due: Option<Millis>,
    /// Set by a take that leaves the job in the store.
    pub lease: Option<Lease>,
    /// The holder, if it named itself.
    pub worker: Option<String>,
    /// Why the last attempt failed.
    pub reason: Option<String>,
    pub reply_to: Option<ReplyTo>,
    pub(super) origin: Origin,
}

/// What a store needs in order to put a removed job back where it was.
#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    pub generation: i64,
    pub position: i64,
    pub remember: bool,
}

/// The key and token that answer a call through `/rep`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplyTo {
    pub key: CallKey,
    pub secret: String,
}

/// Names one delivery of one job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lease {
    pub job: JobId,
    pub(super) nonce: u64,
}

impl fmt::Display for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:012x}", self.job, self.nonce)
    }
}

impl FromStr for Lease {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (job, nonce) = text.split_once('-').ok_or(())?;
        let nonce = u64::from_str_radix(nonce, 16).map_err(drop)?;
        Ok(Self { job: job.parse().map_err(drop)?, nonce })
    }
}

/// What a take does with the jobs that it hands out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// A lease of this length, or of the queue's. It survives a restart.
    Timed(Option<Duration>),
    /// A lease with no deadline, which ends with the process that took it.
    Connection,
    /// Acks the job in the same step.
    Remove,
}

#[derive(Clone, Debug)]
pub struct Take {
    pub queues: Vec<QueueName>,
    pub hold: Hold,
    pub max_jobs: usize,
    /// No job is added once the bodies have reached this size.
    pub max_bytes: usize,
    /// Only jobs with this label. `None` takes any job.
    pub label: Option<String>,
    pub worker: Option<String>,
    /// Where a job goes when its lease runs out. `Front` is the place that it had.
    pub on_expiry: Place,
    /// Whether a failure of this delivery can make the job dead.
    pub limit_attempts: bool,
    pub create_queues: bool,
    pub ignore_pause: bool,
}

impl Take {
    /// A take of one job.
    pub fn new(queues: Vec<QueueName>, hold: Hold) -> Self {
        Self {
            queues,
            hold,
            max_jobs: 1,
            max_bytes: 16 << 20,
            label: None,
            worker: None,
            on_expiry: Place::Front,
            limit_attempts: true,
            create_queues: true,
            ignore_pause: false,
        }
    }
}

#[derive(Debug, Default)]
pub struct Taken {
    pub jobs: Vec<Job>,
    /// The store stopped at more overdue work than one step may do. Taking again gets further.
    pub unfinished: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum JobRef {
    /// The job, if this is its current lease.
    Lease(Lease),
    /// The job in whatever state. An ack by id is remembered for [`REMEMBER_FINISHED`], and
    /// settling a remembered id is `Done` and changes nothing.
    Id(JobId),
}

#[derive(Clone, Debug)]
pub struct Settle {
    pub job: JobRef,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// Removes the job. If it is a call, the content is stored as the reply.
    Ack(Content),
    /// Requeues the job, or makes it dead if it has used up its attempts.
    Nack(Nack),
    /// Makes a timed lease end this long from now; `None` is the queue's lease.
    Extend(Option<Duration>),
    /// The holder has gone: a failed attempt, after which the job has its old place.
    Abandon,
    /// The job never reached its taker: it has its old place, and the attempt does not count.
    Undo,
}

#[derive(Clone, Debug)]
pub struct Nack {
    pub to: Place,
    pub delay: Duration,
    pub reason: Option<String>,
    /// Raises [`Job::deferrals`].
    pub deferral: bool,
}

impl Nack {
    pub fn to(to: Place) -> Self {
        Self { to, delay: Duration::ZERO, reason: None, deferral: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settled {
    Done,
    /// The queue has no such job, or the lease is not the job's current one.
    NotHeld,
    /// The reply to a call does not fit under the size cap. The lease goes on.
    NoRoomForReply,
}

#[derive(Clone, Debug)]
pub struct Peek {
    pub queue: QueueName,
    pub state: JobState,
    /// The `next` of the page before.
    pub after: Option<String>,
    pub max_jobs: usize,
    /// No job is added once the bodies have reached this size.
    pub max_bytes: usize,
    /// Longer bodies are cut to this length.
    pub body_limit: usize,
}

impl Peek {
    /// The first page, with whole bodies.
    pub fn new(queue: QueueName, state: JobState) -> Self {
        let (max_jobs, max_bytes) = (super::CHUNK, 16 << 20);
        Self { queue, state, after: None, max_jobs, max_bytes, body_limit: usize::MAX }
    }
}

#[derive(Debug, Default)]
pub struct JobPage {
    pub jobs: Vec<Job>,
    pub next: Option<String>,
}

/// A change to all the jobs of a queue that are in one state.
#[derive(Clone, Copy, Debug)]
pub enum Sweep {
    /// Dead jobs join the back of the line, with no attempts used.
    Redrive,
    Remove(JobState),
    /// Drops the remembered ids of finished jobs.
    Forget,
}
