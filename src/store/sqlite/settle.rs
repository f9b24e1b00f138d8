//! The ways in which a delivery ends.

use super::row::{NO_LIMIT, REMEMBER, Row, STARTED, State, TO_FRONT};
use super::tx::{Queue, Tx};
use super::workers::Credit;
use crate::store::time::after;
use crate::store::{
    Action, Content, JobRef, Nack, Place, QueueName, Result, Settle, Settled, reason,
};

impl Tx<'_> {
    pub fn settle(&mut self, name: &QueueName, settles: &[Settle]) -> Result<Vec<Settled>> {
        let settled = self.with_queue(name, |tx, queue| {
            settles.iter().map(|settle| tx.settle_one(queue, settle)).collect()
        })?;
        Ok(settled.unwrap_or_else(|| vec![Settled::NotHeld; settles.len()]))
    }

    pub fn find(&self, queue: &Queue<'_>, job: JobRef) -> Result<Option<Row>> {
        Ok(match job {
            JobRef::Id(id) => self
                .row(queue, id)?
                .filter(|row| row.state != State::Finished || row.lease.is_none()),
            JobRef::Lease(lease) => self
                .row(queue, lease.job)?
                .filter(|row| row.lease == Some(lease.nonce) && row.rank > self.now),
        })
    }

    fn settle_one(&mut self, queue: &mut Queue<'_>, settle: &Settle) -> Result<Settled> {
        let Some(mut row) = self.find(queue, settle.job)? else { return Ok(Settled::NotHeld) };
        match (&settle.action, row.state) {
            (_, State::Finished) if row.lease.is_some() => return Ok(Settled::Cancelled),
            (_, State::Finished) | (Action::Nack(_), State::Dead) => {}
            (Action::Ack(reply), _) => {
                row.set(REMEMBER, row.has(REMEMBER) || matches!(settle.job, JobRef::Id(_)));
                return self.ack(queue, &row, reply);
            }
            (Action::Nack(nack), _) => self.nack(queue, &mut row, nack)?,
            (Action::Extend(_), State::Leased) if row.is_on_connection() => {}
            (Action::Extend(span), State::Leased) => {
                let deadline = after(self.now, span.unwrap_or(queue.state.settings.lease));
                self.credit(row.worker.as_deref(), Credit::Seen)?;
                let end = row.cut_off(deadline);
                self.shift(queue, &mut row, State::Leased, end)?;
            }
            (Action::Abandon { counts }, State::Leased) => {
                self.abandon(queue, &mut row, *counts)?
            }
            (Action::Undo, State::Leased) => {
                row.attempts = row.attempts.saturating_sub(1);
                queue.state.totals.taken = queue.state.totals.taken.saturating_sub(1);
                let position = row.position;
                self.make_ready(queue, &mut row, position)?;
            }
            _ => return Ok(Settled::NotHeld),
        }
        Ok(Settled::Done)
    }

    pub fn ack(&mut self, queue: &mut Queue<'_>, row: &Row, reply: &Content) -> Result<Settled> {
        if let Some(call) = self.open_call_of(row)?
            && !self.store_answer(call, reply)?
        {
            return Ok(Settled::NoRoomForReply);
        }
        queue.state.totals.acked += 1;
        self.credit(row.worker.as_deref(), Credit::Processed)?;
        self.finish_for_good(queue, row)?;
        Ok(Settled::Done)
    }

    fn nack(&mut self, queue: &mut Queue<'_>, row: &mut Row, nack: &Nack) -> Result<()> {
        row.deferrals = row.deferrals.saturating_add(nack.deferral.into());
        let backoff = nack.backoff.then(|| queue.state.settings.backoff_after(row.attempts));
        let delay = backoff.unwrap_or(nack.delay);
        if row.state == State::Leased && !nack.counts {
            row.attempts = row.attempts.saturating_sub(1);
            row.reason = nack.reason.clone().or(row.reason.take());
            self.credit(row.worker.as_deref(), Credit::Seen)?;
        } else if row.state == State::Leased {
            let reason = nack.reason.as_deref().unwrap_or(reason::NONE_GIVEN);
            self.count_failed_attempt(queue, row, reason, Credit::Failed)?;
            if nack.is_final || is_last_attempt(queue, row) {
                return self.bury(queue, row, reason);
            }
        }
        // A deferral of no length still queues up behind the deferrals that fell due before it.
        if !delay.is_zero() || nack.deferral {
            row.set(TO_FRONT, nack.to == Place::Front);
            row.position = queue.next_position();
            return self.shift(queue, row, State::Delayed, after(self.now, delay));
        }
        let position = match nack.to {
            Place::Front => queue.front_position(),
            Place::Back => queue.next_position(),
        };
        self.make_ready(queue, row, position)
    }

    pub fn abandon(&mut self, queue: &mut Queue<'_>, row: &mut Row, counts: bool) -> Result<()> {
        row.set(TO_FRONT, true);
        if counts {
            return self.lose_lease(queue, row, reason::CONNECTION_CLOSED);
        }
        row.attempts = row.attempts.saturating_sub(1);
        (row.reason, row.failed) = (Some(reason::CONNECTION_CLOSED.into()), Some(self.now));
        let position = row.position;
        self.make_ready(queue, row, position)
    }

    pub fn lose_lease(&mut self, queue: &mut Queue<'_>, row: &mut Row, reason: &str) -> Result<()> {
        self.count_failed_attempt(queue, row, reason, Credit::Lost)?;
        if is_last_attempt(queue, row) {
            return self.bury(queue, row, reason);
        }
        let position = if row.has(TO_FRONT) { row.position } else { queue.next_position() };
        self.make_ready(queue, row, position)
    }

    fn count_failed_attempt(
        &mut self,
        queue: &mut Queue<'_>,
        row: &mut Row,
        reason: &str,
        credit: Credit,
    ) -> Result<()> {
        queue.state.totals.failed += 1;
        // A lease that ran out failed then, however late we come to it.
        (row.reason, row.failed) = (Some(reason.to_owned()), Some(self.now.min(row.rank)));
        self.credit(row.worker.as_deref(), credit)
    }

    fn bury(&mut self, queue: &mut Queue<'_>, row: &mut Row, reason: &str) -> Result<()> {
        queue.state.totals.died += 1;
        row.set(STARTED, false);
        row.position = queue.next_position();
        self.shift(queue, row, State::Dead, 0)?;
        self.execute("UPDATE jobs SET unique_key = NULL WHERE id = ?1", [row.id])?;
        self.fail_call(row, reason)
    }

    pub fn redrive(&mut self, queue: &mut Queue<'_>, row: &mut Row) -> Result<()> {
        row.attempts = 0;
        self.reopen_call(row)?;
        let position = queue.next_position();
        self.make_ready(queue, row, position)
    }
}

fn is_last_attempt(queue: &Queue<'_>, row: &Row) -> bool {
    let limit = row.attempts_allowed(&queue.state.settings);
    !row.has(NO_LIMIT) && limit > 0 && row.attempts >= limit
}
