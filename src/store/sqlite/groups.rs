//! Groups. Each has a line of its own and offers the first job in it, if it has room. A take
//! looks only at what is offered, so neither blocked jobs nor blocked groups are in its way.

use rusqlite::params;

use super::row::{Row, STARTED, State};
use super::tx::{Queue, Tx};
use super::work::Allowance;
use crate::store::{JobId, Millis, Result};

/// Added to the position of a job that has been delivered before, which puts it ahead of all
/// that have not. Otherwise a job's position in its group is its id.
const STARTED_FIRST: i64 = i64::MIN;

/// A group, checked out while one of its jobs moves.
#[derive(Default)]
pub struct Group {
    id: i64,
    ready: u64,
    leased: u64,
    resting: u64,
    turn: i64,
    offered: Option<JobId>,
    had_ready: bool,
}

/// The job of the group whose turn it is.
pub struct Offer {
    pub job: JobId,
    pub priority: u32,
    pub turn: i64,
}

macro_rules! select_group {
    ($condition:literal) => {
        concat!("SELECT id, ready, leased, resting, turn, offered FROM groups WHERE ", $condition)
    };
}

impl Group {
    fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        let (id, ready, leased, resting, turn, offered) = row.try_into()?;
        Ok(Self { id, ready, leased, resting, turn, offered, had_ready: ready > 0 })
    }

    /// The count that the job is in, if any.
    pub fn count(&mut self, row: &Row) -> Option<&mut u64> {
        match row.state {
            State::InGroup => Some(&mut self.ready),
            State::Leased => Some(&mut self.leased),
            State::Delayed if row.has(STARTED) => Some(&mut self.resting),
            _ => None,
        }
    }

    /// Moves a job that is to be ready from the queue's line to the group's.
    pub fn line_up(&self, row: &mut Row) {
        if row.state == State::Ready {
            let position = row.id as i64 + if row.has(STARTED) { STARTED_FIRST } else { 0 };
            (row.state, row.rank, row.position) = (State::InGroup, self.id, position);
        }
    }

    fn has_room(&self, limit: u32) -> bool {
        match limit {
            0 => true,
            1 => self.leased + self.resting == 0,
            _ => self.leased < limit.into(),
        }
    }
}

