//! What time does: delays and leases end, jobs and replies expire. All of it is upkeep.

use super::row::{Row, State, select};
use super::tx::{Queue, Tx};
use super::work::Allowance;
use crate::store::time::earlier;
use crate::store::{Millis, QueueName, Result, reason};

/// The most queues that one tick attends to.
const QUEUES_PER_TICK: usize = 64;

impl Tx<'_> {
    pub fn tick(&mut self) -> Result<()> {
        self.effects.ticked = true;
        // A node that is not ready gets no writes, so it must find out for itself that it can.
        self.ledger.globals.probes += u64::from(self.health.failing.is_some());
        if self.tray.get_mut().is_overdue(self.now) {
            self.file_tray()?;
        }
        self.upkeep(Self::expire_replies)?;
        self.upkeep(Self::delete_discarded)?;
        if self.ledger.globals.stream_timer.is_some_and(|timer| timer <= self.now) {
            self.upkeep(Self::expire_streams)?;
        }
        let due: Vec<QueueName> =
            self.ledger.due(self.now).take(QUEUES_PER_TICK).cloned().collect();
        due.iter().try_for_each(|name| self.with_queue(name, |_, _| Ok(())).map(drop))
    }

    pub fn is_behind(&self, queue: &Queue<'_>) -> bool {
        queue.state.timer.is_some_and(|timer| timer <= self.now)
    }

    pub fn catch_up(&mut self, queue: &mut Queue<'_>) -> Result<()> {
        let generation = queue.state.generation;
        if !self.for_upkeep.is_spent() {
            queue.state.refill(self.now);
            queue.wake_at(queue.state.refilled);
        }
        if !self.is_behind(queue)
            || self.for_upkeep.is_spent()
            || self.still_behind.contains(&generation)
        {
            return Ok(());
        }
        if let Some(from) = queue.state.inherited {
            self.upkeep(|tx, allowance| tx.release_inherited(queue, from, allowance))?;
        }
        if let Some(from) = queue.state.regrouping {
            self.upkeep(|tx, allowance| tx.regroup(queue, from, allowance))?;
        }
        self.upkeep(|tx, allowance| tx.end_timed_states(queue, allowance))?;
        self.upkeep(|tx, allowance| tx.expire_jobs(queue, allowance))?;
        if !queue.state.is_unsettled() {
            queue.state.timer = earlier(self.next_due(queue)?, queue.state.refilled);
        }
        if self.is_behind(queue) {
            self.still_behind.push(generation);
        }
        Ok(())
    }

    /// Up to `limit` jobs in `state` whose rank is at most `last`, in order.
    pub fn ranked(
        &self,
        queue: &Queue<'_>,
        state: State,
        last: i64,
        limit: usize,
    ) -> Result<Vec<Row>> {
        const SQL: &str = select!(
            "INDEXED BY jobs_in_order WHERE generation = ?1 AND state = ?2 AND rank <= ?3
             ORDER BY rank, position"
        );
        self.rows(SQL, (queue.state.generation, state as u8, last), limit, Row::read)
    }

    fn end_timed_states(&mut self, queue: &mut Queue<'_>, allowance: &mut Allowance) -> Result<()> {
        let mut due = Vec::new();
        for state in State::TIMED {
            due.extend(self.ranked(queue, state, self.now, allowance.rows_left())?);
        }
        // Jobs join the line in the order in which they would have, had we been on time.
        due.sort_by_key(Row::place);
        let end = |tx: &mut Self, mut row: Row| match row.state {
            State::Delayed => tx.end_delay(queue, &mut row),
            State::Leased if row.cutoff == Some(row.rank) => {
                tx.effects.revoked.push(row.id);
                tx.lose_lease(queue, &mut row, reason::TIMED_OUT)
            }
            State::Leased => tx.lose_lease(queue, &mut row, reason::LEASE_RAN_OUT),
            _ => tx.remove(queue, &row),
        };
        self.work_through(allowance, due, end).map(drop)
    }

    pub fn end_delay(&mut self, queue: &mut Queue<'_>, row: &mut Row) -> Result<()> {
        let position = queue.due_position(row);
        self.make_ready(queue, row, position)
    }

    fn expire_jobs(&mut self, queue: &mut Queue<'_>, allowance: &mut Allowance) -> Result<()> {
        const SQL: &str = select!(
            "INDEXED BY jobs_by_expiry WHERE generation = ?1 AND expires <= ?2 AND state <> 2"
        );
        let params = (queue.state.generation, self.now);
        let expired = self.rows(SQL, params, allowance.rows_left(), Row::read)?;
        let expire = |tx: &mut Self, row: Row| {
            queue.state.totals.expired += 1;
            tx.fail_call(&row, reason::EXPIRED)?;
            tx.finish(queue, &row)
        };
        self.work_through(allowance, expired, expire).map(drop)
    }

    fn next_due(&self, queue: &Queue<'_>) -> Result<Option<Millis>> {
        let mut next = self.value(
            "SELECT expires FROM jobs INDEXED BY jobs_by_expiry
             WHERE generation = ?1 AND expires IS NOT NULL AND state <> 2 ORDER BY expires",
            [queue.state.generation],
        )?;
        for state in State::TIMED {
            next =
                earlier(next, self.ranked(queue, state, i64::MAX, 1)?.first().and_then(Row::due));
        }
        Ok(next)
    }

    /// Ends the leases of connections that went with the last process. It is not done at
    /// start-up, so that the server starts at once, and on a full disk.
    fn release_inherited(
        &mut self,
        queue: &mut Queue<'_>,
        from: (i64, i64),
        allowance: &mut Allowance,
    ) -> Result<()> {
        const SQL: &str = select!(
            "INDEXED BY jobs_in_order WHERE generation = ?1 AND state = 2
             AND rank = ?2 AND position > ?3 ORDER BY position"
        );
        const LATER: &str = select!(
            "INDEXED BY jobs_in_order WHERE generation = ?1 AND state = 2 AND rank > ?2
             ORDER BY rank, position"
        );
        let (generation, limit) = (queue.state.generation, allowance.rows_left());
        let mut leased = self.rows(SQL, (generation, from.0, from.1), limit, Row::read)?;
        leased.extend(self.rows(LATER, (generation, from.0), limit - leased.len(), Row::read)?);
        let found = leased.len();
        let done = self.work_through(allowance, leased, |tx, mut row| {
            queue.state.inherited = Some(row.place());
            if row.is_on_connection() { tx.abandon(queue, &mut row, true) } else { Ok(()) }
        })?;
        if done == found && found < limit {
            queue.state.inherited = None;
        }
        Ok(())
    }
}
