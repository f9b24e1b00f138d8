//! Operations on a queue as a whole.

use std::collections::BTreeSet;

use super::ledger::QueueState;
use super::row::{Row, State, select};
use super::tx::{Queue, Tx};
use super::work::{Allowance, STEP};
use crate::store::time::{earlier, until};
use crate::store::{
    Counts, HeldBack, Millis, QueueChange, QueueInfo, QueueName, Result, StoreError, Summary,
    Sweep, Swept, reason,
};

/// The oldest age looks at this many of a queue's priorities, the most urgent ones.
const PRIORITIES_SEARCHED: usize = 64;

impl Tx<'_> {
    /// Creates all of these that are missing, or none.
    pub fn create_queues<'n>(&mut self, names: impl Iterator<Item = &'n QueueName>) -> Result<()> {
        let missing: BTreeSet<_> = names.filter(|name| self.ledger.get(name).is_none()).collect();
        if !missing.is_empty() && self.ledger.len() + missing.len() > self.options.max_queues {
            return Err(StoreError::TooManyQueues(self.options.max_queues));
        }
        for name in missing {
            let (generation, created, updated) = (self.new_generation(), self.now, self.now);
            let state = QueueState { generation, created, updated, ..Default::default() };
            self.ledger.put(name, &state);
        }
        Ok(())
    }

    fn new_generation(&mut self) -> i64 {
        self.ledger.globals.last_generation += 1;
        self.ledger.globals.last_generation
    }

    pub fn configure(&mut self, name: &QueueName, change: &QueueChange) -> Result<QueueInfo> {
        match (change.must_exist, self.ledger.get(name)) {
            (Some(true), None) => return Err(StoreError::NoSuchQueue(name.clone())),
            (Some(false), Some(_)) => return Err(StoreError::QueueExists(name.clone())),
            _ => self.create_queues([name].into_iter())?,
        }
        self.in_queue(name, |tx, queue| {
            let old = queue.state.settings;
            queue.state.settings = change.applied_to(old);
            queue.state.updated = tx.now;
            if old.rate != queue.state.settings.rate {
                (queue.state.bucket, queue.state.refilled) = Default::default();
            }
            if old.group_concurrency != queue.state.settings.group_concurrency
                && queue.state.in_groups > 0
            {
                (queue.state.regrouping, queue.state.timer) = (Some(0), Some(0));
                tx.catch_up(queue)?;
            }
            if old != queue.state.settings {
                tx.effects.changed.push(name.clone());
            }
            tx.describe(queue)
        })
    }

    pub fn queue(&mut self, name: &QueueName) -> Result<Option<QueueInfo>> {
        self.with_queue(name, |tx, queue| tx.describe(queue))
    }

    pub fn queues(&mut self, after: &str, limit: usize) -> Result<Vec<QueueInfo>> {
        let page = self.ledger.after(after).take(limit);
        let names: Vec<_> = page.map(|(name, _)| name.clone()).collect();
        names.iter().filter_map(|name| self.queue(name).transpose()).collect()
    }

    fn describe(&self, queue: &Queue<'_>) -> Result<QueueInfo> {
        let QueueState { settings, created, updated, counts, totals, .. } = queue.state;
        Ok(QueueInfo {
            name: queue.name.clone(),
            settings,
            created,
            updated,
            counts,
            totals,
            rates: self.ledger.history(queue.name, self.now, 1).pop().unwrap_or_default(),
            oldest_age: self.oldest_ready(queue)?.map(|created| until(created, self.now)),
            held_back: self.held_back(queue)?,
            waiting: self.signals.waiting(queue.name),
        })
    }

    fn held_back(&self, queue: &Queue<'_>) -> Result<Option<HeldBack>> {
        let state = &queue.state;
        Ok(match state.limit_reached(self.now) {
            _ if state.counts.ready == 0 => None,
            _ if state.settings.paused => Some(HeldBack::Paused),
            Some(limit) => Some(limit),
            None if state.counts.ready > state.in_groups => None,
            None => self.offer(queue, None)?.is_none().then_some(HeldBack::Groups),
        })
    }

    /// Jobs that never moved stand in order of age within their priority; the rest have an index.
    fn oldest_ready(&self, queue: &Queue<'_>) -> Result<Option<Millis>> {
        if queue.state.counts.ready == 0 {
            return Ok(None);
        }
        let generation = queue.state.generation;
        let mut oldest = self.value(
            "SELECT created FROM jobs INDEXED BY jobs_moved
             WHERE generation = ?1 AND flags & 1 AND state = 0 ORDER BY created",
            [generation],
        )?;
        oldest = earlier(oldest, self.oldest_in_groups(queue)?);
        let mut priority = -1;
        for _ in 0..PRIORITIES_SEARCHED {
            let next = "SELECT rank FROM jobs INDEXED BY jobs_in_order
                WHERE generation = ?1 AND state = 0 AND rank > ?2 ORDER BY rank";
            let Some(next) = self.value::<i64>(next, (generation, priority))? else { break };
            priority = next;
            let first = "SELECT created FROM jobs INDEXED BY jobs_in_order WHERE generation = ?1
                AND state = 0 AND rank = ?2 AND position > 0 ORDER BY position";
            oldest = earlier(oldest, self.value(first, (generation, priority))?);
        }
        Ok(oldest)
    }

    pub fn purge(&mut self, name: &QueueName) -> Result<()> {
        self.in_queue(name, |tx, queue| {
            tx.ledger.globals.discarded.push(queue.state.generation);
            queue.state = QueueState {
                generation: tx.new_generation(),
                counts: Counts::default(),
                in_groups: 0,
                finished: 0,
                timer: queue.state.refilled,
                inherited: None,
                regrouping: None,
                ..queue.state
            };
            tx.upkeep(Self::delete_discarded)
        })
    }

    pub fn delete_queue(&mut self, name: &QueueName) -> Result<()> {
        self.purge(name)?;
        self.delete_schedules(name)?;
        self.ledger.remove(name);
        self.effects.deleted_a_queue = true;
        Ok(())
    }

    /// Deletes some of the jobs that purges have left behind.
    pub fn delete_discarded(&mut self, allowance: &mut Allowance) -> Result<()> {
        let Some(&generation) = self.ledger.globals.discarded.last() else { return Ok(()) };
        let sql = select!("INDEXED BY jobs_in_order WHERE generation = ?1");
        let limit = allowance.rows_left();
        let rows = self.rows(sql, [generation], limit, Row::read)?;
        let found = rows.len();
        let done = self.work_through(allowance, rows, |tx, row| {
            tx.fail_call(&row, reason::PURGED)?;
            tx.discard_group(generation, &row)?;
            tx.delete(&row)
        })?;
        if done == found && found < limit {
            self.ledger.globals.discarded.pop();
        }
        Ok(())
    }

    pub fn sweep(&mut self, name: &QueueName, sweep: Sweep) -> Result<Swept> {
        let state = match sweep {
            Sweep::Redrive => State::Dead,
            Sweep::Remove(state) => state.into(),
            Sweep::Forget => State::Finished,
        };
        self.in_queue(name, |tx, queue| {
            let mut rows = tx.ranked(queue, state, i64::MAX, STEP.rows)?;
            if let Some(rest) = state.continued() {
                rows.extend(tx.ranked(queue, rest, i64::MAX, STEP.rows - rows.len())?);
            }
            let jobs = tx.work_through(&mut Allowance::of(STEP), rows, |tx, mut row| {
                if let Sweep::Redrive = sweep {
                    return tx.redrive(queue, &mut row);
                }
                tx.fail_call(&row, reason::PURGED)?;
                tx.remove(queue, &row)
            })?;
            Ok(Swept { jobs: jobs as u64, left: *state.count(&mut queue.state) })
        })
    }

    pub fn summary(&self) -> Summary {
        let mut summary = Summary {
            queues: self.ledger.len() as u64,
            counts: Counts::default(),
            totals: self.ledger.totals,
            reply_bytes: self.ledger.globals.reply_bytes,
            commits: self.health.commits,
            faults: self.health.faults,
            failing: self.health.failing.clone(),
            degraded: None,
        };
        for (_, queue) in self.ledger.after("") {
            summary.counts += queue.counts;
        }
        summary
    }
}
