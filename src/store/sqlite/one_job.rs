//! One job, by its id: looking at it, cancelling it and retrying it.

use super::row::{self, Row, State, select};
use super::tx::{Queue, Tx};
use crate::store::{
    JobId, JobState, JobStatus, MAX_AHEAD, QueueName, REMEMBER_CANCELLED, Result, Retried,
};

impl Tx<'_> {
    /// Runs `body` on the job, if the queue has it.
    pub fn with_job<T>(
        &mut self,
        name: &QueueName,
        id: JobId,
        body: impl FnOnce(&mut Self, &mut Queue<'_>, Row, JobState) -> Result<T>,
    ) -> Result<Option<T>> {
        let found = self.with_queue(name, |tx, queue| {
            let Some(row) = tx.row(queue, id)? else { return Ok(None) };
            row.state.of_a_job().map(|state| body(tx, queue, row, state)).transpose()
        })?;
        Ok(found.flatten())
    }

    pub fn job(&mut self, name: &QueueName, id: JobId) -> Result<Option<JobStatus>> {
        let status = self.with_job(name, id, |tx, queue, _, state| {
            let found = tx.first(select!(job "WHERE id = ?1"), [id], Row::read_job)?;
            let Some((row, mut carried)) = found else { return Ok(None) };
            tx.load_body(&row, &mut carried)?;
            let ahead = tx.ahead(queue, &row)?;
            Ok(Some(JobStatus { job: row::job(queue, row, carried), state, ahead }))
        })?;
        Ok(status.flatten())
    }

    pub fn ahead(&self, queue: &Queue<'_>, row: &Row) -> Result<Option<u32>> {
        let first_rank = match row.state {
            State::Ready => i64::MIN,
            State::InGroup => row.rank,
            _ => return Ok(None),
        };
        // It counts from the head of the line and stops at the job, or at the limit.
        let sql = "SELECT id FROM jobs INDEXED BY jobs_in_order
            WHERE generation = ?1 AND state = ?2 AND rank >= ?3 ORDER BY rank, position";
        let mut statement = self.statement(sql)?;
        let mut ids = statement.query((queue.state.generation, row.state as u8, first_rank))?;
        let mut ahead = 0;
        while ahead < MAX_AHEAD
            && let Some(other) = ids.next()?
            && other.get::<_, JobId>(0)? != row.id
        {
            ahead += 1;
        }
        self.count(ahead as usize, 0);
        Ok(Some(ahead))
    }

    pub fn cancel(&mut self, name: &QueueName, id: JobId) -> Result<bool> {
        let cancelled = self.with_job(name, id, |tx, queue, row, _| {
            queue.state.totals.cancelled += 1;
            if let Some(call) = tx.open_call_of(&row)? {
                tx.end_call(call, None)?;
            }
            tx.remove(queue, &row)?;
            if row.lease.is_some() {
                tx.effects.revoked.push(id);
                tx.remember(queue, id, row.lease, REMEMBER_CANCELLED)?;
            }
            Ok(())
        })?;
        Ok(cancelled.is_some())
    }

    pub fn retry(&mut self, name: &QueueName, id: JobId) -> Result<Retried> {
        let retried = self.with_job(name, id, |tx, queue, mut row, state| {
            match state {
                JobState::Dead => tx.redrive(queue, &mut row)?,
                JobState::Delayed => tx.end_delay(queue, &mut row)?,
                JobState::Ready | JobState::Leased => return Ok(Retried::NotWaiting),
            }
            Ok(Retried::Done)
        })?;
        Ok(retried.unwrap_or(Retried::Unknown))
    }
}
