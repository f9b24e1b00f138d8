//! Jobs, as they are pushed and as they are handed out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::time::after;
use super::{CallKey, Lease, Millis, QueueName};

/// Unique across all queues, rising within each, and never reused.
pub type JobId = u64;

pub type Attributes = BTreeMap<String, String>;

/// The bytes of the names and the values.
pub fn attribute_bytes(attributes: &Attributes) -> usize {
    attributes.iter().map(|(name, value)| name.len() + value.len()).sum()
}

pub const DEFAULT_PRIORITY: u32 = 512;

/// How long the id of a finished job is remembered, where that was asked for.
pub const REMEMBER_FINISHED: Duration = Duration::from_secs(7 * 24 * 3600);

/// How long the lease of a cancelled job is told from one that is merely stale.
pub const REMEMBER_CANCELLED: Duration = Duration::from_secs(24 * 3600);

/// Opaque bytes, with the media type that their sender gave them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    /// Remember the id after the job is acked or expires; see [`JobRef::Id`](super::JobRef::Id).
    pub remember: bool,
    /// Replaces the queue's. Zero is unlimited.
    pub max_attempts: Option<u32>,
    /// Replaces the queue's. Zero is none.
    pub timeout: Option<Duration>,
    /// Spent before the job reached the store.
    pub attempts: u32,
    /// See [`Store::take`](super::Store::take).
    pub group: Option<String>,
    pub trace: Option<Trace>,
}

/// A W3C trace context, which a store only carries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trace {
    pub parent: String,
    pub state: Option<String>,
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
            max_attempts: None,
            timeout: None,
            attempts: 0,
            group: None,
            trace: None,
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
    pub group: Option<String>,
    pub trace: Option<Trace>,
    /// Deliveries so far, the current one included.
    pub attempts: u32,
    /// The job's own limit, or else its queue's. Zero is unlimited.
    pub max_attempts: u32,
    /// The longest that a delivery may last, however it is held or extended: the job's own
    /// limit, or else its queue's. A delivery keeps the one with which it began.
    pub timeout: Option<Duration>,
    /// Nacks that were marked as deferrals.
    pub deferrals: u32,
    pub created: Millis,
    pub expires: Option<Millis>,
    /// When a delayed job becomes ready, or a lease ends or times out.
    pub due: Option<Millis>,
    /// Set by a take that leaves the job in the store.
    pub lease: Option<Lease>,
    /// The holder, if it named itself.
    pub worker: Option<String>,
    /// Why the last attempt failed.
    pub reason: Option<String>,
    /// When the last attempt failed.
    pub failed: Option<Millis>,
    /// Set by a take, while the job's call can be answered.
    pub reply_to: Option<ReplyTo>,
    /// The [`CallTicket::id`](super::CallTicket::id) of the job's call. Format 1 did not keep it.
    pub call_id: Option<String>,
    pub(super) origin: Origin,
}

impl Job {
    /// A job that no store holds. It knows no queue's settings, so only its own limits apply.
    pub fn unstored(id: JobId, new: NewJob, now: Millis) -> Self {
        let NewJob { max_attempts, timeout, remember, .. } = new;
        Self {
            id,
            seq: 0,
            queue: new.queue,
            size: new.content.body.len() as u64,
            content: new.content,
            priority: new.priority,
            label: new.label,
            unique: new.unique,
            attributes: new.attributes,
            group: new.group,
            trace: new.trace,
            attempts: new.attempts,
            max_attempts: max_attempts.unwrap_or(0),
            timeout: timeout.filter(|timeout| !timeout.is_zero()),
            deferrals: 0,
            created: now,
            expires: new.ttl.map(|ttl| after(now, ttl)),
            due: None,
            lease: None,
            worker: None,
            reason: None,
            failed: None,
            reply_to: None,
            call_id: None,
            origin: Origin { generation: 0, position: 0, remember, max_attempts, timeout },
        }
    }

    pub fn is_last_attempt(&self) -> bool {
        (1..=self.attempts).contains(&self.max_attempts)
    }

    /// Whether its last failure was a closed connection or a lease that ran out.
    pub fn was_lost(&self) -> bool {
        matches!(self.reason.as_deref(), Some(reason::CONNECTION_CLOSED | reason::LEASE_RAN_OUT))
    }
}

/// The reasons that a store gives for a failure. They are stored, so they never change.
pub mod reason {
    pub const CONNECTION_CLOSED: &str = "the worker's connection closed";
    pub const LEASE_RAN_OUT: &str = "the lease ran out";
    pub const TIMED_OUT: &str = "the attempt timed out";
    pub const NONE_GIVEN: &str = "the worker gave no reason";
    pub const EXPIRED: &str = "the job expired";
    pub const PURGED: &str = "the job was purged";
}

/// What a store needs in order to put a removed job back where it was.
#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    pub generation: i64,
    pub position: i64,
    pub remember: bool,
    /// The job's own, as pushed.
    pub max_attempts: Option<u32>,
    pub timeout: Option<Duration>,
}

/// The key and token that answer a call through `/rep`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplyTo {
    pub key: CallKey,
    pub secret: Arc<str>,
}