impl Tx<'_> {
    /// The job's group, if it has one. It must be handed to [`Self::save_group`].
    pub fn group_of(&self, queue: &Queue<'_>, row: &Row) -> Result<Option<Group>> {
        let Some(name) = &row.group else { return Ok(None) };
        let key = (queue.state.generation, name);
        let found = self.first(select_group!("generation = ?1 AND name = ?2"), key, Group::read)?;
        if found.is_some() {
            return Ok(found);
        }
        let sql = "INSERT OR FAIL INTO groups (generation, name, ready, leased, resting, turn)
            VALUES (?1, ?2, 0, 0, 0, 0)";
        self.execute(sql, key)?;
        Ok(Some(Group { id: self.connection.last_insert_rowid(), ..Group::default() }))
    }

    /// Writes the group's counts, and works out what it offers now.
    pub fn save_group(&mut self, queue: &mut Queue<'_>, group: Group) -> Result<()> {
        let Group { id, ready, leased, resting, .. } = group;
        if ready + leased + resting == 0 {
            return self.execute("DELETE FROM groups WHERE id = ?1", [id]).map(drop);
        }
        let turn = if ready > 0 && !group.had_ready { queue.next_position() } else { group.turn };
        let first = self.first_in_group(queue, id, i64::MIN)?;
        let mut oldest = first.as_ref().map(|first| first.created);
        if first.as_ref().is_some_and(|first| first.is_started) {
            let unstarted = self.first_in_group(queue, id, 0)?;
            oldest = oldest.into_iter().chain(unstarted.map(|first| first.created)).min();
        }
        let next = first.filter(|_| group.has_room(queue.state.settings.group_concurrency));
        let (offered, priority) = next.as_ref().map(|next| (next.id, next.priority)).unzip();
        let label = next.and_then(|next| next.label);
        self.execute(
            "UPDATE OR FAIL groups SET ready = ?, leased = ?, resting = ?, turn = ?, oldest = ?,
             offered = ?, priority = ?, label = ? WHERE id = ?",
            params![ready, leased, resting, turn, oldest, offered, priority, label, id],
        )?;
        if offered.is_some() && offered != group.offered {
            self.announce(queue, &label);
        }
        Ok(())
    }

    fn first_in_group(&self, queue: &Queue<'_>, group: i64, from: i64) -> Result<Option<First>> {
        let sql = "SELECT id, position < 0, priority, label, created FROM jobs
            INDEXED BY jobs_in_order WHERE generation = ?1 AND state = 5 AND rank = ?2
            AND position >= ?3 ORDER BY position -- filed only";
        self.first(sql, (queue.state.generation, group, from), |row| {
            let (id, is_started, priority, label, created) = row.try_into()?;
            Ok(First { id, is_started, priority, label, created })
        })
    }

    pub fn offer(&self, queue: &Queue<'_>, label: Option<&str>) -> Result<Option<Offer>> {
        const ANY: &str = "SELECT offered, priority, turn FROM groups INDEXED BY groups_in_turn
            WHERE generation = ?1 AND offered IS NOT NULL ORDER BY priority, turn";
        const LABELLED: &str = "SELECT offered, priority, turn FROM groups
            INDEXED BY groups_by_label WHERE generation = ?1 AND label = ?2
            ORDER BY priority, turn";
        let read = |row: &rusqlite::Row<'_>| {
            row.try_into().map(|(job, priority, turn)| Offer { job, priority, turn })
        };
        match label {
            _ if queue.state.in_groups == 0 => Ok(None),
            None => self.first(ANY, [queue.state.generation], read),
            Some(label) => self.first(LABELLED, (queue.state.generation, label), read),
        }
    }

    /// Sends the group of a ready job that is being handed out behind all others.
    pub fn end_turn(&self, queue: &mut Queue<'_>, row: &mut Row) -> Result<()> {
        if row.state == State::InGroup {
            row.position = queue.next_position();
            row.set(STARTED, true);
            let sql = "UPDATE OR FAIL groups SET turn = ? WHERE id = ?";
            self.execute(sql, (row.position, row.rank))?;
        } else if queue.state.in_groups > 0 {
            queue.state.plain_turn = queue.next_position();
        }
        Ok(())
    }

    /// Applies a new `group_concurrency` to the groups whose ids come after `from`.
    pub fn regroup(
        &mut self,
        queue: &mut Queue<'_>,
        from: i64,
        allowance: &mut Allowance,
    ) -> Result<()> {
        const NEXT: &str = select_group!(
            "id = (SELECT rank FROM jobs INDEXED BY jobs_in_order
             WHERE generation = ?1 AND state = 5 AND rank > ?2 ORDER BY rank)"
        );
        let mut last = from;
        while !allowance.is_spent() {
            let group = self.first(NEXT, (queue.state.generation, last), Group::read)?;
            queue.state.regrouping = group.as_ref().map(|group| group.id);
            let Some(group) = group else { break };
            last = group.id;
            self.work_through(allowance, vec![group], |tx, group| tx.save_group(queue, group))?;
        }
        Ok(())
    }

    pub fn oldest_in_groups(&self, queue: &Queue<'_>) -> Result<Option<Millis>> {
        let sql = "SELECT oldest FROM groups INDEXED BY groups_by_age
            WHERE generation = ?1 AND oldest IS NOT NULL ORDER BY oldest";
        self.value(sql, [queue.state.generation])
    }

    /// Deletes the group of a job that was purged.
    pub fn discard_group(&self, generation: i64, row: &Row) -> Result<()> {
        let Some(name) = &row.group else { return Ok(()) };
        let sql = "DELETE FROM groups WHERE generation = ?1 AND name = ?2";
        self.execute(sql, (generation, name)).map(drop)
    }
}

/// The first job of a part of a group's line.
struct First {
    id: JobId,
    is_started: bool,
    priority: u32,
    label: Option<String>,
    created: Millis,
}
