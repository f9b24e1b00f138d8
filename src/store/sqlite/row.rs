//! A job's row.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::types::Type;
use serde::{Deserialize, Serialize};

use super::ledger::QueueState;
use super::tx::Queue;
use crate::store::job::Origin;
use crate::store::time::until;
use crate::store::{Attributes, Content, Job, JobId, JobState, Millis, QueueSettings, Trace};

/// The rank of a lease that has no deadline.
pub const NO_DEADLINE: Millis = i64::MAX;

/// The job has not been ready in one place ever since its push. The index `jobs_moved` tests this.
pub const MOVED: u8 = 1;
/// When its delay or lease ends, the job goes to the front.
pub const TO_FRONT: u8 = 2;
/// The current delivery cannot make the job dead.
pub const NO_LIMIT: u8 = 4;
pub const REMEMBER: u8 = 8;
pub const BODY_APART: u8 = 16;
/// The lease is a connection's. Format 1 showed that only by [`NO_DEADLINE`].
pub const ON_CONNECTION: u8 = 32;
/// The job has a group, and has been delivered since its push or its death.
pub const STARTED: u8 = 64;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Ready = 0,
    Delayed = 1,
    Leased = 2,
    Dead = 3,
    /// Only the id is left, and the lease if the job was cancelled under one.
    Finished = 4,
    /// Ready, in the line of its group.
    InGroup = 5,
}

impl From<JobState> for State {
    fn from(state: JobState) -> Self {
        match state {
            JobState::Ready => Self::Ready,
            JobState::Delayed => Self::Delayed,
            JobState::Leased => Self::Leased,
            JobState::Dead => Self::Dead,
        }
    }
}

impl State {
    const ALL: [Self; 6] =
        [Self::Ready, Self::Delayed, Self::Leased, Self::Dead, Self::Finished, Self::InGroup];
    /// The states in which the rank is the time at which the state ends.
    pub const TIMED: [Self; 3] = [Self::Delayed, Self::Leased, Self::Finished];

    pub fn of_a_job(self) -> Option<JobState> {
        match self {
            Self::Ready | Self::InGroup => Some(JobState::Ready),
            Self::Delayed => Some(JobState::Delayed),
            Self::Leased => Some(JobState::Leased),
            Self::Dead => Some(JobState::Dead),
            Self::Finished => None,
        }
    }

    /// The state that follows this one in a listing of the same [`JobState`].
    pub fn continued(self) -> Option<Self> {
        (self == Self::Ready).then_some(Self::InGroup)
    }

    pub fn count(self, queue: &mut QueueState) -> &mut u64 {
        match self {
            Self::Ready | Self::InGroup => &mut queue.counts.ready,
            Self::Delayed => &mut queue.counts.delayed,
            Self::Leased => &mut queue.counts.leased,
            Self::Dead => &mut queue.counts.dead,
            Self::Finished => &mut queue.finished,
        }
    }
}

/// A query for the columns of [`Row`], followed with `job` by those of [`Carried`].
macro_rules! select {
    (job $rest:literal) => {
        select!(@ ", seq, created, unique_key, content_type, attributes, body, call_id, traceparent, tracestate", $rest)
    };
    ($rest:literal) => {
        select!(@ "", $rest)
    };
    (@ $more:literal, $rest:literal) => {
        concat!(
            "SELECT id, state, rank, position, priority, flags, attempts, deferrals, lease, ",
            "expires, label, worker, reason, call, max_attempts, timeout, cutoff, failed, ",
            "octet_length(attributes), group_key", $more, " FROM jobs ", $rest
        )
    };
}
pub(super) use select;

/// The part of a job that decides where it goes next.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub id: JobId,
    pub state: State,
    pub rank: i64,
    pub position: i64,
    pub priority: u32,
    pub flags: u8,
    pub attempts: u32,
    pub deferrals: u32,
    pub lease: Option<u64>,
    pub expires: Option<Millis>,
    pub label: Option<String>,
    pub worker: Option<String>,
    pub reason: Option<String>,
    pub call: Option<Arc<str>>,
    pub max_attempts: Option<u32>,
    pub timeout: Option<Duration>,
    /// When the current delivery times out.
    pub cutoff: Option<Millis>,
    pub failed: Option<Millis>,
    pub attribute_bytes: usize,
    pub group: Option<String>,
}

/// The part of a job that is only carried.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Carried {
    pub seq: u64,
    pub created: Millis,
    pub unique: Option<String>,
    pub attributes: Attributes,
    pub content: Content,
    pub call_id: Option<String>,
    pub trace: Option<Trace>,
}

