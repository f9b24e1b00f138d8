//! Calls: a job, a caller's token, and in the end a reply or a reason, all in one row.

use std::sync::Arc;

use bytes::Bytes;

use super::filing::INLINE_BODY_BYTES;
use super::row::{Row, State};
use super::tray::{AnsweredCall, Caller, Change, Entry, Reply};
use super::tx::Tx;
use crate::store::{
    Answered, CallCancel, CallKey, CallOutcome, CallProgress, CallState, CallStatus, Content,
    JobId, NewCall, NewReply, ReadReplies, ReplyTo, Result, Settled, StoreError, TokenDigest,
};

pub struct Call {
    job: JobId,
    key: Arc<str>,
    token: TokenDigest,
    secret: Arc<str>,
    failure: Option<String>,
    pub cancelled: bool,
    reply: Option<u64>,
}

const INSERT_ANSWERED: &str = "INSERT OR FAIL INTO calls
    (key, token, job, expires, reply, size, content_type, body, secret, missed)
    VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, '', 1) -- filed only";
const UPDATE_ANSWERED: &str = "UPDATE OR FAIL calls SET expires = ?4, reply = ?5, size = ?6,
    content_type = ?7, body = ?8, secret = '', missed = 1, failure = NULL WHERE job = ?3
    -- filed only";

/// A query for a [`Call`] that is still remembered at the time `?2`.
macro_rules! select_call {
    ($condition:literal) => {
        concat!(
            "SELECT job, key, token, secret, failure, cancelled, reply FROM calls WHERE ",
            $condition,
            " AND (expires IS NULL OR expires > ?2) -- filed only"
        )
    };
}

impl Call {
    fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        let (job, key, token, secret, failure, cancelled, reply) = row.try_into()?;
        Ok(Self { job, key, token: TokenDigest(token), secret, failure, cancelled, reply })
    }

    fn in_tray(Entry { row, caller, .. }: &Entry) -> Option<Self> {
        let Caller { token, secret } = caller.as_ref()?;
        let (key, token, secret) = (row.call.clone()?, TokenDigest(*token), secret.clone());
        Some(Self { job: row.id, key, token, secret, failure: None, cancelled: false, reply: None })
    }

    /// One that has failed can still be answered.
    fn takes_an_answer(&self) -> bool {
        self.reply.is_none() && !self.cancelled
    }
}

