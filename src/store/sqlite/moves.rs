//! The moves of a job between states, which keep its queue's counts and timer true.

use std::time::Duration;

use bytes::Bytes;
use rusqlite::params;

use super::groups::Group;
use super::row::{BODY_APART, Carried, MOVED, REMEMBER, Row, State, TO_FRONT, select};
use super::tx::{Queue, Tx, clamped};
use crate::store::time::after;
use crate::store::{JobId, REMEMBER_FINISHED, Result, StoreError};

/// Longer bodies go into a table of their own.
const INLINE_BODY_BYTES: usize = 1024;

/// The generation, which no queue has, of finished jobs whose bodies are yet to be deleted.
const LITTER: i64 = 0;

impl Tx<'_> {
    pub fn row(&self, queue: &Queue<'_>, id: JobId) -> Result<Option<Row>> {
        let sql = select!("NOT INDEXED WHERE id = ?1 AND generation = ?2");
        self.first(sql, (clamped(id), queue.state.generation), Row::read)
    }

    pub fn insert(&mut self, queue: &mut Queue<'_>, mut row: Row, carried: &Carried) -> Result<()> {
        let group = self.group_of(queue, &row)?.inspect(|group| group.line_up(&mut row));
        let body = &carried.content.body[..];
        let inline = (body.len() <= INLINE_BODY_BYTES).then_some(body);
        row.set(BODY_APART, inline.is_none());
        if inline.is_none() {
            self.execute("INSERT OR FAIL INTO bodies VALUES (?1, ?2)", (row.id, body))?;
        }
        let attributes = Some(&carried.attributes).filter(|attributes| !attributes.is_empty());
        let attributes = attributes.and_then(|attributes| serde_json::to_string(attributes).ok());
        self.count(0, body.len() + attributes.as_ref().map_or(0, String::len));
        // OR FAIL spares SQLite a journal for the statement; any error ends the transaction.
        self.execute(
            "INSERT OR FAIL INTO jobs (id, generation, state, rank, position, priority, flags,
             attempts, deferrals, lease, expires, label, reason, call, max_attempts, timeout,
             failed, seq, created, unique_key, content_type, attributes, body, call_id, group_key,
             traceparent, tracestate)
             VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)",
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
                row.lease,
                row.expires,
                row.label,
                row.reason,
                row.call,
                row.max_attempts,
                row.timeout.map(|span| after(0, span)),
                row.failed,
                carried.seq,
                carried.created,
                carried.unique,
                carried.content.content_type,
                attributes,
                inline,
                carried.call_id,
                row.group,
                carried.trace.as_ref().map(|trace| &trace.parent),
                carried.trace.as_ref().map(|trace| &trace.state),
            ],
        )?;
        self.entered(queue, &row, group)
    }

    /// Puts the job into `state`, and writes the other changes made to `row`.
    pub fn shift(
        &mut self,
        queue: &mut Queue<'_>,
        row: &mut Row,
        state: State,
        rank: i64,
    ) -> Result<()> {
        let group = self.left(queue, row)?;
        (row.state, row.rank) = (state, rank);
        if let Some(group) = &group {
            group.line_up(row);
        }
        if state != State::Leased {
            (row.lease, row.worker, row.cutoff) = (None, None, None);
        }
        self.count(0, row.weight());
        self.execute(
            "UPDATE OR FAIL jobs SET state = ?, rank = ?, position = ?, flags = ?, attempts = ?,
             deferrals = ?, lease = ?, worker = ?, reason = ?, cutoff = ?, failed = ? WHERE id = ?",
            params![
                row.state as u8,
                row.rank,
                row.position,
                row.flags,
                row.attempts,
                row.deferrals,
                row.lease,
                row.worker,
                row.reason,
                row.cutoff,
                row.failed,
                row.id
            ],
        )?;
        self.entered(queue, row, group)
    }

    pub fn make_ready(&mut self, queue: &mut Queue<'_>, row: &mut Row, at: i64) -> Result<()> {
        row.position = at;
        row.set(MOVED, true);
        self.shift(queue, row, State::Ready, row.priority.into())
    }

    pub fn remove(&mut self, queue: &mut Queue<'_>, row: &Row) -> Result<()> {
        let group = self.left(queue, row)?;
        self.delete(row)?;
        group.map_or(Ok(()), |group| self.save_group(queue, group))
    }

    /// Removes a job that was acked or has expired, leaving its id if that is to be remembered.
    pub fn finish(&mut self, queue: &mut Queue<'_>, row: &Row) -> Result<()> {
        self.remove(queue, row)?;
        if row.has(REMEMBER) {
            self.remember(queue, row.id, None, REMEMBER_FINISHED)
        } else {
            Ok(())
        }
    }

    /// [`Self::finish`] for a job that will not be restored. Freeing a body takes as long as
    /// reading it, so a transaction that has done enough leaves that to upkeep.
    pub fn finish_for_good(&mut self, queue: &mut Queue<'_>, row: &Row) -> Result<()> {
        if !row.has(BODY_APART) || row.has(REMEMBER) || !self.has_done_enough() {
            return self.finish(queue, row);
        }
        let group = self.left(queue, row)?;
        if !self.ledger.globals.discarded.contains(&LITTER) {
            self.ledger.globals.discarded.push(LITTER);
        }
        self.execute("UPDATE OR FAIL jobs SET generation = ? WHERE id = ?", (LITTER, row.id))?;
        group.map_or(Ok(()), |group| self.save_group(queue, group))
    }

    /// Keeps the id of a job that has been removed.
    pub fn remember(
        &mut self,
        queue: &mut Queue<'_>,
        id: JobId,
        lease: Option<u64>,
        span: Duration,
    ) -> Result<()> {
        let rank = after(self.now, span);
        let marker = Row { state: State::Finished, rank, lease, ..Row::new(id, 0, 0) };
        self.insert(queue, marker, &Carried::default())
    }

    /// Deletes the row and counts nothing.
    pub fn delete(&self, row: &Row) -> Result<()> {
        self.execute("DELETE FROM jobs WHERE id = ?1", [row.id])?;
        self.count(0, row.weight());
        if row.has(BODY_APART) {
            let size = self.value("SELECT length(body) FROM bodies WHERE id = ?1", [row.id])?;
            self.count(0, size.unwrap_or(0));
            self.execute("DELETE FROM bodies WHERE id = ?1", [row.id])?;
        }
        Ok(())
    }

    /// Takes the job out of the counts of its state, and checks out its group.
    fn left(&self, queue: &mut Queue<'_>, row: &Row) -> Result<Option<Group>> {
        let mut group = self.group_of(queue, row)?;
        adjust_counts(queue, row, &mut group, -1);
        Ok(group)
    }

    fn entered(
        &mut self,
        queue: &mut Queue<'_>,
        row: &Row,
        mut group: Option<Group>,
    ) -> Result<()> {
        adjust_counts(queue, row, &mut group, 1);
        queue.wake_at(row.due());
        if row.state != State::Leased {
            queue.wake_at(row.expires);
        }
        if row.state == State::Ready {
            self.announce(queue, &row.label);
        }
        group.map_or(Ok(()), |group| self.save_group(queue, group))
    }

    /// One more job with this label can be taken.
    pub fn announce(&mut self, queue: &Queue<'_>, label: &Option<String>) {
        match self.effects.ready.last_mut() {
            _ if queue.state.settings.paused => {}
            Some((name, last, count)) if name == queue.name && last == label => *count += 1,
            _ => self.effects.ready.push((queue.name.clone(), label.clone(), 1)),
        }
    }

    /// Fetches a body that lies apart.
    pub fn load_body(&self, row: &Row, carried: &mut Carried) -> Result<()> {
        if row.has(BODY_APART) {
            let body = self.value::<Vec<u8>>("SELECT body FROM bodies WHERE id = ?1", [row.id])?;
            let lost = || StoreError::Damaged(format!("job {} has no body", row.id));
            carried.content.body = Bytes::from(body.ok_or_else(lost)?);
        }
        self.count(1, row.weight() + carried.content.body.len());
        Ok(())
    }
}

fn adjust_counts(queue: &mut Queue<'_>, row: &Row, group: &mut Option<Group>, by: i64) {
    let adjust = |count: &mut u64| *count = count.saturating_add_signed(by);
    adjust(row.state.count(&mut queue.state));
    if row.state == State::InGroup {
        adjust(&mut queue.state.in_groups);
    }
    if let Some(count) = group.as_mut().and_then(|group| group.count(row)) {
        adjust(count);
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
