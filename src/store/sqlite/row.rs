//! A job's row, and the moves between states that keep its queue's counts and timer true.

use bytes::Bytes;
use rusqlite::params;
use rusqlite::types::Type;

use super::ledger::QueueState;
use super::tx::{Queue, Tx, clamped};
use crate::store::job::Origin;
use crate::store::time::after;
use crate::store::{
    Attributes, Content, Job, JobId, JobState, Millis, REMEMBER_FINISHED, Result, StoreError,
};

/// Longer bodies go into a table of their own.
const INLINE_BODY_BYTES: usize = 1024;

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Ready = 0,
    Delayed = 1,
    Leased = 2,
    Dead = 3,
    /// Only the id is left.
    Finished = 4,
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
    const ALL: [Self; 5] = [Self::Ready, Self::Delayed, Self::Leased, Self::Dead, Self::Finished];
    /// The states in which the rank is the time at which the state ends.
    pub const TIMED: [Self; 3] = [Self::Delayed, Self::Leased, Self::Finished];

    pub fn count(self, queue: &mut QueueState) -> &mut u64 {
        match self {
            Self::Ready => &mut queue.counts.ready,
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
        select!(@ ", seq, created, unique_key, content_type, attributes, body", $rest)
    };
    ($rest:literal) => {
        select!(@ "", $rest)
    };
    (@ $more:literal, $rest:literal) => {
        concat!(
            "SELECT id, state, rank, position, priority, flags, attempts, deferrals, lease, ",
            "expires, label, worker, reason, call", $more, " FROM jobs ", $rest
        )
    };
}
pub(super) use select;

/// The part of a job that decides where it goes next.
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
    pub call: Option<String>,
}