impl Tx<'_> {
    fn open_call_in_tray(&self, job: JobId) -> Option<Call> {
        self.tray.borrow().get(job).and_then(Call::in_tray)
    }

    fn find_call(&self, key: &CallKey) -> Result<Option<Call>> {
        let in_tray = self.tray.borrow().called(key.as_str());
        if let Some(job) = in_tray {
            match self.open_call_in_tray(job) {
                Some(open) => return Ok(Some(open)),
                None => self.file_replies()?,
            }
        }
        self.first(select_call!("key = ?1"), (key.as_str(), self.now), Call::read)
    }

    /// The call as its caller may see it, once what has fallen due in its queue is applied.
    fn own_call(&mut self, key: &CallKey, token: TokenDigest) -> Result<Option<Call>> {
        if let Some(queue) = key.queue() {
            self.with_queue(&queue, |_, _| Ok(()))?;
        }
        match self.find_call(key)? {
            Some(call) if call.token != token => Err(StoreError::WrongToken),
            call => Ok(call),
        }
    }

    pub fn call_of(&self, row: &Row) -> Result<Option<Call>> {
        if row.call.is_none() {
            return Ok(None);
        }
        if let Some(call) = self.open_call_in_tray(row.id) {
            return Ok(Some(call));
        }
        self.first(select_call!("job = ?1"), (row.id, self.now), Call::read)
    }

    pub fn open_call_of(&self, row: &Row) -> Result<Option<Call>> {
        Ok(self.call_of(row)?.filter(Call::takes_an_answer))
    }

    pub fn reply_to(&self, row: &Row) -> Result<Option<ReplyTo>> {
        let call = self.open_call_of(row)?;
        Ok(call.map(|call| ReplyTo { key: CallKey(call.key), secret: call.secret }))
    }

    pub fn call(&mut self, NewCall { ticket, secret, job }: &NewCall) -> Result<CallState> {
        const FILED: &str = "SELECT job, size FROM calls WHERE key = ?1 -- filed only";
        let key = ticket.key.as_str();
        let is_known = !ticket.is_fresh
            && (self.tray.borrow().called(key).is_some()
                || self.value::<JobId>(FILED, [key])?.is_some());
        if is_known && let Some(state) = self.call_state(&ticket.key, ticket.token)? {
            return Ok(state);
        }
        self.make_room(std::slice::from_ref(job), false)?;
        if is_known {
            // The key's last call has expired, and has not been deleted yet.
            self.forget_call(FILED, [key])?;
        }
        let job = self.in_queue(&job.queue, |tx, queue| tx.add(queue, job, Some(ticket)))?;
        let caller = Caller { token: ticket.token.0, secret: secret.clone() };
        if self.is_in_tray(job) {
            self.record_in_tray(Change::Called(job, caller))?;
        } else {
            self.file_call(job, key, &caller)?;
        }
        Ok(CallState { job, outcome: None })
    }

    pub fn file_call(&self, job: JobId, key: &str, caller: &Caller) -> Result<()> {
        let sql = "INSERT OR FAIL INTO calls (job, key, token, secret) VALUES (?, ?, ?, ?)
            -- filed only";
        self.execute(sql, (job, key, caller.token, &caller.secret)).map(drop)
    }

    pub fn file_replies(&self) -> Result<()> {
        let answered = self.tray.borrow_mut().take_answered()?;
        answered.iter().try_for_each(|call| self.write_answered(INSERT_ANSWERED, call))
    }

    fn write_answered(&self, sql: &str, call: &AnsweredCall) -> Result<()> {
        let AnsweredCall { job, key, token, reply: Reply { seq, expires, size, content } } = call;
        let (content_type, body) = (&content.content_type, &content.body[..]);
        self.execute(sql, (key, token, job, expires, seq, size, content_type, body)).map(drop)
    }

    pub fn call_state(&mut self, key: &CallKey, token: TokenDigest) -> Result<Option<CallState>> {
        let Some(call) = self.own_call(key, token)? else { return Ok(None) };
        let outcome = match call.reply {
            None if call.cancelled => Some(CallOutcome::Cancelled),
            None => call.failure.map(CallOutcome::Failed),
            Some(seq) => {
                let read = ReadReplies::next(call.key.to_string(), token, seq.saturating_sub(1));
                let Some(reply) = self.read_replies(&read)?.pop() else { return Ok(None) };
                Some(CallOutcome::Reply(reply.content))
            }
        };
        Ok(Some(CallState { job: call.job, outcome }))
    }

    pub fn call_status(&mut self, key: &CallKey, token: TokenDigest) -> Result<Option<CallStatus>> {
        let (Some(call), Some(queue)) = (self.call_state(key, token)?, key.queue()) else {
            return Ok(None);
        };
        let job = self.with_job(&queue, call.job, |tx, queue, row, state| {
            Ok(CallProgress { state, ahead: tx.ahead(queue, &row)?, attempts: row.attempts })
        })?;
        Ok(Some(CallStatus { call, job }))
    }

    pub fn job_of_call(&self, key: &CallKey) -> Result<Option<JobId>> {
        Ok(self.find_call(key)?.map(|call| call.job))
    }

    pub fn cancel_call(&mut self, key: &CallKey, token: TokenDigest) -> Result<CallCancel> {
        let (Some(call), Some(queue)) = (self.own_call(key, token)?, key.queue()) else {
            return Ok(CallCancel::Unknown);
        };
        if !call.takes_an_answer() || call.failure.is_some() {
            return Ok(CallCancel::HasOutcome);
        }
        if !self.cancel(&queue, call.job)? {
            self.end_call(call, None)?;
        }
        Ok(CallCancel::Done)
    }

    pub fn answer(
        &mut self,
        key: &CallKey,
        secret: TokenDigest,
        reply: &Content,
    ) -> Result<Answered> {
        let call = self.find_call(key)?.filter(Call::takes_an_answer);
        let (Some(call), Some(queue)) = (call, key.queue()) else {
            return Ok(Answered::UnknownKey);
        };
        if TokenDigest::of(call.secret.as_bytes()) != secret {
            return Ok(Answered::InvalidToken);
        }
        let acked = self.with_queue(&queue, |tx, queue| {
            let row = tx.row(queue, call.job)?.filter(|row| row.state != State::Finished);
            row.map(|row| tx.ack(queue, &row, reply)).transpose()
        })?;
        let stored = match acked.flatten() {
            Some(settled) => settled == Settled::Done,
            None => self.store_answer(call, reply)?,
        };
        Ok(if stored { Answered::Done } else { Answered::NoRoom })
    }

    /// False if there is no room for the reply.
    pub fn store_answer(&mut self, call: Call, reply: &Content) -> Result<bool> {
        let Call { job, key, token, .. } = call;
        let size = NewReply::size_of(&key, reply);
        let Some(seq) = self.admit_reply(size)? else { return Ok(false) };
        self.effects.ended.push((key.clone(), job, CallOutcome::Reply(reply.clone())));
        let mut reply = Reply { seq, expires: self.reply_expiry(), size, content: reply.clone() };
        let is_in_tray = self.tray.borrow().called(&key) == Some(job);
        if is_in_tray && reply.content.body.len() <= INLINE_BODY_BYTES {
            // It may be a slice of a larger message.
            reply.content.body = Bytes::copy_from_slice(&reply.content.body);
            return self.record_in_tray(Change::Answered(job, Some(reply))).map(|()| true);
        } else if is_in_tray {
            self.record_in_tray(Change::Answered(job, None))?;
        }
        let sql = if is_in_tray { INSERT_ANSWERED } else { UPDATE_ANSWERED };
        self.write_answered(sql, &AnsweredCall { job, key, token: token.0, reply })?;
        Ok(true)
    }

    /// Ends a call with no reply: as failed for this reason, or else as cancelled.
    pub fn end_call(&mut self, call: Call, failure: Option<&str>) -> Result<()> {
        let expires = self.reply_expiry();
        self.execute(
            "UPDATE OR FAIL calls SET failure = ?, cancelled = ?, expires = ? WHERE job = ?",
            (failure, failure.is_none(), expires, call.job),
        )?;
        let outcome = failure.map_or(CallOutcome::Cancelled, |it| CallOutcome::Failed(it.into()));
        self.effects.ended.push((call.key, call.job, outcome));
        Ok(())
    }

    /// Ends the job's call, if it has one that has not ended.
    pub fn fail_call(&mut self, row: &Row, reason: &str) -> Result<()> {
        match self.open_call_of(row)?.filter(|call| call.failure.is_none()) {
            Some(call) => self.end_call(call, Some(reason)),
            None => Ok(()),
        }
    }

    /// The job leaves the store unanswered. Its taker has as long to answer as a reply is kept.
    pub fn detach_call(&mut self, job: JobId) -> Result<()> {
        let expires = self.reply_expiry();
        self.execute("UPDATE OR FAIL calls SET expires = ? WHERE job = ?", (expires, job)).map(drop)
    }

    /// The job is back in the line.
    pub fn reopen_call(&self, row: &Row) -> Result<()> {
        if self.open_call_of(row)?.is_some() {
            let sql = "UPDATE OR FAIL calls SET failure = NULL, expires = NULL WHERE job = ?1";
            self.execute(sql, [row.id])?;
        }
        Ok(())
    }
}
