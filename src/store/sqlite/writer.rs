//! The one thread that uses the database. All operations that are waiting share a transaction
//! and its sync, and none of them is answered before that has succeeded.

use std::io::ErrorKind::StorageFull;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode};

use super::file::{Database, OpenError, Problem};
use super::ledger::Ledger;
use super::tx::{Effects, Health, Tx};
use crate::store::time::{system_now, until};
use crate::store::{Millis, Result, Signals, StoreError, StoreOptions};

/// A transaction ends early once its results hold this much.
const BATCH_BYTES: usize = 16 << 20;
/// How soon after a fault a tick tries whether writing works again.
const PROBE_AFTER: Duration = Duration::from_secs(1);

pub trait Operation: Send {
    /// Whether it can put something into an empty store.
    fn needs_file(&self) -> bool;
    /// False if a power cut may undo it.
    fn needs_sync(&self) -> bool;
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
    options: StoreOptions,
    max_bytes: Option<u64>,
    signals: Arc<Signals>,
    health: Health,
    /// Whether commits are synced at present.
    syncing: bool,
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
            options,
            max_bytes,
            signals,
            health: Health::default(),
            syncing: true,
        };
        if path.is_some_and(Path::exists) {
            writer.open_file()?;
        }
        Ok(writer)
    }

    fn open_file(&mut self) -> Result<(), OpenError> {
        let Some(path) = &self.uncreated else { return Ok(()) };
        let database = Database::open(path).map_err(|problem| problem.at(path))?;
        self.ledger = Ledger::load(&database.connection).map_err(|error| match error {
            StoreError::Damaged(how) => Problem::Damaged(how).at(path),
            other => Problem::Io(std::io::Error::other(other)).at(path),
        })?;
        self.database = database;
        self.uncreated = None;
        self.syncing = true;
        self.health.inherited_leases = true;
        self.signals.timer(Duration::ZERO);
        Ok(())
    }

    fn admit(&mut self, batch: &[Box<dyn Operation>]) -> Result<()> {
        if let Some(damage @ StoreError::Damaged(_)) = &self.health.failing {
            // Writing on could spread the damage.
            return Err(damage.clone());
        }
        if self.uncreated.is_some()
            && batch.iter().any(|operation| operation.needs_file())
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

    /// Gives the first operations of `batch`, usually all, their final results. Returns how many.
    pub fn serve(&mut self, batch: &mut [Box<dyn Operation>]) -> usize {
        let fault = match self.transact(batch) {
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
    fn transact(&mut self, batch: &mut [Box<dyn Operation>]) -> Result<usize> {
        self.admit(batch)?;
        let now = self.options.clock.as_ref().map_or_else(system_now, |clock| clock());
        let changes_before = self.database.connection.total_changes();
        let (ran, effects) = self.run_and_commit(batch, now).inspect_err(|fault| {
            self.roll_back(fault);
            self.note_fault(fault);
        })?;
        if self.syncing && self.database.connection.total_changes() != changes_before {
            self.note_commit();
        }
        self.publish(effects, now);
        Ok(ran)
    }

    fn run_and_commit(
        &mut self,
        batch: &mut [Box<dyn Operation>],
        now: Millis,
    ) -> Result<(usize, Effects)> {
        let connection = &self.database.connection;
        let must_sync = batch.iter().any(|operation| operation.needs_sync());
        if must_sync != self.syncing {
            // NORMAL still writes the log, so the commit outlives the process, and the next sync
            // covers it.
            connection.pragma_update(
                None,
                "synchronous",
                if must_sync { "FULL" } else { "NORMAL" },
            )?;
            self.syncing = must_sync;
        }
        execute(connection, "BEGIN")?;
        let mut tx = Tx {
            connection,
            ledger: &mut self.ledger,
            options: &self.options,
            max_bytes: self.max_bytes,
            signals: &self.signals,
            health: &self.health,
            now,
            effects: Effects::default(),
            loaded_bytes: Default::default(),
        };
        let mut ran = 0;
        for operation in batch {
            operation.run(&mut tx)?;
            ran += 1;
            if tx.loaded_bytes.get() > BATCH_BYTES {
                break;
            }
        }
        tx.ledger.flush(connection)?;
        execute(connection, "COMMIT")?;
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

    fn publish(&mut self, effects: Effects, now: Millis) {
        let timer_before = self.ledger.next_timer();
        self.ledger.commit(now);
        self.health.inherited_leases &= !effects.released_inherited;
        for (queue, label, count) in &effects.ready {
            self.signals.ready(queue, label, *count);
        }
        effects.changed.iter().for_each(|queue| self.signals.changed(queue));
        effects.keys.iter().for_each(|key| self.signals.reply(key));
        if let Some(at) = self.ledger.next_timer()
            && (effects.ticked || Some(at) != timer_before)
        {
            self.signals.timer(until(now, at));
        }
    }

    fn note_commit(&mut self) {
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
