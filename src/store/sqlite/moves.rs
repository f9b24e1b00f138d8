//! The moves of a job between states, which keep its queue's counts and timer true.

use std::time::Duration;

use super::groups::Group;
use super::row::{BODY_APART, Carried, MOVED, REMEMBER, Row, State, TO_FRONT};
use super::tx::{Queue, Tx};
use crate::store::time::after;
use crate::store::{JobId, REMEMBER_FINISHED, Result};

/// The generation, which no queue has, of finished jobs whose bodies are yet to be deleted.
const LITTER: i64 = 0;

impl Tx<'_> {
    pub fn insert(&mut self, queue: &mut Queue<'_>, mut row: Row, carried: Carried) -> Result<()> {
        let group = self.group_of(queue, &row)?.inspect(|group| group.line_up(&mut row));
        self.write_new(queue, &mut row, carried)?;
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
        self.write_changed(row)?;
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
        self.insert(queue, marker, Carried::default())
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