impl Row {
    /// A ready job with nothing set.
    pub fn new(id: JobId, priority: u32, position: i64) -> Self {
        Self {
            id,
            state: State::Ready,
            rank: priority.into(),
            position,
            priority,
            flags: 0,
            attempts: 0,
            deferrals: 0,
            lease: None,
            expires: None,
            label: None,
            worker: None,
            reason: None,
            call: None,
            max_attempts: None,
            timeout: None,
            cutoff: None,
            failed: None,
            attribute_bytes: 0,
            group: None,
        }
    }

    pub fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        let state: u8 = row.get(1)?;
        let unknown = rusqlite::Error::IntegralValueOutOfRange(1, state.into());
        Ok(Self {
            id: row.get(0)?,
            state: *State::ALL.get(usize::from(state)).ok_or(unknown)?,
            rank: row.get(2)?,
            position: row.get(3)?,
            priority: row.get(4)?,
            flags: row.get(5)?,
            attempts: row.get(6)?,
            deferrals: row.get(7)?,
            lease: row.get(8)?,
            expires: row.get(9)?,
            label: row.get(10)?,
            worker: row.get(11)?,
            reason: row.get(12)?,
            call: row.get(13)?,
            max_attempts: row.get(14)?,
            timeout: row.get::<_, Option<Millis>>(15)?.map(|span| until(0, span)),
            cutoff: row.get(16)?,
            failed: row.get(17)?,
            attribute_bytes: row.get::<_, Option<usize>>(18)?.unwrap_or(0),
            group: row.get(19)?,
        })
    }

    pub fn read_job(row: &rusqlite::Row<'_>) -> rusqlite::Result<(Self, Carried)> {
        let attributes = match row.get::<_, Option<String>>(24)? {
            None => Attributes::new(),
            Some(json) => serde_json::from_str(&json).map_err(|error| {
                rusqlite::Error::FromSqlConversionFailure(24, Type::Text, error.into())
            })?,
        };
        let body = row.get::<_, Option<Vec<u8>>>(25)?.unwrap_or_default().into();
        let content = Content { content_type: row.get(23)?, body };
        let (seq, created, unique) = (row.get(20)?, row.get(21)?, row.get(22)?);
        let call_id = row.get(26)?;
        let state = row.get(28)?;
        let trace = row.get::<_, Option<String>>(27)?.map(|parent| Trace { parent, state });
        Ok((
            Self::read(row)?,
            Carried { seq, created, unique, attributes, content, call_id, trace },
        ))
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn set(&mut self, flag: u8, on: bool) {
        self.flags = if on { self.flags | flag } else { self.flags & !flag };
    }

    /// Orders the jobs of one queue and state.
    pub fn place(&self) -> (i64, i64) {
        (self.rank, self.position)
    }

    pub fn due(&self) -> Option<Millis> {
        (State::TIMED.contains(&self.state) && self.rank != NO_DEADLINE).then_some(self.rank)
    }

    pub fn is_on_connection(&self) -> bool {
        self.state == State::Leased && (self.has(ON_CONNECTION) || self.rank == NO_DEADLINE)
    }

    /// Zero is unlimited.
    pub fn attempts_allowed(&self, settings: &QueueSettings) -> u32 {
        self.max_attempts.unwrap_or(settings.max_attempts)
    }

    pub fn time_allowed(&self, settings: &QueueSettings) -> Option<Duration> {
        Some(self.timeout.unwrap_or(settings.timeout)).filter(|timeout| !timeout.is_zero())
    }

    /// When a lease that is to last until `deadline` ends.
    pub fn cut_off(&self, deadline: Millis) -> Millis {
        self.cutoff.map_or(deadline, |cutoff| cutoff.min(deadline))
    }

    /// The size of the parts of the row that can be large.
    pub fn weight(&self) -> usize {
        self.attribute_bytes + self.reason.as_ref().map_or(0, String::len)
    }

    pub fn has_expired(&self, now: Millis) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

/// The job as callers see it, with neither its lease nor the way to answer it.
pub fn job(queue: &Queue<'_>, row: Row, carried: Carried) -> Job {
    let (generation, remember) = (queue.state.generation, row.has(REMEMBER));
    let Row { position, max_attempts, timeout, .. } = row;
    Job {
        id: row.id,
        seq: carried.seq,
        queue: queue.name.clone(),
        size: carried.content.body.len() as u64,
        content: carried.content,
        priority: row.priority,
        due: row.due(),
        max_attempts: row.attempts_allowed(&queue.state.settings),
        timeout: row.time_allowed(&queue.state.settings),
        label: row.label,
        unique: carried.unique,
        attributes: carried.attributes,
        attempts: row.attempts,
        deferrals: row.deferrals,
        created: carried.created,
        expires: row.expires,
        lease: None,
        worker: row.worker,
        reason: row.reason,
        failed: row.failed,
        reply_to: None,
        call_id: carried.call_id,
        group: row.group,
        trace: carried.trace,
        origin: Origin { generation, position, remember, max_attempts, timeout },
    }
}
