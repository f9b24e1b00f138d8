//! The requests that move jobs from state to state or look at them, and their results.

use std::time::Duration;

use super::{Content, Job, JobId, JobState, Lease, Place, QueueName};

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
    /// Takes from a paused queue, and one that is at its concurrency or its rate. Groups apply.
    pub ignore_pause: bool,
    /// Its taker has no settlement under way, so it may run before operations that came earlier.
    pub may_overtake: bool,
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
            may_overtake: false,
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
    /// The job in whatever state. An ack by id is remembered for [`super::REMEMBER_FINISHED`], and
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
    /// The holder has gone, and the job has its old place. If this `counts`, it is a failed
    /// attempt. If not, the job gets the reason and the time of a failure but keeps the attempt:
    /// it cannot die, and neither the totals nor the worker count a failure.
    Abandon { counts: bool },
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
    /// Makes a leased job dead whatever attempts it has left, provided that this `counts`.
    pub is_final: bool,
    /// If false, the delivery was no attempt and no failure: the job cannot die of it, and keeps
    /// the reason that it had unless this gives one.
    pub counts: bool,
    /// Replaces `delay` with [`QueueSettings::backoff_after`](super::QueueSettings::backoff_after)
    /// the job's attempts, this delivery included.
    pub backoff: bool,
}

impl Nack {
    pub fn to(to: Place) -> Self {
        Self {
            to,
            delay: Duration::ZERO,
            reason: None,
            deferral: false,
            is_final: false,
            counts: true,
            backoff: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settled {
    Done,
    /// The queue has no such job, or the lease is not the job's current one.
    NotHeld,
    /// The job was cancelled under this lease, at most [`super::REMEMBER_CANCELLED`] ago.
    Cancelled,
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

/// One step of a [`Sweep`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Swept {
    /// How many jobs it reached: at least one, if there was any.
    pub jobs: u64,
    /// How many are still in that state.
    pub left: u64,
}

/// Where a job stands.
#[derive(Clone, Debug)]
pub struct JobStatus {
    /// As a peek shows it: with no lease and no `reply_to`.
    pub job: Job,
    pub state: JobState,
    /// For a ready job, the ready jobs before it in its group, counted up to [`MAX_AHEAD`].
    pub ahead: Option<u32>,
}

pub const MAX_AHEAD: u32 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retried {
    Done,
    /// The queue has no such job.
    Unknown,
    /// It is ready or leased.
    NotWaiting,
}
