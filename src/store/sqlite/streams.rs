//! Streams: a row for each, for each of its chunks, and for each of its producers.

use async_trait::async_trait;
use bytes::Bytes;

use super::SqliteStore;
use super::row::State;
use super::tx::{Tx, clamped};
use super::work::Allowance;
use crate::store::stream::StreamState;
use crate::store::time::{after, earlier};
use crate::store::*;

#[async_trait]
impl StreamStore for SqliteStore {
    async fn create_stream(&self, stream: NewStream) -> Result<Created> {
        self.add(move |tx| tx.create_stream(&stream)).await
    }

    async fn append(&self, append: Append) -> Result<Option<(Appended, StreamHead)>> {
        self.run(move |tx| {
            let Some(mut stream) = tx.named_stream(&append.name)? else { return Ok(None) };
            Ok(Some((tx.append(&mut stream, &append)?, stream.state.head)))
        })
        .await
    }

    async fn read_stream(&self, read: ReadStream) -> Result<Option<Excerpt>> {
        self.read(move |tx| tx.read_stream(&read)).await
    }

    async fn delete_stream(&self, name: String) -> Result<bool> {
        self.run(move |tx| {
            let ended = tx.named_stream(&name)?.map(|stream| tx.end_stream(&stream));
            Ok(ended.transpose()?.is_some())
        })
        .await
    }

    async fn emit(&self, queue: QueueName, output: Output) -> Result<Emitted> {
        self.run(move |tx| tx.emit(&queue, &output)).await
    }

    async fn count_streams(&self) -> Result<u64> {
        self.read(|tx| Ok(tx.ledger.globals.streams)).await
    }
}

struct Stream {
    row: i64,
    key: String,
    state: StreamState,
}

pub(super) fn state(json: &str) -> Result<StreamState> {
    serde_json::from_str(json)
        .map_err(|error| StoreError::Damaged(format!("unreadable stream: {error}")))
}

impl Stream {
    fn has_expired(&self, now: Millis) -> bool {
        self.state.call.is_none() && self.state.expires.is_some_and(|at| at <= now)
    }

    fn renew(&mut self, now: Millis) {
        if let Some(ttl) = self.state.head.config.ttl {
            self.state.expires = Some(after(now, ttl + ttl / 16));
        }
    }
}

