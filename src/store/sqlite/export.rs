//! Reading all of a store that no server has open.

use std::fs::{self, File};
use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use rusqlite::{Connection, Params};
use sha2::{Digest, Sha256};

use super::file::{OpenError, Problem, check_format, lock, open_to_read};
use super::ledger::{Ledger, QueueState};
use super::row::{self, Carried, MOVED, NO_LIMIT, Row, STARTED, State, TO_FRONT, select};
use super::tray::{AnsweredCall, Caller, Entry, Reply, Tray};
use super::tx::Queue;
use super::{schedules, workers};
use crate::store::transfer::{Item, Manifest, SavedCall, SavedJob, SavedQueue, StreamItem};
use crate::store::{
    CallKey, Content, Lease, NewReply, Producer, Result, StoreError, StreamKey, TokenDigest,
};

type Sink<'a> = &'a mut dyn FnMut(Item) -> Result<()>;

/// Shows a file of format 1, which is only read, as format 2 has it.
const AS_FORMAT_2: &str = "
    CREATE TEMP VIEW jobs AS SELECT *, NULL AS max_attempts, NULL AS timeout, NULL AS cutoff,
        NULL AS failed, NULL AS call_id, NULL AS group_key, NULL AS traceparent,
        NULL AS tracestate FROM main.jobs;
    CREATE TEMP VIEW schedules (queue, name, next, spec) AS SELECT 0, 0, 0, 0 WHERE 0;
    CREATE TEMP VIEW calls AS SELECT *, 0 AS cancelled, NULL AS missed, NULL AS content_type,
        NULL AS body FROM main.calls;
    CREATE TEMP VIEW streams (id, key, state) AS SELECT 0, '', '' WHERE 0";

const AS_FORMAT_3: &str = "CREATE TEMP VIEW tray (id, changes) AS SELECT 0, x'' WHERE 0";

pub struct Export {
    connection: Connection,
    _lock: File,
}

