//! Workers that named themselves.

use super::tx::{Tx, clamped};
use crate::store::{Millis, QueueName, Result, StoreError, Totals, Worker};

/// At this many, a new worker displaces the unregistered one that has been silent longest.
const MAX_WORKERS: usize = 10_000;
/// A worker's list of queues keeps this many, the latest.
const MAX_QUEUES: usize = 100;
const FORGET_AFTER: Millis = 24 * 3600 * 1000;
/// A worker that polls an empty queue causes a write only this often.
const SEEN_PRECISION: Millis = 5000;

#[derive(Clone, Copy)]
pub enum Credit {
    Seen,
    Processed,
    /// Takes back `Processed`.
    Unprocessed,
    Failed,
    /// A failure that is no sign of life.
    Lost,
    /// So many processed, and so many failed.
    Tally(u64, u64),
}

/// What is yet to be added to a worker's row. Its settlements come in runs, which share a write.
#[derive(Default)]
pub struct OwedCredit {
    worker: String,
    processed: i64,
    failed: i64,
    seen: Millis,
}

pub fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Worker> {
    Ok(Worker {
        name: row.get(0)?,
        queues: row.get::<_, String>(1)?.split_terminator(',').map(str::to_owned).collect(),
        started: row.get(2)?,
        last_seen: row.get(3)?,
        processed: row.get(4)?,
        failed: row.get(5)?,
        registered: row.get(6)?,
    })
}

/// Returns whether any of them was new.
fn add_queues(worker: &mut Worker, queues: &[QueueName]) -> bool {
    let known = worker.queues.len();
    for queue in queues {
        if !worker.queues.iter().any(|known| **known == **queue) {
            worker.queues.push(queue.to_string());
        }
    }
    let added = worker.queues.len() > known;
    worker.queues.drain(..worker.queues.len().saturating_sub(MAX_QUEUES));
    added
}

impl Tx<'_> {
    pub fn workers(&self, after: Option<&str>, limit: usize) -> Result<Vec<Worker>> {
        self.write_credit()?;
        let sql = "SELECT * FROM workers WHERE name >= coalesce(?1, '') AND name IS NOT ?1
            AND (registered OR last_seen > ?2) ORDER BY name";
        self.rows(sql, (after, self.now - FORGET_AFTER), limit, read)
    }

    pub fn worker(&self, name: &str) -> Result<Option<Worker>> {
        self.write_credit()?;
        let sql = "SELECT * FROM workers WHERE name = ?1 AND (registered OR last_seen > ?2)";
        self.first(sql, (name, self.now - FORGET_AFTER), read)
    }

    /// `None` if the worker is new and registered ones fill the table.
    fn worker_or_new(&self, name: &str) -> Result<Option<Worker>> {
        if let Some(worker) = self.worker(name)? {
            return Ok(Some(worker));
        }
        let evict = "DELETE FROM workers WHERE name =
            (SELECT name FROM workers WHERE NOT registered ORDER BY last_seen LIMIT 1)";
        let count = self.value("SELECT count(*) FROM workers", [])?;
        // Counting reads only pages, but finding whom to evict reads every row.
        self.count(if count >= Some(MAX_WORKERS) { MAX_WORKERS } else { 0 }, 0);
        if count >= Some(MAX_WORKERS) && self.execute(evict, [])? == 0 {
            return Ok(None);
        }
        Ok(Some(Worker {
            name: name.to_owned(),
            queues: Vec::new(),
            started: self.now,
            last_seen: self.now,
            processed: 0,
            failed: 0,
            registered: false,
        }))
    }

    fn save_worker(&self, worker: &Worker) -> Result<()> {
        let Worker { name, queues, started, processed, failed, registered, .. } = worker;
        let params = (name, queues.join(","), started, self.now, processed, failed, registered);
        self.execute("INSERT OR REPLACE INTO workers VALUES (?, ?, ?, ?, ?, ?, ?)", params)
            .map(drop)
    }

    pub fn see_worker(&self, name: &str, queues: &[QueueName]) -> Result<()> {
        let Some(mut worker) = self.worker_or_new(name)? else { return Ok(()) };
        if add_queues(&mut worker, queues) || self.now - worker.last_seen >= SEEN_PRECISION {
            self.save_worker(&worker)?;
        }
        Ok(())
    }

    pub fn credit(&self, worker: Option<&str>, credit: Credit) -> Result<()> {
        let Some(name) = worker else { return Ok(()) };
        let (processed, failed, seen) = match credit {
            Credit::Seen => (0, 0, self.now),
            Credit::Processed => (1, 0, self.now),
            Credit::Unprocessed => (-1, 0, 0),
            Credit::Failed => (0, 1, self.now),
            Credit::Lost => (0, 1, 0),
            Credit::Tally(processed, failed) => (clamped(processed), clamped(failed), self.now),
        };
        if self.credit.borrow().as_ref().is_some_and(|owed| owed.worker != name) {
            self.write_credit()?;
        }
        let mut owed = self.credit.borrow_mut();
        let owed =
            owed.get_or_insert_with(|| OwedCredit { worker: name.into(), ..Default::default() });
        owed.processed = owed.processed.saturating_add(processed);
        owed.failed = owed.failed.saturating_add(failed);
        owed.seen = owed.seen.max(seen);
        Ok(())
    }

    /// It comes before any read of the table, and before the commit.
    pub fn write_credit(&self) -> Result<()> {
        let Some(OwedCredit { worker, processed, failed, seen }) = self.credit.take() else {
            return Ok(());
        };
        let sql = "UPDATE OR FAIL workers SET processed = max(0, processed + ?2),
            failed = failed + ?3, last_seen = max(last_seen, ?4) WHERE name = ?1";
        self.execute(sql, (worker, processed, failed, seen)).map(drop)
    }

    pub fn register_worker(&self, name: &str, queue: &QueueName) -> Result<()> {
        let mut worker =
            self.worker_or_new(name)?.ok_or(StoreError::TooManyWorkers(MAX_WORKERS))?;
        add_queues(&mut worker, std::slice::from_ref(queue));
        let started = self.now;
        self.save_worker(&Worker { started, processed: 0, failed: 0, registered: true, ..worker })
    }

    pub fn unregister_worker(&self, name: &str, queue: &QueueName) -> Result<()> {
        let Some(mut worker) = self.worker(name)? else { return Ok(()) };
        worker.queues.retain(|known| **known != **queue);
        if worker.queues.is_empty() {
            return self.execute("DELETE FROM workers WHERE name = ?1", [name]).map(drop);
        }
        self.save_worker(&worker)
    }

    pub fn tally(
        &mut self,
        name: &QueueName,
        added: Totals,
        workers: &[(String, u64, u64)],
    ) -> Result<()> {
        let Some(mut state) = self.ledger.get(name).copied() else { return Ok(()) };
        state.totals += added;
        self.ledger.put(name, &state);
        workers.iter().try_for_each(|(worker, processed, failed)| {
            self.see_worker(worker, std::slice::from_ref(name))?;
            self.credit(Some(worker), Credit::Tally(*processed, *failed))
        })
    }

    pub fn count_failure(&mut self, name: &QueueName, worker: Option<&str>) -> Result<()> {
        self.create_queues([name].into_iter())?;
        if let Some(worker) = worker {
            self.see_worker(worker, std::slice::from_ref(name))?;
        }
        self.in_queue(name, |tx, queue| {
            queue.state.totals.failed += 1;
            tx.credit(worker, Credit::Failed)
        })
    }
}
