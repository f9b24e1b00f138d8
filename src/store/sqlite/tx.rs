//! What an operation has at hand while it runs. The operations are in the files beside this one.

use std::cell::Cell;

use rusqlite::{Connection, OptionalExtension, Params};

use super::ledger::{Ledger, QueueState};
use crate::store::time::earlier;
use crate::store::{Millis, QueueName, Result, Signals, StoreError, StoreOptions};

pub struct Tx<'a> {
    pub connection: &'a Connection,
    pub ledger: &'a mut Ledger,
    pub options: &'a StoreOptions,
    pub max_bytes: Option<u64>,
    pub signals: &'a Signals,
    pub health: &'a Health,
    pub now: Millis,
    pub effects: Effects,
    /// The size of the large bodies that the results so far hold in memory.
    pub loaded_bytes: Cell<usize>,
}

#[derive(Default)]
pub struct Health {
    pub commits: u64,
    pub faults: u64,
    pub failing: Option<StoreError>,
    /// Leases bound to the connections of an earlier process may remain.
    pub inherited_leases: bool,
}

/// What follows once the transaction is durable.
#[derive(Default)]
pub struct Effects {
    pub ready: Vec<(QueueName, Option<String>, usize)>,
    pub changed: Vec<QueueName>,
    pub keys: Vec<String>,
    pub ticked: bool,
    pub released_inherited: bool,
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
        Ok(self.connection.prepare_cached(sql)?.execute(params)?)
    }

    pub fn first<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_row(params, read).optional()?)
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
        let mut statement = self.connection.prepare_cached(sql)?;
        Ok(statement.query_map(params, read)?.take(limit).collect::<rusqlite::Result<_>>()?)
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
            self.ledger.put(name, queue.state);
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

    /// Whether the pages in use have reached the operator's limit. What adds data asks first;
    /// what drains the store does not, so a full store can always be emptied.
    pub fn is_full(&self) -> Result<bool> {
        let Some(max_bytes) = self.max_bytes else { return Ok(false) };
        let pragma = |sql| self.value::<u64>(sql, []).map(Option::unwrap_or_default);
        let pages = pragma("PRAGMA page_count")?.saturating_sub(pragma("PRAGMA freelist_count")?);
        Ok(pages * pragma("PRAGMA page_size")? >= max_bytes)
    }
}

/// A number from a client as SQLite takes it. No id or sequence number reaches the cut.
pub fn clamped(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}