impl Export {
    /// Keeps servers off the file for as long as it lives.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let open = || -> Result<Self, Problem> {
            let connection = open_to_read(path)?;
            let _lock = lock(&fs::canonicalize(path)?)?;
            connection.pragma_update(None, "temp_store", "MEMORY")?;
            let steps = [AS_FORMAT_2, AS_FORMAT_3].into_iter().zip(2..);
            let format = check_format(&connection)?;
            for (views, _) in steps.filter(|(_, shown)| *shown > format) {
                connection.execute_batch(views)?;
            }
            Ok(Self { connection, _lock })
        };
        open().map_err(|problem| problem.at(path))
    }

    pub(in crate::store) fn manifest(&self) -> Result<Manifest> {
        let mut hash = Sha256::new();
        let sql = "SELECT json_array(name, state) FROM ledger
            UNION ALL SELECT json_array(kind, name, hex(value)) FROM records
            UNION ALL SELECT json_array(queue, name, next, hex(spec)) FROM schedules";
        self.each(sql, [], |row| {
            hash.update(row.get::<_, String>(0)?);
            Ok(())
        })?;
        let globals = Ledger::load(&self.connection)?.globals;
        let fingerprint = BASE64.encode(hash.finalize());
        Ok(Manifest { fingerprint, last_job: globals.last_job, last_reply: globals.last_reply })
    }

    pub(in crate::store) fn read(&self, sink: Sink<'_>) -> Result<()> {
        let (ledger, tray) = (Ledger::load(&self.connection)?, Tray::load(&self.connection)?);
        for (name, &state) in ledger.after("") {
            self.read_queue(&Queue { name, state }, &tray, sink)?;
        }
        self.each("SELECT * FROM schedules", [], |row| {
            let (queue, schedule) = schedules::read(row)?;
            sink(Item::Schedule(queue, schedule))
        })?;
        let sql = "SELECT seq, key, token, missed, expires, content_type, body FROM replies
            UNION ALL SELECT reply, key, token, missed, expires, content_type, body FROM calls
            WHERE missed IS NOT NULL";
        self.each(sql, [], |row| {
            let body = row.get::<_, Vec<u8>>(6)?.into();
            let content = Content { content_type: row.get(5)?, body };
            let token = TokenDigest(row.get(2)?);
            let reply = NewReply { key: row.get(1)?, token, content, missed: row.get(3)? };
            sink(Item::Reply { reply, seq: row.get(0)?, expires: row.get(4)? })
        })?;
        // The open call of a job that a purge has left behind would never end.
        let sql = "SELECT key, token, secret, job, reply, failure, cancelled, expires FROM calls
            WHERE expires IS NOT NULL OR NOT EXISTS (SELECT 1 FROM jobs WHERE id = calls.job
            AND generation IN (SELECT value FROM ledger, json_each(ledger.state, '$.discarded')
            WHERE name = ''))";
        self.each(sql, [], |row| {
            let (key, token, secret, job, reply, failure, cancelled, expires) = row.try_into()?;
            let token = TokenDigest(token);
            let call = SavedCall { key, token, secret, job, reply, failure, cancelled, expires };
            sink(Item::Call(call))
        })?;
        read_tray_calls(&tray, &ledger.globals.discarded, sink)?;
        self.read_streams(sink)?;
        self.each("SELECT * FROM workers", [], |row| sink(Item::Worker(workers::read(row)?)))?;
        self.each("SELECT kind, name, value FROM records", [], |row| {
            let (kind, name, value): (_, _, Vec<u8>) = row.try_into()?;
            sink(Item::Record { kind, name, value: value.into() })
        })
    }

    fn read_queue(&self, queue: &Queue<'_>, tray: &Tray, sink: Sink<'_>) -> Result<()> {
        let QueueState { settings, created, updated, totals, last_position, .. } = queue.state;
        let name = queue.name.clone();
        sink(Item::Queue(SavedQueue { name, settings, created, updated, totals, last_position }))?;
        let order = |row: &Row| (row.state as u8, row.place());
        let of_queue = |entry: &&Entry| entry.generation == queue.state.generation;
        let mut in_tray: Vec<_> = tray.entries().filter(of_queue).collect();
        in_tray.sort_by_key(|entry| order(&entry.row));
        let mut in_tray =
            in_tray.into_iter().map(|entry| (entry.row.clone(), entry.carried.clone())).peekable();
        let sql = select!(job "WHERE generation = ?1 ORDER BY state, rank, position");
        self.each(sql, [queue.state.generation], |found| {
            let filed = Row::read_job(found)?;
            while let Some(job) = in_tray.next_if(|(row, _)| order(row) < order(&filed.0)) {
                self.read_job(queue, job, sink)?;
            }
            self.read_job(queue, filed, sink)
        })?;
        in_tray.try_for_each(|job| self.read_job(queue, job, sink))
    }

    fn read_job(&self, queue: &Queue<'_>, job: (Row, Carried), sink: Sink<'_>) -> Result<()> {
        let (row, mut carried) = job;
        if row.state == State::Finished && row.lease.is_some() {
            // Its holder will be told that the lease is lost, only not why.
            return Ok(());
        }
        if row.has(row::BODY_APART) {
            let mut body =
                self.connection.prepare_cached("SELECT body FROM bodies WHERE id = ?1")?;
            let body = body.query_row([row.id], |found| found.get::<_, Vec<u8>>(0));
            let lost = |error| StoreError::Damaged(format!("job {}'s body: {error}", row.id));
            carried.content.body = body.map_err(lost)?.into();
        }
        let (state, cutoff) = (row.state.of_a_job(), row.cutoff);
        let on_connection = row.is_on_connection();
        let [moved, to_front, no_limit, started] =
            [MOVED, TO_FRONT, NO_LIMIT, STARTED].map(|it| row.has(it));
        let lease = row.lease.map(|nonce| Lease { job: row.id, nonce });
        let call = row.call.as_deref().map(str::to_owned);
        let mut job = row::job(queue, row, carried);
        job.lease = lease;
        let saved = SavedJob {
            job,
            state,
            call,
            moved,
            to_front,
            no_limit,
            started,
            on_connection,
            cutoff,
        };
        sink(Item::Job(Box::new(saved)))
    }

    fn read_streams(&self, sink: Sink<'_>) -> Result<()> {
        self.each("SELECT id, key, state FROM streams WHERE key IS NOT NULL", [], |row| {
            let (id, key, json): (i64, String, String) = row.try_into()?;
            let state = super::streams::state(&json)?;
            let key = match state.call.as_deref().and_then(|call| CallKey::parse(call)?.queue()) {
                Some(queue) => StreamKey::Output(queue, state.head.id),
                None => StreamKey::Named(key.split_once(':').unwrap_or_default().1.to_owned()),
            };
            sink(Item::Stream(key.clone(), StreamItem::State(Box::new(state))))?;
            self.each(
                "SELECT stop - length(data), data FROM chunks WHERE stream = ?1",
                [id],
                |row| {
                    let (start, data) = row.try_into()?;
                    sink(Item::Stream(key.clone(), StreamItem::Chunk { start, data }))
                },
            )?;
            self.each(
                "SELECT name, epoch, seq, stop FROM producers WHERE stream = ?1",
                [id],
                |row| {
                    let (name, epoch, seq, stop) = row.try_into()?;
                    let producer = Producer { name, epoch, seq };
                    sink(Item::Stream(key.clone(), StreamItem::Producer { producer, stop }))
                },
            )
        })
    }

    fn each(
        &self,
        sql: &str,
        params: impl Params,
        mut visit: impl FnMut(&rusqlite::Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query(params)?;
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        Ok(())
    }
}

fn read_tray_calls(tray: &Tray, discarded: &[i64], sink: Sink<'_>) -> Result<()> {
    let open = |job, key: &str, token, secret: &str| SavedCall {
        key: key.to_owned(),
        token: TokenDigest(token),
        secret: secret.to_owned(),
        job,
        reply: None,
        failure: None,
        cancelled: false,
        expires: None,
    };
    for AnsweredCall { job, key, token, reply } in tray.answered() {
        let (call, &Reply { seq, expires, ref content, .. }) = (open(*job, key, *token, ""), reply);
        let reply = NewReply {
            key: call.key.clone(),
            token: call.token,
            content: content.clone(),
            missed: true,
        };
        sink(Item::Reply { reply, seq, expires })?;
        sink(Item::Call(SavedCall { reply: Some(seq), expires: Some(expires), ..call }))?;
    }
    for Entry { row, caller, .. } in tray.entries().filter(|it| !discarded.contains(&it.generation))
    {
        if let Some((key, Caller { token, secret })) = row.call.as_ref().zip(caller.as_ref()) {
            sink(Item::Call(open(row.id, key, *token, secret)))?;
        }
    }
    Ok(())
}