/// The part of a job that is only carried.
pub struct Carried {
    pub seq: u64,
    pub created: Millis,
    pub unique: Option<String>,
    pub attributes: Attributes,
    pub content: Content,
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
        })
    }

    pub fn read_job(row: &rusqlite::Row<'_>) -> rusqlite::Result<(Self, Carried)> {
        let attributes = match row.get::<_, Option<String>>(18)? {
            None => Attributes::new(),
            Some(json) => serde_json::from_str(&json).map_err(|error| {
                rusqlite::Error::FromSqlConversionFailure(18, Type::Text, error.into())
            })?,
        };
        let body = row.get::<_, Option<Vec<u8>>>(19)?.unwrap_or_default().into();
        let content = Content { content_type: row.get(17)?, body };
        let (seq, created, unique) = (row.get(14)?, row.get(15)?, row.get(16)?);
        Ok((Self::read(row)?, Carried { seq, created, unique, attributes, content }))
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn set(&mut self, flag: u8, on: bool) {
        self.flags = if on { self.flags | flag } else { self.flags & !flag };
    }

    pub fn due(&self) -> Option<Millis> {
        (State::TIMED.contains(&self.state) && self.rank != NO_DEADLINE).then_some(self.rank)
    }

    pub fn has_expired(&self, now: Millis) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

impl Tx<'_> {
    pub fn row(&self, queue: &Queue<'_>, id: JobId) -> Result<Option<Row>> {
        let sql = select!("NOT INDEXED WHERE id = ?1 AND generation = ?2");
        self.first(sql, (clamped(id), queue.state.generation), Row::read)
    }

    pub fn insert(&mut self, queue: &mut Queue<'_>, mut row: Row, carried: &Carried) -> Result<()> {
        let body = &carried.content.body[..];
        let inline = (body.len() <= INLINE_BODY_BYTES).then_some(body);
        row.set(BODY_APART, inline.is_none());
        if inline.is_none() {
            self.execute("INSERT OR FAIL INTO bodies VALUES (?1, ?2)", (row.id, body))?;
        }
        let attributes = Some(&carried.attributes).filter(|attributes| !attributes.is_empty());
        // OR FAIL spares SQLite a journal for the statement; any error ends the transaction.
        self.execute(
            "INSERT OR FAIL INTO jobs VALUES (?,?,?,?,?,?,?,?,?,NULL,?,?,NULL,?,?,?,?,?,?,?,?)",
            params![
                row.id,
                queue.state.generation,
                row.state as u8,
                row.rank,
                row.position,
                row.priority,
                row.flags,
                row.attempts,
                row.deferrals,
                row.expires,
                row.label,
                row.reason,
                row.call,
                carried.seq,
                carried.created,
                carried.unique,
                carried.content.content_type,
                attributes.and_then(|attributes| serde_json::to_string(attributes).ok()),
                inline,
            ],
        )?;
        self.entered(queue, &row);
        Ok(())
    }

    /// Puts the job into `state`, and writes the other changes made to `row`.
    pub fn shift(
        &mut self,
        queue: &mut Queue<'_>,
        row: &mut Row,
        state: State,
        rank: i64,
    ) -> Result<()> {
        left(queue, row);
        (row.state, row.rank) = (state, rank);
        if state != State::Leased {
            (row.lease, row.worker) = (None, None);
        }
        self.execute(
            "UPDATE OR FAIL jobs SET state = ?, rank = ?, position = ?, flags = ?, attempts = ?,
             deferrals = ?, lease = ?, worker = ?, reason = ? WHERE id = ?",
            params![
                state as u8,
                rank,
                row.position,
                row.flags,
                row.attempts,
                row.deferrals,
                row.lease,
                row.worker,
                row.reason,
                row.id
            ],
        )?;
        self.entered(queue, row);
        Ok(())
    }

    pub fn make_ready(&mut self, queue: &mut Queue<'_>, row: &mut Row, at: i64) -> Result<()> {
        row.position = at;
        row.set(MOVED, true);
        self.shift(queue, row, State::Ready, row.priority.into())
    }

    pub fn remove(&mut self, queue: &mut Queue<'_>, row: &Row) -> Result<()> {
        left(queue, row);
        self.delete(row)
    }

    /// Removes a job that was acked or has expired, leaving its id if that is to be remembered.
    pub fn finish(&mut self, queue: &mut Queue<'_>, row: &Row) -> Result<()> {
        self.remove(queue, row)?;
        if !row.has(REMEMBER) {
            return Ok(());
        }
        let rank = after(self.now, REMEMBER_FINISHED);
        let marker = Row { state: State::Finished, rank, ..Row::new(row.id, 0, 0) };
        let (attributes, content) = Default::default();
        let nothing = Carried { seq: 0, created: 0, unique: None, attributes, content };
        self.insert(queue, marker, &nothing)
    }

    /// Deletes the row and counts nothing.
    pub fn delete(&self, row: &Row) -> Result<()> {
        self.execute("DELETE FROM jobs WHERE id = ?1", [row.id])?;
        if row.has(BODY_APART) {
            self.execute("DELETE FROM bodies WHERE id = ?1", [row.id])?;
        }
        Ok(())
    }

    fn entered(&mut self, queue: &mut Queue<'_>, row: &Row) {
        *row.state.count(&mut queue.state) += 1;
        queue.wake_at(row.due());
        if row.state != State::Leased {
            queue.wake_at(row.expires);
        }
        if row.state == State::Ready && !queue.state.settings.paused {
            match self.effects.ready.last_mut() {
                Some((name, label, count)) if name == queue.name && *label == row.label => {
                    *count += 1;
                }
                _ => self.effects.ready.push((queue.name.clone(), row.label.clone(), 1)),
            }
        }
    }

    /// Fetches a body that lies apart.
    pub fn load_body(&self, row: &Row, carried: &mut Carried) -> Result<()> {
        if row.has(BODY_APART) {
            let body = self.value::<Vec<u8>>("SELECT body FROM bodies WHERE id = ?1", [row.id])?;
            let lost = || StoreError::Damaged(format!("job {} has no body", row.id));
            carried.content.body = Bytes::from(body.ok_or_else(lost)?);
            self.loaded_bytes.update(|bytes| bytes + carried.content.body.len());
        }
        Ok(())
    }
}

fn left(queue: &mut Queue<'_>, row: &Row) {
    let count = row.state.count(&mut queue.state);
    *count = count.saturating_sub(1);
}

/// The job as callers see it, with neither its lease nor the way to answer it.
pub fn job(queue: &Queue<'_>, row: Row, carried: Carried) -> Job {
    let (generation, remember) = (queue.state.generation, row.has(REMEMBER));
    Job {
        id: row.id,
        seq: carried.seq,
        queue: queue.name.clone(),
        size: carried.content.body.len() as u64,
        content: carried.content,
        priority: row.priority,
        due: row.due(),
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
        reply_to: None,
        origin: Origin { generation, position: row.position, remember },
    }
}

/// Positions come from a rising counter. These two bands lie ahead of all of them: first the
/// jobs sent straight to the front, latest first, then those that fell due there, earliest first.
const FRONT: i64 = -(1 << 50);

impl Queue<'_> {
    pub fn front_position(&mut self) -> i64 {
        FRONT - self.next_position()
    }

    /// The position of a job whose delay has ended.
    pub fn due_position(&mut self, row: &Row) -> i64 {
        self.next_position() + if row.has(TO_FRONT) { FRONT } else { 0 }
    }
}