impl Tx<'_> {
    /// Also one that has expired.
    fn stored_stream(&self, key: String) -> Result<Option<Stream>> {
        let sql = "SELECT id, state FROM streams WHERE key = ?1";
        let found: Option<(i64, String)> = self.first(sql, [&key], |row| row.try_into())?;
        found.map(|(row, json)| Ok(Stream { row, key, state: state(&json)? })).transpose()
    }

    fn stream(&self, key: &StreamKey) -> Result<Option<Stream>> {
        Ok(self.stored_stream(key.to_string())?.filter(|stream| !stream.has_expired(self.now)))
    }

    fn named_stream(&self, name: &str) -> Result<Option<Stream>> {
        self.stream(&StreamKey::Named(name.to_owned()))
    }

    fn insert_stream(&self, key: String, state: StreamState) -> Result<Stream> {
        self.execute("INSERT INTO streams (key, state) VALUES (?1, '')", [&key])?;
        Ok(Stream { row: self.connection.last_insert_rowid(), key, state })
    }

    fn save_stream(&mut self, stream: &Stream) -> Result<()> {
        let json = serde_json::to_string(&stream.state).unwrap_or_default();
        let sql = "UPDATE OR FAIL streams SET expires = ?, state = ? WHERE id = ?";
        self.execute(sql, (stream.state.expires, json, stream.row))?;
        let globals = &mut self.ledger.globals;
        globals.stream_timer = earlier(globals.stream_timer, stream.state.expires);
        globals.stream_writes += 1;
        Ok(())
    }

    /// Its name is free at once. Ticks delete its rows.
    fn end_stream(&mut self, stream: &Stream) -> Result<()> {
        let sql = "UPDATE OR FAIL streams SET key = NULL, expires = -1 WHERE id = ?1";
        self.execute(sql, [stream.row])?;
        let globals = &mut self.ledger.globals;
        globals.streams = globals.streams.saturating_sub(stream.state.call.is_none().into());
        globals.stream_timer = Some(0);
        self.effects.keys.push(stream.key.clone());
        Ok(())
    }

    /// Adds the chunks, drops what need not be kept, saves the stream and tells its readers.
    fn extend_stream(&mut self, stream: &mut Stream, chunks: &[Bytes]) -> Result<()> {
        let head = &mut stream.state.head;
        for chunk in chunks {
            head.tail += chunk.len() as u64;
            self.count(0, chunk.len());
            let params = (stream.row, head.tail, &chunk[..]);
            self.execute("INSERT OR FAIL INTO chunks VALUES (?, ?, ?)", params)?;
        }
        if let Some(unwanted) = head.config.keep.and_then(|keep| head.tail.checked_sub(keep)) {
            let sql = "SELECT stop FROM chunks WHERE stream = ?1 AND stop <= ?2 ORDER BY stop";
            let limit = CHUNK + chunks.len();
            let old = self.rows(sql, (stream.row, unwanted), limit, |row| row.get(0))?;
            if let Some(&stop) = old.last() {
                let sql = "DELETE FROM chunks WHERE stream = ?1 AND stop <= ?2";
                self.execute(sql, (stream.row, stop))?;
                head.first = stop;
            }
        }
        stream.renew(self.now);
        self.effects.keys.push(stream.key.clone());
        self.save_stream(stream)
    }

    fn create_stream(&mut self, new: &NewStream) -> Result<Created> {
        let key = StreamKey::Named(new.name.clone()).to_string();
        let expired = match self.stored_stream(key.clone())? {
            Some(old) if !old.has_expired(self.now) => return Ok(Created::Exists(old.state.head)),
            None if self.ledger.globals.streams >= new.max_streams => return Ok(Created::TooMany),
            expired => expired,
        };
        self.check_room()?;
        expired.iter().try_for_each(|old| self.end_stream(old))?;
        let (id, config, closed) = (new.id, new.config.clone(), new.closed);
        let head = StreamHead { id, config, first: 0, tail: 0, closed };
        let state = StreamState { head, expires: new.config.expires_at, ..Default::default() };
        let mut stream = self.insert_stream(key, state)?;
        self.ledger.globals.streams += 1;
        self.extend_stream(&mut stream, &new.chunks)?;
        Ok(Created::New(stream.state.head))
    }

    fn append(&mut self, stream: &mut Stream, append: &Append) -> Result<Appended> {
        let sql = "SELECT epoch, seq FROM producers WHERE stream = ?1 AND name = ?2";
        let last = match &append.producer {
            Some(producer) => self.first(sql, (stream.row, &producer.name), |it| it.try_into())?,
            None => None,
        };
        if let Some(verdict) = objection(&stream.state, append, last) {
            return Ok(verdict);
        }
        if !append.chunks.is_empty() {
            self.check_room()?;
        }
        let state = &mut stream.state;
        state.head.closed = append.closes;
        state.seq = append.seq.clone().or(state.seq.take());
        if let Some(Producer { name, epoch, seq }) = &append.producer {
            state.closer = append.closes.then(|| name.clone());
            if last.is_none() && state.producers >= MAX_PRODUCERS {
                let sql = "DELETE FROM producers WHERE stream = ?1 AND name =
                    (SELECT name FROM producers WHERE stream = ?1 ORDER BY stop LIMIT 1)";
                self.execute(sql, [stream.row])?;
            } else {
                state.producers += u64::from(last.is_none());
            }
            let stop = state.head.tail + append.chunks.iter().map(Bytes::len).sum::<usize>() as u64;
            let sql = "INSERT OR REPLACE INTO producers VALUES (?, ?, ?, ?, ?)";
            self.execute(sql, (stream.row, name, epoch, seq, stop))?;
        }
        self.extend_stream(stream, &append.chunks).map(|()| Appended::Done)
    }

    fn read_stream(&mut self, read: &ReadStream) -> Result<Option<Excerpt>> {
        let Some(mut stream) = self.stream(&read.key)? else { return Ok(None) };
        let wanted = stream.state.head.config.ttl.map(|ttl| after(self.now, ttl));
        if read.renews && wanted.is_some() && stream.state.expires < wanted {
            stream.renew(self.now);
            self.upkeep(|tx, _| tx.save_stream(&stream))?;
        }
        let head = stream.state.head;
        let from = read.from.max(head.first);
        let sql = "SELECT stop, data FROM chunks WHERE stream = ?1 AND stop > ?2 ORDER BY stop";
        let mut statement = self.statement(sql)?;
        let mut rows = statement.query((stream.row, clamped(from)))?;
        let (mut data, mut stop, mut count) = (Vec::new(), from, 0);
        while stop - from < read.max_bytes as u64
            && count < CHUNK
            && let Some(row) = rows.next()?
        {
            data.extend_from_slice(row.get_ref(1)?.as_blob().map_err(rusqlite::Error::from)?);
            (stop, count) = (row.get(0)?, count + 1);
        }
        self.count(count, data.len());
        let start = if data.is_empty() { head.tail } else { stop - data.len() as u64 };
        Ok(Some(Excerpt { head, start, data: data.into() }))
    }

    fn emit(&mut self, queue: &QueueName, output: &Output) -> Result<Emitted> {
        let Output { lease, seq, events, max_bytes } = output;
        let row = self.with_queue(queue, |tx, queue| tx.find(queue, JobRef::Lease(*lease)))?;
        let row = match row.flatten() {
            Some(row) if row.state == State::Leased => row,
            Some(row) if row.state == State::Finished => return Ok(Emitted::Cancelled),
            _ => return Ok(Emitted::NotHeld),
        };
        let Some(call) = self.reply_to(&row)? else { return Ok(Emitted::Done) };
        let key = StreamKey::Output(queue.clone(), lease.job);
        let stream = self.stream(&key)?;
        let (stored, mut chunk) = match &stream {
            None => (0, Vec::new()),
            Some(stream) if stream.state.nonce == lease.nonce => (stream.state.emitted, Vec::new()),
            Some(_) => (0, format!(r#"{{"type":"retry","attempts":{}}},"#, row.attempts).into()),
        };
        let Some(repeated) = stored.checked_sub(seq.unwrap_or(stored)) else {
            return Ok(Emitted::Gap(stored));
        };
        let new = events.get(repeated as usize..).unwrap_or_default();
        if new.is_empty() {
            return Ok(Emitted::Done);
        }
        new.iter().for_each(|event| chunk.extend_from_slice(event));
        if stream.as_ref().map_or(0, |it| it.state.head.tail) + chunk.len() as u64 > *max_bytes {
            return Ok(Emitted::TooMuch);
        }
        self.check_room()?;
        let mut stream = match stream {
            Some(stream) => stream,
            None => {
                let state = StreamState {
                    head: StreamHead { id: lease.job, ..Default::default() },
                    expires: Some(after(self.now, self.options.reply_ttl)),
                    call: Some(call.key.as_str().to_owned()),
                    ..Default::default()
                };
                self.insert_stream(key.to_string(), state)?
            }
        };
        (stream.state.nonce, stream.state.emitted) = (lease.nonce, stored + new.len() as u64);
        self.extend_stream(&mut stream, &[chunk.into()]).map(|()| Emitted::Done)
    }

    pub fn expire_streams(&mut self, allowance: &mut Allowance) -> Result<()> {
        let sql = "SELECT key FROM streams WHERE expires BETWEEN 0 AND ?1";
        let due = self.rows(sql, [self.now], allowance.rows_left() / 2 + 1, |row| row.get(0))?;
        self.work_through(allowance, due, Self::expire_stream)?;
        let sql = "SELECT id FROM streams WHERE key IS NULL";
        for ended in self.rows(sql, [], allowance.rows_left(), |row| row.get(0))? {
            self.delete_rows_of(ended, allowance)?;
        }
        let sql = "SELECT expires FROM streams WHERE expires IS NOT NULL ORDER BY expires";
        self.ledger.globals.stream_timer = self.value(sql, [])?;
        Ok(())
    }

    fn expire_stream(&mut self, key: String) -> Result<()> {
        let Some(mut stream) = self.stored_stream(key)? else { return Ok(()) };
        let sql = "SELECT coalesce(expires, ?2) FROM calls WHERE job = ?1";
        let params = (stream.state.head.id, after(self.now, self.options.reply_ttl));
        let call_expiry = if stream.state.call.is_some() { self.value(sql, params)? } else { None };
        stream.state.expires = call_expiry.filter(|at| *at > self.now);
        if stream.state.expires.is_some() {
            self.save_stream(&stream)
        } else {
            self.end_stream(&stream)
        }
    }

    /// As many as the allowance covers, and the stream's own row last.
    fn delete_rows_of(&mut self, stream: i64, allowance: &mut Allowance) -> Result<()> {
        let sql = "SELECT rowid, length(data) FROM chunks WHERE stream = ?1";
        let chunks = self.rows(sql, [stream], allowance.rows_left(), |row| row.try_into())?;
        self.work_through(allowance, chunks, |tx, (row, size): (i64, usize)| {
            tx.count(0, size);
            tx.execute("DELETE FROM chunks WHERE rowid = ?1", [row]).map(drop)
        })?;
        let sql = "SELECT name FROM producers WHERE stream = ?1";
        let names = self.rows(sql, [stream], allowance.rows_left(), |row| row.get(0))?;
        self.work_through(allowance, names, |tx, name: String| {
            let sql = "DELETE FROM producers WHERE stream = ?1 AND name = ?2";
            tx.execute(sql, (stream, name)).map(drop)
        })?;
        let delete = |tx: &mut Self, id| tx.execute("DELETE FROM streams WHERE id = ?1", [id]);
        self.work_through(allowance, vec![stream], |tx, id| delete(tx, id).map(drop)).map(drop)
    }
}

/// Why there is nothing to do for `append`, if so. `last` is its producer's epoch and `seq`.
fn objection(state: &StreamState, append: &Append, last: Option<(u64, u64)>) -> Option<Appended> {
    if state.head.closed {
        return Some(match &append.producer {
            Some(it) if state.closer.as_ref() == Some(&it.name) => match last {
                Some(last) if last == (it.epoch, it.seq) => Appended::Duplicate(it.seq),
                _ => Appended::Closed,
            },
            None if append.chunks.is_empty() => Appended::Done,
            _ => Appended::Closed,
        });
    }
    if !append.chunks.is_empty() && append.media_type != media_type(&state.head.config.content_type)
    {
        return Some(Appended::WrongType);
    }
    let out_of_turn = append.producer.as_ref().and_then(|it| match last {
        None => (it.seq != 0).then_some(Appended::Gap(0)),
        Some((epoch, _)) if it.epoch < epoch => Some(Appended::StaleEpoch(epoch)),
        Some((epoch, _)) if it.epoch > epoch => (it.seq != 0).then_some(Appended::LateStart),
        Some((_, seq)) if it.seq <= seq => Some(Appended::Duplicate(seq)),
        Some((_, seq)) => (it.seq != seq + 1).then_some(Appended::Gap(seq + 1)),
    });
    out_of_turn.or((append.seq.is_some() && append.seq <= state.seq).then_some(Appended::StaleSeq))
}
