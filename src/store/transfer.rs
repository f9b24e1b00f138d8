//! What one store hands to another when all that it holds is moved.

use bytes::Bytes;

use super::*;

/// What must be known of a store before its items are moved.
#[derive(Clone)]
pub(super) struct Manifest {
    /// Differs between stores, and once a store has changed.
    pub fingerprint: String,
    pub last_job: JobId,
    pub last_reply: u64,
}

/// A queue comes before its jobs and schedules, and jobs and replies, those of calls too, before calls.
pub(super) enum Item {
    Queue(SavedQueue),
    Job(Box<SavedJob>),
    Schedule(QueueName, Schedule),
    Reply { reply: NewReply, seq: u64, expires: Millis },
    Call(SavedCall),
    Stream(StreamKey, StreamItem),
    Worker(Worker),
    Record { kind: String, name: String, value: Bytes },
}

pub(super) enum StreamItem {
    State(Box<stream::StreamState>),
    Chunk { start: u64, data: Vec<u8> },
    Producer { producer: Producer, stop: u64 },
}

pub(super) struct SavedQueue {
    pub name: QueueName,
    pub settings: QueueSettings,
    pub created: Millis,
    pub updated: Millis,
    pub totals: Totals,
    pub last_position: i64,
}

pub(super) struct SavedJob {
    /// Its own limits are in `origin`.
    pub job: Job,
    /// `None` for the remembered id of a finished job.
    pub state: Option<JobState>,
    pub call: Option<String>,
    pub moved: bool,
    pub to_front: bool,
    pub no_limit: bool,
    /// It has a group, and has been delivered since its push or its death.
    pub started: bool,
    /// The lease was a connection's, so it is over.
    pub on_connection: bool,
    /// When the current delivery times out.
    pub cutoff: Option<Millis>,
}

pub(super) struct SavedCall {
    pub key: String,
    pub token: TokenDigest,
    pub secret: String,
    pub job: JobId,
    pub reply: Option<u64>,
    pub failure: Option<String>,
    pub cancelled: bool,
    pub expires: Option<Millis>,
}
