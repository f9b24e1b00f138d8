//! The one thread that uses the database. All operations that are waiting share a transaction
//! and its sync, and none of them is answered before that has succeeded.

use std::io::ErrorKind::StorageFull;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode};

use super::file::{Database, OpenError, Problem};
use super::ledger::Ledger;
use super::tray::{LONGEST_STAY, Tray};
use super::tx::{Effects, Health, Tx};
use super::work::{Allowance, UPKEEP};
use crate::store::time::{system_now, until};
use crate::store::{Millis, QueueName, Result, Signals, StoreError, StoreOptions};

/// The log is copied into the file once it has this many pages.
const CHECKPOINT_PAGES: i32 = 1000;
/// How soon after a fault a tick tries whether writing works again.
const PROBE_AFTER: Duration = Duration::from_secs(1);

pub struct Needs {
    /// Whether it can put something into an empty store.
    pub file: bool,
    /// False if a power cut may undo it.
    pub sync: bool,
    /// False if it writes nothing but upkeep, which it can do without.
    pub write: bool,
    pub turn: Turn,
    /// How many requests it may stand for: a worker's socket sends its acks together. At least 1.
    pub weight: usize,
    /// Its result can wait, since the caller then waits for the reply.
    pub is_call: bool,
}

impl Needs {
    /// Those of a change that leaves an empty store empty.
    pub const CHANGE: Self = Self {
        file: false,
        sync: true,
        write: true,
        turn: Turn::InOrder,
        weight: 1,
        is_call: false,
    };
}

/// When an operation runs among those that arrived with it.
pub enum Turn {
    InOrder,
    /// A take then finds the jobs that arrived with it, and needs no commit of its own.
    Last,
    /// `Last`, unless one of these queues has a job already. Then it need not wait for a sync.
    FirstIfReady(Vec<QueueName>),
}

pub trait Operation: Send {
    fn needs(&self) -> &Needs;
    /// Fails on a fault only, and may be run again after a rollback.
    fn run(&mut self, tx: &mut Tx<'_>) -> Result<()>;
    /// Replaces its result.
    fn fail(&mut self, fault: StoreError);
    /// Hands its result to its caller.
    fn answer(self: Box<Self>);
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::DiskFull,
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                Self::Damaged(error.to_string())
            }
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

pub struct Writer {
    database: Database,
    /// The file to create at first need. Until then an empty database in memory stands in.
    uncreated: Option<PathBuf>,
    ledger: Ledger,
    /// As of the last commit. A rollback drops it, and the next transaction loads it again.
    tray: Option<Tray>,
    options: StoreOptions,
    max_bytes: Option<u64>,
    signals: Arc<Signals>,
    unraised: Vec<Effects>,
    health: Health,
    /// Whether commits are synced at present.
    syncing: bool,
    /// Why and when the last checkpoint failed. Nothing is written until one succeeds, since the
    /// log would grow without end.
    stuck: Option<(StoreError, Instant)>,
}

fn execute(connection: &Connection, sql: &str) -> Result<()> {
    connection.prepare_cached(sql)?.execute([])?;
    Ok(())
}

impl Writer {
    pub fn new(
        path: Option<&Path>,
        max_bytes: Option<u64>,
        options: StoreOptions,
        signals: Arc<Signals>,
    ) -> Result<Self, OpenError> {
        let mut writer = Self {
            database: Database::in_memory().map_err(|problem| problem.at(Path::new("memory")))?,
            uncreated: path.map(Path::to_owned),
            ledger: Ledger::default(),
            tray: None,
            options,
            max_bytes,
            signals,
            unraised: Vec::new(),
            health: Health::default(),
            syncing: true,
            stuck: None,
        };
        if path.is_some_and(Path::exists) {
            writer.open_file()?;
        }
        Ok(writer)
    }

    fn open_file(&mut self) -> Result<(), OpenError> {
        let Some(path) = &self.uncreated else { return Ok(()) };
        let database = Database::open(path).map_err(|problem| problem.at(path))?;
        let unreadable = |error| match error {
            StoreError::Damaged(how) => Problem::Damaged(how).at(path),
            other => Problem::Io(std::io::Error::other(other)).at(path),
        };
        let tray = Tray::load(&database.connection).map_err(unreadable)?;
        self.ledger = Ledger::load(&database.connection).map_err(unreadable)?;
        self.tray = Some(tray);
        self.database = database;
        self.uncreated = None;
        self.syncing = true;
        self.signals.timer(Duration::ZERO);
        Ok(())
    }

