//! What an operation has at hand while it runs. The operations are in the files beside this one.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Params};

use super::ledger::{Ledger, QueueState};
use super::tray::Tray;
use super::work::{Allowance, Work};
use super::workers::OwedCredit;
use crate::store::time::earlier;
use crate::store::{
    CallOutcome, JobId, Millis, QueueName, Result, Signals, StoreError, StoreOptions,
};

pub struct Tx<'a> {
    pub connection: &'a Connection,
    pub ledger: &'a mut Ledger,
    pub tray: RefCell<Tray>,
    pub options: &'a StoreOptions,
    pub max_bytes: Option<u64>,
    pub signals: &'a Signals,
    pub health: &'a Health,
    pub now: Millis,
    pub effects: Effects,
    pub credit: RefCell<Option<OwedCredit>>,
    /// What the operations so far have asked for.
    pub work: Cell<Work>,
    pub for_upkeep: Allowance,
    /// The generations of the queues that have had their share of upkeep, and needed more.
    pub still_behind: Vec<i64>,
    /// The store cannot be full before [`Tx::growth`] has reached this.
    pub room_until: Cell<u64>,
}

#[derive(Default)]
pub struct Health {
    pub commits: u64,
    pub faults: u64,
    pub failing: Option<StoreError>,
}

/// What follows once the transaction is durable.
#[derive(Default)]
pub struct Effects {
    pub ready: Vec<(QueueName, Option<String>, usize)>,
    pub changed: Vec<QueueName>,
    pub room: Vec<QueueName>,
    pub deleted_a_queue: bool,
    pub keys: Vec<String>,
    /// The key, the job and the outcome of each call that ended.
    pub ended: Vec<(Arc<str>, JobId, CallOutcome)>,
    pub revoked: Vec<JobId>,
    pub ticked: bool,
}

impl Effects {
    /// Raises all but the calls that ended.
    pub fn raise(&self, signals: &Signals) {
        self.ready.iter().for_each(|(queue, label, count)| signals.ready(queue, label, *count));
        self.room.iter().for_each(|queue| signals.room(queue));
        self.changed.iter().for_each(|queue| signals.changed(queue));
        self.keys.iter().for_each(|key| signals.reply(key));
        if self.deleted_a_queue {
            signals.outdate_settings();
        }
        self.revoked.iter().for_each(|&job| signals.revoked(job));
    }

    pub fn tell_callers(self, signals: &Signals) {
        self.ended
            .into_iter()
            .for_each(|(key, job, outcome)| signals.call_ended(&key, job, outcome));
    }
}

/// A queue, checked out of the ledger for the length of one operation.
pub struct Queue<'a> {
    pub name: &'a QueueName,
    pub state: QueueState,
}

impl Queue<'_> {
    pub fn wake_at(&mut self, time: Option<Millis>) {
        self.state.timer = earlier(self.state.timer, time);
    }

    pub fn next_position(&mut self) -> i64 {
        self.state.last_position += 1;
        self.state.last_position
    }
}

impl Tx<'_> {
    pub fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.count(1, 0);
        Ok(self.statement(sql)?.execute(params)?)
    }

    pub fn first<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        self.count(1, 0);
        Ok(self.statement(sql)?.query_row(params, read).optional()?)
    }

    /// The value in the first column of the first row.
    pub fn value<T: rusqlite::types::FromSql>(
        &self,
        sql: &str,
        params: impl Params,
    ) -> Result<Option<T>> {
        self.first(sql, params, |row| row.get(0))
    }

    /// The first `limit` rows. SQLite produces them one by one, so the rest cost nothing.
    pub fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        limit: usize,
        read: impl FnMut(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let mut statement = self.statement(sql)?;
        let rows = statement.query_map(params, read)?.take(limit);
        let rows: Vec<T> = rows.collect::<rusqlite::Result<_>>()?;
        self.count(rows.len(), 0);
        Ok(rows)
    }

    /// Runs `body` on the queue, if it exists, after applying what has fallen due in it.
    pub fn with_queue<T>(
        &mut self,
        name: &QueueName,
        body: impl FnOnce(&mut Self, &mut Queue<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(&state) = self.ledger.get(name) else { return Ok(None) };
        let mut queue = Queue { name, state };
        self.catch_up(&mut queue)?;
        let result = body(self, &mut queue);
        if queue.state != state {
            let new = &queue.state;
            if new.has_limits()
                && new.counts.ready > 0
                && new.limit_reached(self.now).is_none()
                && self.effects.room.last() != Some(name)
            {
                self.effects.room.push(name.clone());
            }
            self.ledger.put(name, &queue.state);
        }
        result.map(Some)
    }

    /// Like [`Self::with_queue`], but a missing queue is an error.
    pub fn in_queue<T>(
        &mut self,
        name: &QueueName,
        body: impl FnOnce(&mut Self, &mut Queue<'_>) -> Result<T>,
    ) -> Result<T> {
        self.with_queue(name, body)?.ok_or_else(|| StoreError::NoSuchQueue(name.clone()))
    }

    pub fn check_room(&self) -> Result<()> {
        if self.is_full()? { Err(StoreError::StoreFull) } else { Ok(()) }
    }

    /// Whether the pages in use have reached the operator's limit. What adds data asks first;
    /// what drains the store does not, so a full store can always be emptied.
    pub fn is_full(&self) -> Result<bool> {
        let Some(max_bytes) = self.max_bytes else { return Ok(false) };
        if self.growth() < self.room_until.get() {
            return Ok(false);
        }
        let pragma = |sql| self.value::<u64>(sql, []).map(Option::unwrap_or_default);
        let pages = pragma("PRAGMA page_count")?.saturating_sub(pragma("PRAGMA freelist_count")?);
        let room = max_bytes.saturating_sub(pages * pragma("PRAGMA page_size")?);
        if room == 0 && !self.tray.borrow().is_empty() {
            // Its table also holds jobs that are long gone.
            self.file_tray()?;
            return self.is_full();
        }
        self.room_until.set(self.growth() + room);
        Ok(room == 0)
    }

    /// More than the transaction can have added to the file: a row splits a few pages at most.
    fn growth(&self) -> u64 {
        let Work { rows, bytes } = self.work.get();
        2 * bytes as u64 + ((rows as u64) << 16)
    }
}

/// A number from a client as SQLite takes it. No id or sequence number reaches the cut.
pub fn clamped(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}
