//! Jobs coming in.

use std::collections::{BTreeMap, BTreeSet};

use super::row::{Carried, MOVED, REMEMBER, Row, STARTED, State, TO_FRONT};
use super::tx::{Queue, Tx};
use super::workers::Credit;
use crate::store::time::{LATEST, after};
use crate::store::{
    CallTicket, Job, JobId, NewJob, Place, Pushed, QueueName, Result, Start, StoreError, reason,
};

impl Tx<'_> {
    pub fn push(&mut self, jobs: &[NewJob]) -> Result<Vec<Pushed>> {
        self.make_room(jobs, true)?;
        let push_one = |job: &NewJob| {
            self.in_queue(&job.queue, |tx, queue| {
                Ok(match tx.key_holder(queue, job.unique.as_deref())? {
                    Some(id) => Pushed { id, created: false },
                    None => Pushed { id: tx.add(queue, job, None)?, created: true },
                })
            })
        };
        jobs.iter().map(push_one).collect()
    }

    /// Refuses unless all of `jobs` fit, then creates their queues.
    pub fn make_room(&mut self, jobs: &[NewJob], heeds_keys: bool) -> Result<()> {
        self.check_room()?;
        let mut bounded = BTreeMap::<&QueueName, Vec<&NewJob>>::new();
        for job in jobs {
            if self.ledger.get(&job.queue).is_some_and(|queue| queue.settings.max_jobs > 0) {
                bounded.entry(&job.queue).or_default().push(job);
            }
        }
        for (name, jobs) in bounded {
            self.in_queue(name, |tx, queue| tx.check_max_jobs(queue, &jobs, heeds_keys))?;
        }
        self.create_queues(jobs.iter().map(|job| &job.queue))
    }

    fn check_max_jobs(&self, queue: &Queue<'_>, jobs: &[&NewJob], heeds_keys: bool) -> Result<()> {
        let (mut added, mut keys) = (0, BTreeSet::new());
        for job in jobs {
            let key = job.unique.as_deref().filter(|_| heeds_keys);
            let repeated = key.is_some_and(|key| !keys.insert(key));
            added += u64::from(!repeated && self.key_holder(queue, key)?.is_none());
        }
        let (counts, max_jobs) = (queue.state.counts, queue.state.settings.max_jobs);
        if added > 0 && counts.ready + counts.delayed + counts.leased + added > max_jobs {
            return Err(StoreError::QueueFull { queue: queue.name.clone(), max_jobs });
        }
        Ok(())
    }

    fn key_holder(&self, queue: &Queue<'_>, key: Option<&str>) -> Result<Option<JobId>> {
        let Some(key) = key else { return Ok(None) };
        self.value(
            "SELECT id FROM jobs INDEXED BY jobs_by_key WHERE generation = ?1 AND unique_key = ?2
             AND (state = 2 OR expires IS NULL OR expires > ?3) -- filed only",
            (queue.state.generation, key, self.now),
        )
    }

    pub fn add(
        &mut self,
        queue: &mut Queue<'_>,
        job: &NewJob,
        call: Option<&CallTicket>,
    ) -> Result<JobId> {
        self.ledger.globals.last_job += 1;
        queue.state.totals.pushed += 1;
        let (id, settings) = (self.ledger.globals.last_job, queue.state.settings);
        let retention = Some(settings.retention).filter(|retention| !retention.is_zero());
        let mut row = Row {
            expires: job.ttl.into_iter().chain(retention).min().map(|ttl| after(self.now, ttl)),
            label: job.label.clone(),
            call: call.map(|call| call.key.0.clone()),
            attempts: job.attempts,
            group: job.group.clone(),
            max_attempts: job.max_attempts,
            timeout: job.timeout,
            ..Row::new(id, job.priority, queue.next_position())
        };
        row.set(REMEMBER, job.remember);
        row.set(TO_FRONT, job.when_due == Place::Front);
        let due = match job.start.unwrap_or(Start::After(settings.delay)) {
            Start::After(delay) => after(self.now, delay),
            Start::At(time) => time.min(LATEST),
        };
        // Even when it is due already, a job bound for the front gets there in order of due time.
        if due > self.now || (row.has(TO_FRONT) && job.start.is_some()) {
            (row.state, row.rank) = (State::Delayed, due);
        }
        let carried = Carried {
            seq: queue.state.totals.pushed,
            created: self.now,
            unique: job.unique.clone().filter(|_| call.is_none()),
            attributes: job.attributes.clone(),
            content: job.content.clone(),
            call_id: call.map(|call| call.id.clone()),
            trace: job.trace.clone(),
        };
        self.insert(queue, row, carried)?;
        Ok(id)
    }

    pub fn restore(&mut self, job: &Job) -> Result<()> {
        let call = job.reply_to.as_ref().map(|reply_to| reply_to.key.0.clone());
        let mut row = Row {
            attempts: job.attempts.saturating_sub(1),
            deferrals: job.deferrals,
            expires: job.expires,
            label: job.label.clone(),
            reason: job.reason.clone(),
            failed: job.failed,
            group: job.group.clone(),
            max_attempts: job.origin.max_attempts,
            timeout: job.origin.timeout,
            call,
            flags: MOVED,
            ..Row::new(job.id, job.priority, job.origin.position)
        };
        row.set(REMEMBER, job.origin.remember);
        row.set(STARTED, job.group.is_some());
        let generation = self.ledger.get(&job.queue).map(|queue| queue.generation);
        if generation != Some(job.origin.generation) {
            return self.fail_call(&row, reason::PURGED);
        }
        self.in_queue(&job.queue, |tx, queue| {
            match tx.row(queue, job.id)? {
                Some(marker) if marker.state == State::Finished => tx.remove(queue, &marker)?,
                Some(_) => return Ok(()),
                None => {}
            }
            let key_is_free = tx.key_holder(queue, job.unique.as_deref())?.is_none();
            let carried = Carried {
                seq: job.seq,
                created: job.created,
                unique: job.unique.clone().filter(|_| key_is_free),
                attributes: job.attributes.clone(),
                content: job.content.clone(),
                call_id: job.call_id.clone(),
                trace: job.trace.clone(),
            };
            let totals = &mut queue.state.totals;
            totals.taken = totals.taken.saturating_sub(1);
            totals.acked = totals.acked.saturating_sub(1);
            tx.credit(job.worker.as_deref(), Credit::Unprocessed)?;
            if tx.call_of(&row)?.is_some_and(|call| call.cancelled) {
                queue.state.totals.cancelled += 1;
                return Ok(());
            }
            tx.reopen_call(&row)?;
            tx.insert(queue, row, carried)
        })
    }
}