    fn admit(&mut self, batch: &[Box<dyn Operation>]) -> Result<()> {
        if let Some(damage @ StoreError::Damaged(_)) = &self.health.failing {
            // Writing on could spread the damage.
            return Err(damage.clone());
        }
        if self.uncreated.is_some()
            && batch.iter().any(|operation| operation.needs().file)
            && let Err(error) = self.open_file()
        {
            // The node stays ready: a plain reply service may have no writable disk on purpose.
            if self.health.faults == 0 {
                tracing::error!("{error}");
            }
            self.health.faults += 1;
            let full = matches!(&error.problem, Problem::Io(cause) if cause.kind() == StorageFull);
            return Err(if full {
                StoreError::DiskFull
            } else {
                StoreError::Unavailable(error.to_string())
            });
        }
        Ok(())
    }

    /// Puts a new batch in order, and returns how many of its operations are to be served first:
    /// all, or else the takes that can do without the others and their sync.
    pub fn arrange(&self, batch: &mut [Box<dyn Operation>]) -> usize {
        let has_jobs =
            |name: &QueueName| self.ledger.get(name).is_some_and(|it| it.counts.ready > 0);
        let rank = |needs: &Needs| match &needs.turn {
            Turn::FirstIfReady(queues) if queues.iter().any(has_jobs) => 0,
            Turn::InOrder => 1,
            Turn::FirstIfReady(_) | Turn::Last => 2,
        };
        batch.sort_by_key(|operation| rank(operation.needs()));
        let early = batch.partition_point(|operation| rank(operation.needs()) == 0);
        if early > 0 && batch.iter().any(|operation| operation.needs().sync) {
            early
        } else {
            batch.len()
        }
    }

    /// Gives the first operations of `batch`, usually all, their final results. Returns how many.
    pub fn serve(&mut self, batch: &mut [Box<dyn Operation>]) -> usize {
        let writes = batch.iter().any(|operation| operation.needs().write);
        // While writes fail, reads go on without applying what has fallen due.
        let may_write = writes || self.health.failing.is_none();
        let mut served = self.transact(batch, may_write);
        if served.is_err() && may_write && !writes {
            served = self.transact(batch, false);
        }
        let fault = match served {
            Ok(ran) => return ran,
            Err(fault) => fault,
        };
        if let [alone] = batch {
            alone.fail(fault);
            return 1;
        }
        // Reads and small writes should not fail for the company that they were in.
        batch.chunks_mut(1).map(|alone| self.serve(alone)).sum()
    }

    /// Commits the first operations of `batch`, usually all, and returns how many.
    fn transact(&mut self, batch: &mut [Box<dyn Operation>], may_write: bool) -> Result<usize> {
        self.admit(batch)?;
        if may_write {
            self.get_unstuck()?;
        }
        let now = self.options.clock.as_ref().map_or_else(system_now, |clock| clock());
        let changes_before = self.database.connection.total_changes();
        let (ran, effects) = self.run_and_commit(batch, now, may_write).inspect_err(|fault| {
            self.roll_back(fault);
            self.note_fault(fault);
        })?;
        if may_write && self.database.connection.total_changes() != changes_before {
            self.note_commit();
        }
        self.publish(effects, now);
        Ok(ran)
    }

