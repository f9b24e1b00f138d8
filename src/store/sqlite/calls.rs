//! Calls: a job, a caller's token, and in the end a stored reply or a reason.

use super::row::{Row, State};
use super::tx::Tx;
use crate::store::{
    Answered, CallKey, CallOutcome, CallState, Content, JobId, NewCall, NewJob, NewReply,
    ReadReplies, ReplyTo, Result, Settled, StoreError, TokenDigest,
};

pub struct Call {
    key: String,
    token: TokenDigest,
    secret: String,
    job: JobId,
    reply: Option<u64>,
    failure: Option<String>,
}

impl Tx<'_> {
    fn find_call(&self, key: &str) -> Result<Option<Call>> {
        let sql = "SELECT token, secret, job, reply, failure FROM calls
            WHERE key = ?1 AND (expires IS NULL OR expires > ?2)";
        self.first(sql, (key, self.now), |row| {
            Ok(Call {
                key: key.to_owned(),
                token: TokenDigest(row.get(0)?),
                secret: row.get(1)?,
                job: row.get(2)?,
                reply: row.get(3)?,
                failure: row.get(4)?,
            })
        })
    }

    /// The unanswered call of this job. Its key may since have passed to another job.
    pub fn call_of(&self, row: &Row) -> Result<Option<Call>> {
        let Some(key) = &row.call else { return Ok(None) };
        Ok(self.find_call(key)?.filter(|call| call.job == row.id && call.reply.is_none()))
    }

    pub fn reply_to(&self, row: &Row) -> Result<Option<ReplyTo>> {
        Ok(self.call_of(row)?.map(|call| ReplyTo { key: CallKey(call.key), secret: call.secret }))
    }

    pub fn call(&mut self, call: &NewCall) -> Result<CallState> {
        if let Some(state) = self.call_state(&call.key, call.token)? {
            return Ok(state);
        }
        let (key, job) = (call.key.as_str(), NewJob { unique: None, ..call.job.clone() });
        self.make_room(std::slice::from_ref(&job))?;
        let id = self.in_queue(&job.queue, |tx, queue| tx.add(queue, &job, Some(key)))?;
        self.execute(
            "INSERT OR REPLACE INTO calls (key, token, secret, job) VALUES (?1, ?2, ?3, ?4)",
            (key, call.token.0, &call.secret, id),
        )?;
        Ok(CallState { job: id, outcome: None })
    }

    pub fn call_state(&mut self, key: &CallKey, token: TokenDigest) -> Result<Option<CallState>> {
        if let Some(queue) = key.queue() {
            self.with_queue(&queue, |_, _| Ok(()))?;
        }
        let Some(call) = self.find_call(key.as_str())? else { return Ok(None) };
        if call.token != token {
            return Err(StoreError::WrongToken);
        }
        let outcome = match call.reply {
            None => call.failure.map(CallOutcome::Failed),
            Some(seq) => {
                let read = ReadReplies::next(call.key, token, seq.saturating_sub(1));
                let Some(reply) = self.read_replies(&read)?.pop() else { return Ok(None) };
                Some(CallOutcome::Reply(reply.content))
            }
        };
        Ok(Some(CallState { job: call.job, outcome }))
    }

    pub fn answer(
        &mut self,
        key: &CallKey,
        secret: TokenDigest,
        reply: &Content,
    ) -> Result<Answered> {
        let call = self.find_call(key.as_str())?.filter(|call| call.reply.is_none());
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
            None => self.store_answer(&call, reply)?,
        };
        Ok(if stored { Answered::Done } else { Answered::NoRoom })
    }

    /// False if there is no room for the reply.
    pub fn store_answer(&mut self, call: &Call, reply: &Content) -> Result<bool> {
        let (key, content) = (call.key.clone(), reply.clone());
        let reply = NewReply { key, token: call.token, content, missed: true };
        let Some(seq) = self.put_reply(&reply)? else { return Ok(false) };
        let expires = self.reply_expiry();
        let sql = "UPDATE calls SET reply = ?2, failure = NULL, expires = ?3 WHERE key = ?1";
        self.execute(sql, (&call.key, seq, expires))?;
        Ok(true)
    }

    /// Ends the job's call, if it has one that has not ended.
    pub fn fail_call(&mut self, row: &Row, reason: &str) -> Result<()> {
        if let Some(call) = self.call_of(row)?.filter(|call| call.failure.is_none()) {
            let expires = self.reply_expiry();
            let sql = "UPDATE calls SET failure = ?2, expires = ?3 WHERE key = ?1";
            self.execute(sql, (&call.key, reason, expires))?;
            self.effects.keys.push(call.key);
        }
        Ok(())
    }

    /// The job leaves the store unanswered. Its taker has as long to answer as a reply is kept.
    pub fn detach_call(&mut self, row: &Row) -> Result<()> {
        if let Some(call) = self.call_of(row)? {
            let expires = self.reply_expiry();
            self.execute("UPDATE calls SET expires = ?2 WHERE key = ?1", (call.key, expires))?;
        }
        Ok(())
    }

    /// The job is back in the line.
    pub fn reopen_call(&self, row: &Row) -> Result<()> {
        if let Some(call) = self.call_of(row)? {
            let sql = "UPDATE calls SET failure = NULL, expires = NULL WHERE key = ?1";
            self.execute(sql, [call.key])?;
        }
        Ok(())
    }
}
