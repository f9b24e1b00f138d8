//! What time does: delays and leases end, jobs and replies expire. Each step is bounded.

use super::row::{NO_DEADLINE, Row, State, select};
use super::tx::{Queue, Tx};
use crate::store::time::earlier;
use crate::store::{CHUNK, Millis, QueueName, Result};

/// The most queues that one tick attends to.
const QUEUES_PER_TICK: usize = 16;

impl Tx<'_> {
    pub fn tick(&mut self) -> Result<()> {
        self.effects.ticked = true;
        // A node that is not ready gets no writes, so it must find out for itself that it can.
        self.ledger.globals.probes += u64::from(self.health.failing.is_some());
        self.release_inherited_leases()?;
        let due: Vec<QueueName> =
            self.ledger.due(self.now).take(QUEUES_PER_TICK).cloned().collect();
        for name in &due {
            self.with_queue(name, |_, _| Ok(()))?;
        }
        self.expire_replies()?;
        self.delete_discarded()
    }

    pub fn is_behind(&self, queue: &Queue<'_>) -> bool {
        queue.state.timer.is_some_and(|timer| timer <= self.now)
    }

    pub fn catch_up(&mut self, queue: &mut Queue<'_>) -> Result<()> {
        if self.is_behind(queue) {
            self.end_timed_states(queue)?;
            self.expire_jobs(queue)?;
            queue.state.timer = self.next_due(queue)?;
        }
        Ok(())
    }

    /// Up to `limit` jobs in `state` whose rank is within `ranks`, in order.
    pub fn ranked(
        &self,
        queue: &Queue<'_>,
        state: State,
        ranks: std::ops::RangeInclusive<i64>,
        limit: usize,
    ) -> Result<Vec<Row>> {
        const SQL: &str = select!(
            "INDEXED BY jobs_in_order WHERE generation = ?1 AND state = ?2
             AND rank BETWEEN ?3 AND ?4 ORDER BY rank, position"
        );
        let params = (queue.state.generation, state as u8, ranks.start(), ranks.end());
        self.rows(SQL, params, limit, Row::read)
    }

    fn end_timed_states(&mut self, queue: &mut Queue<'_>) -> Result<()> {
        let mut due = Vec::new();
        for state in State::TIMED {
            due.extend(self.ranked(queue, state, i64::MIN..=self.now, CHUNK)?);
        }
        // Jobs join the line in the order in which they would have, had we been on time.
        due.sort_by_key(|row| (row.rank, row.position));
        for mut row in due.into_iter().take(CHUNK) {
            match row.state {
                State::Delayed => {
                    let position = queue.due_position(&row);
                    self.make_ready(queue, &mut row, position)?;
                }
                State::Leased => self.lose_lease(queue, &mut row, "the lease ran out")?,
                _ => self.remove(queue, &row)?,
            }
        }
        Ok(())
    }

    fn expire_jobs(&mut self, queue: &mut Queue<'_>) -> Result<()> {
        const SQL: &str = select!(
            "INDEXED BY jobs_by_expiry WHERE generation = ?1 AND expires <= ?2 AND state <> 2"
        );
        for row in self.rows(SQL, (queue.state.generation, self.now), CHUNK, Row::read)? {
            queue.state.totals.expired += 1;
            self.fail_call(&row, "the job expired")?;
            self.finish(queue, &row)?;
        }
        Ok(())
    }

    fn next_due(&self, queue: &Queue<'_>) -> Result<Option<Millis>> {
        let mut next = self.value(
            "SELECT expires FROM jobs INDEXED BY jobs_by_expiry
             WHERE generation = ?1 AND expires IS NOT NULL AND state <> 2 ORDER BY expires",
            [queue.state.generation],
        )?;
        for state in State::TIMED {
            let first = self.ranked(queue, state, i64::MIN..=i64::MAX, 1)?;
            next = earlier(next, first.first().and_then(Row::due));
        }
        Ok(next)
    }

    /// Ends the leases of connections that went with the last process. It comes before this
    /// process's first take, and not at start-up, so that the server starts on a full disk.
    pub fn release_inherited_leases(&mut self) -> Result<()> {
        if !self.health.inherited_leases || self.effects.released_inherited {
            return Ok(());
        }
        self.effects.released_inherited = true;
        let leasing = self.ledger.after("").filter(|(_, queue)| queue.counts.leased > 0);
        for name in leasing.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.with_queue(&name, |tx, queue| {
                let held =
                    tx.ranked(queue, State::Leased, NO_DEADLINE..=NO_DEADLINE, usize::MAX)?;
                held.into_iter().try_for_each(|mut row| tx.abandon(queue, &mut row))
            })?;
        }
        Ok(())
    }
}