    fn run_and_commit(
        &mut self,
        batch: &mut [Box<dyn Operation>],
        now: Millis,
        may_write: bool,
    ) -> Result<(usize, Effects)> {
        let connection = &self.database.connection;
        let must_sync = batch.iter().any(|operation| operation.needs().sync);
        if must_sync != self.syncing {
            // NORMAL still writes the log, so the commit outlives the process, and the next sync
            // covers it.
            connection.execute_batch(match must_sync {
                true => "PRAGMA synchronous = FULL",
                false => "PRAGMA synchronous = NORMAL",
            })?;
            self.syncing = must_sync;
        }
        execute(connection, "BEGIN")?;
        let tray = self.tray.take().map_or_else(|| Tray::load(connection), Ok)?;
        let mut tx = Tx {
            connection,
            ledger: &mut self.ledger,
            tray: tray.into(),
            options: &self.options,
            max_bytes: self.max_bytes,
            signals: &self.signals,
            health: &self.health,
            now,
            effects: Effects::default(),
            credit: Default::default(),
            work: Default::default(),
            for_upkeep: if may_write { Allowance::of(UPKEEP) } else { Allowance::default() },
            still_behind: Vec::new(),
            room_until: Default::default(),
        };
        let mut ran = 0;
        for operation in batch {
            operation.run(&mut tx)?;
            ran += 1;
            if tx.has_done_enough() {
                break;
            }
        }
        if !may_write {
            // A read may have filed the tray, which has got no further than SQLite's cache.
            execute(connection, "ROLLBACK")?;
            tx.ledger.roll_back();
            return Ok((ran, tx.effects));
        }
        tx.write_credit()?;
        tx.save_tray()?;
        tx.ledger.flush(connection)?;
        execute(connection, "COMMIT")?;
        #[cfg(test)]
        tx.tray.borrow().assert_saved(connection);
        self.tray = Some(tx.tray.into_inner());
        Ok((ran, tx.effects))
    }

    fn roll_back(&mut self, fault: &StoreError) {
        self.ledger.roll_back();
        let connection = &self.database.connection;
        if !connection.is_autocommit()
            && let Err(error) = execute(connection, "ROLLBACK")
        {
            // The next BEGIN then fails and leads here again.
            tracing::error!(%error, "cannot roll back");
        }
        if !matches!(fault, StoreError::Damaged(_)) {
            // If it was the log that could not grow, this lets it start over in the room it has.
            let _ = connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
        }
    }

    fn publish(&mut self, mut effects: Effects, now: Millis) {
        let timer_before = self.ledger.next_timer();
        self.ledger.commit(now);
        for (queue, _, count) in &mut effects.ready {
            // Nobody is woken for jobs that the same transaction has handed out.
            let left = self.ledger.get(queue).map_or(0, |queue| queue.counts.ready);
            *count = usize::try_from(left).map_or(*count, |left| left.min(*count));
        }
        if let Some(at) = self.ledger.next_timer()
            && (effects.ticked || Some(at) != timer_before)
        {
            self.signals.timer(until(now, at));
        }
        if self.tray.as_ref().is_some_and(|tray| !tray.is_empty()) {
            self.signals.timer(LONGEST_STAY);
        }
        self.unraised.push(effects);
    }

    /// What the commits since the last call have to signal.
    pub fn effects(&mut self) -> Vec<Effects> {
        std::mem::take(&mut self.unraised)
    }

    /// Copies a long log into the file, between transactions. SQLite would do that by itself,
    /// but would not tell us if it failed.
    pub fn tidy(&mut self) {
        if self.database.log_pages.swap(0, Relaxed) >= CHECKPOINT_PAGES {
            let _ = self.checkpoint();
        }
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.stuck = None;
        let done = self.database.connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
        done.map_err(|error| match StoreError::from(error) {
            StoreError::Unavailable(why) => {
                StoreError::Unavailable(format!("cannot copy its log into its file: {why}"))
            }
            other => other,
        })
        .inspect_err(|fault| {
            self.note_fault(fault);
            self.stuck = Some((fault.clone(), Instant::now()));
        })
    }

    fn get_unstuck(&mut self) -> Result<()> {
        match &self.stuck {
            None => Ok(()),
            Some((fault, since)) if since.elapsed() < PROBE_AFTER / 2 => Err(fault.clone()),
            Some(_) => self.checkpoint(),
        }
    }

    fn note_commit(&mut self) {
        if !self.syncing {
            return;
        }
        self.health.commits += 1;
        if self.health.failing.take().is_some() {
            tracing::info!("the store can be written again");
        }
    }

    fn note_fault(&mut self, fault: &StoreError) {
        self.health.faults += 1;
        self.signals.timer(PROBE_AFTER);
        if self.health.failing.replace(fault.clone()).as_ref() != Some(fault) {
            tracing::error!("{fault}");
        }
    }
}
