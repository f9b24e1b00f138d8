//! Where a job's row is: in the tray or in its table. Only these operations, which go by id or
//! look for the head of a line, work on either. Any other statement has the tray filed first.

use bytes::Bytes;
use rusqlite::{CachedStatement, params};

use super::row::{BODY_APART, Carried, Row, State, select};
use super::tray::{Change, Entry};
use super::tx::{Queue, Tx, clamped};
use crate::store::time::{after, until};
use crate::store::{Content, JobId, Result, StoreError, attribute_bytes};

/// Ends a statement on `jobs` or `calls` that nothing in the tray can match, or whose caller has
/// looked there itself.
const FILED_ONLY: &str = "-- filed only";

/// A job with this many ready before it would only pass through the tray on its way to the table.
const LONG_LINE: u64 = 512;

/// A longer body goes into a table of its own, and a longer reply straight into its call's row.
pub const INLINE_BODY_BYTES: usize = 1024;

impl<'a> Tx<'a> {
    /// Every statement comes through here, so none can overlook the tray by mistake.
    pub fn statement(&self, sql: &str) -> Result<CachedStatement<'a>> {
        if !sql.ends_with(FILED_ONLY) && (sql.contains("jobs") || sql.contains("calls")) {
            self.file_tray()?;
        }
        Ok(self.connection.prepare_cached(sql)?)
    }

    pub fn file_tray(&self) -> Result<()> {
        if self.tray.borrow().is_empty() {
            return Ok(());
        }
        self.file_replies()?;
        let entries = self.tray.borrow_mut().empty(self.connection)?;
        for Entry { generation, row, carried, caller } in entries {
            self.file(generation, &row, &carried)?;
            if let Some((key, caller)) = row.call.as_ref().zip(caller) {
                self.file_call(row.id, key, &caller)?;
            }
        }
        Ok(())
    }

    pub fn save_tray(&self) -> Result<()> {
        if self.tray.borrow().is_full() {
            self.file_tray()?;
        } else if self.tray.borrow().has_many_replies() {
            self.file_replies()?;
        }
        self.tray.borrow_mut().save(self.connection)
    }

    pub fn is_in_tray(&self, id: JobId) -> bool {
        self.tray.borrow().get(id).is_some()
    }

    pub fn record_in_tray(&self, change: Change) -> Result<()> {
        self.count(1, 0);
        self.tray.borrow_mut().record(change)
    }

    pub fn row(&self, queue: &Queue<'_>, id: JobId) -> Result<Option<Row>> {
        if let Some(entry) = self.tray.borrow().get(id) {
            return Ok((entry.generation == queue.state.generation).then(|| entry.row.clone()));
        }
        let sql = select!("NOT INDEXED WHERE id = ?1 AND generation = ?2 -- filed only");
        self.first(sql, (clamped(id), queue.state.generation), Row::read)
    }

    /// The first of the ready jobs with no group.
    pub fn head(&self, queue: &Queue<'_>, label: Option<&str>) -> Result<Option<(Row, Carried)>> {
        const ANY: &str = select!(job "INDEXED BY jobs_in_order
            WHERE generation = ?1 AND state = 0 ORDER BY rank, position -- filed only");
        const LABELLED: &str = select!(job "INDEXED BY jobs_by_label
            WHERE generation = ?1 AND label = ?2 AND state = 0 ORDER BY rank, position
            -- filed only");
        let (tray, generation) = (self.tray.borrow(), queue.state.generation);
        let (ready_in_tray, first_in_tray) = tray.ready(generation);
        let filed = match label {
            _ if queue.state.counts.ready == queue.state.in_groups + ready_in_tray => None,
            None => self.first(ANY, [generation], Row::read_job)?,
            Some(label) => self.first(LABELLED, (generation, label), Row::read_job)?,
        };
        let is_first = |entry: &&Entry| {
            label.is_none() && filed.as_ref().is_none_or(|(row, _)| entry.row.place() < row.place())
        };
        let in_tray = first_in_tray.filter(is_first);
        Ok(in_tray.map(|entry| (entry.row.clone(), entry.carried.clone())).or(filed))
    }

    /// Stores a job that is new, and counts nothing.
    pub fn write_new(&self, queue: &Queue<'_>, row: &mut Row, mut carried: Carried) -> Result<()> {
        let Content { body, .. } = &mut carried.content;
        row.attribute_bytes = attribute_bytes(&carried.attributes);
        self.count(0, body.len() + row.attribute_bytes);
        row.set(BODY_APART, body.len() > INLINE_BODY_BYTES);
        if row.has(BODY_APART) {
            let body = std::mem::take(body);
            self.execute("INSERT OR FAIL INTO bodies VALUES (?1, ?2)", (row.id, &body[..]))?;
        }
        // A label, a unique key and a group are looked up in the table alone.
        let is_plain = row.state == State::Ready && row.label.is_none() && carried.unique.is_none();
        let generation = queue.state.generation;
        if !is_plain || queue.state.counts.ready >= LONG_LINE || self.tray.borrow().is_full() {
            return self.file(generation, row, &carried);
        }
        // It may be a slice of a request, which is large and counts against the budget.
        *body = Bytes::copy_from_slice(body);
        // As the table would give it back.
        row.timeout = row.timeout.map(|span| until(0, after(0, span)));
        let entry = Entry { generation, row: row.clone(), carried, caller: None };
        self.record_in_tray(Change::Added(Box::new(entry)))
    }

    fn file(&self, generation: i64, row: &Row, carried: &Carried) -> Result<()> {
        let attributes = Some(&carried.attributes).filter(|attributes| !attributes.is_empty());
        let attributes = attributes.and_then(|attributes| serde_json::to_string(attributes).ok());
        // OR FAIL spares SQLite a journal for the statement; any error ends the transaction.
        self.execute(
            "INSERT OR FAIL INTO jobs (id, generation, state, rank, position, priority, flags,
             attempts, deferrals, lease, expires, label, worker, reason, call, max_attempts,
             timeout, cutoff, failed, seq, created, unique_key, content_type, attributes, body,
             call_id, group_key, traceparent, tracestate)
             VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?) -- filed only",
            params![
                row.id,
                generation,
                row.state as u8,
                row.rank,
                row.position,
                row.priority,
                row.flags,
                row.attempts,
                row.deferrals,
                row.lease,
                row.expires,
                row.label,
                row.worker,
                row.reason,
                row.call,
                row.max_attempts,
                row.timeout.map(|span| after(0, span)),
                row.cutoff,
                row.failed,
                carried.seq,
                carried.created,
                carried.unique,
                carried.content.content_type,
                attributes,
                (!row.has(BODY_APART)).then_some(&carried.content.body[..]),
                carried.call_id,
                row.group,
                carried.trace.as_ref().map(|trace| &trace.parent),
                carried.trace.as_ref().map(|trace| &trace.state),
            ],
        )
        .map(drop)
    }

    /// Stores the changes made to `row`, and counts nothing.
    pub fn write_changed(&self, row: &Row) -> Result<()> {
        self.count(0, row.weight());
        if self.is_in_tray(row.id) {
            return self.record_in_tray(Change::Shifted(row.clone()));
        }
        self.execute(
            "UPDATE OR FAIL jobs SET state = ?, rank = ?, position = ?, flags = ?, attempts = ?,
             deferrals = ?, lease = ?, worker = ?, reason = ?, cutoff = ?, failed = ? WHERE id = ?
             -- filed only",
            params![
                row.state as u8,
                row.rank,
                row.position,
                row.flags,
                row.attempts,
                row.deferrals,
                row.lease,
                row.worker,
                row.reason,
                row.cutoff,
                row.failed,
                row.id
            ],
        )
        .map(drop)
    }

    /// Deletes the row and counts nothing.
    pub fn delete(&self, row: &Row) -> Result<()> {
        // A call outlives its job.
        if self.tray.borrow().get(row.id).is_some_and(|entry| entry.caller.is_some()) {
            self.file_tray()?;
        }
        if self.is_in_tray(row.id) {
            self.record_in_tray(Change::Removed(row.id))?;
        } else {
            self.execute("DELETE FROM jobs WHERE id = ?1 -- filed only", [row.id])?;
        }
        self.count(0, row.weight());
        if row.has(BODY_APART) {
            let size = self.value("SELECT length(body) FROM bodies WHERE id = ?1", [row.id])?;
            self.count(0, size.unwrap_or(0));
            self.execute("DELETE FROM bodies WHERE id = ?1", [row.id])?;
        }
        Ok(())
    }

    /// Fetches a body that lies apart.
    pub fn load_body(&self, row: &Row, carried: &mut Carried) -> Result<()> {
        if row.has(BODY_APART) {
            let body = self.value::<Vec<u8>>("SELECT body FROM bodies WHERE id = ?1", [row.id])?;
            let lost = || StoreError::Damaged(format!("job {} has no body", row.id));
            carried.content.body = Bytes::from(body.ok_or_else(lost)?);
        }
        self.count(1, row.weight() + carried.content.body.len());
        Ok(())
    }
}
