//! Stored replies. A call's lies in the call's row, and is read and dropped like any other.

use rusqlite::Params;

use super::tx::{Tx, clamped};
use super::work::{Allowance, STEP, Work};
use crate::store::time::{after, earlier};
use crate::store::{
    CallKey, Content, Millis, NewReply, ReadReplies, Result, StoreError, StoredReply, TokenDigest,
};

/// Making room looks at this many rows at least, since a call that failed frees none.
const FEW_ROWS: usize = 16;
const DELETE_REPLY: &str = "DELETE FROM replies WHERE seq = ?1";
const DELETE_CALL: &str = "DELETE FROM calls WHERE job = ?1 -- filed only";

fn read_reply(row: &rusqlite::Row<'_>) -> rusqlite::Result<StoredReply> {
    let (seq, missed, content_type, body): (_, _, _, Vec<u8>) = row.try_into()?;
    Ok(StoredReply { seq, missed, content: Content { content_type, body: body.into() } })
}

impl Tx<'_> {
    /// When something stored now expires. Sets the timer for it.
    pub fn reply_expiry(&mut self) -> Millis {
        let expires = after(self.now, self.options.reply_ttl);
        self.ledger.globals.timer = earlier(self.ledger.globals.timer, Some(expires));
        expires
    }

    pub fn put_replies(&mut self, replies: &[NewReply]) -> Result<Vec<Option<u64>>> {
        if self.is_full()? {
            return Ok(vec![None; replies.len()]);
        }
        replies.iter().map(|reply| self.put_reply(reply)).collect()
    }

    /// Counts a reply under the size cap and gives it its sequence number, if it fits.
    pub fn admit_reply(&mut self, size: u64) -> Result<Option<u64>> {
        let excess = |tx: &Self| {
            (tx.ledger.globals.reply_bytes + size).saturating_sub(tx.options.reply_max_bytes)
        };
        if excess(self) > 0 {
            // It frees only the room that it needs, so its work is bounded by its own size.
            let bytes = excess(self).min(size) as usize;
            let rows = bytes.div_ceil(NewReply::OVERHEAD).clamp(FEW_ROWS, STEP.rows);
            self.expire_replies(&mut Allowance::of(Work { rows, bytes }))?;
            if excess(self) > 0 {
                return Ok(None);
            }
        }
        self.count(0, size as usize);
        self.ledger.globals.reply_bytes += size;
        self.ledger.globals.last_reply += 1;
        Ok(Some(self.ledger.globals.last_reply))
    }

    fn put_reply(&mut self, reply: &NewReply) -> Result<Option<u64>> {
        let size = reply.size();
        let Some(seq) = self.admit_reply(size)? else { return Ok(None) };
        let expires = self.reply_expiry();
        let Content { content_type, body } = &reply.content;
        self.execute(
            "INSERT OR FAIL INTO replies VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (seq, &reply.key, reply.token.0, reply.missed, expires, size, content_type, &body[..]),
        )?;
        self.effects.keys.push(reply.key.clone());
        Ok(Some(seq))
    }

    /// It comes before any statement on the replies of `key`.
    pub fn file_reply_of(&self, key: &str) -> Result<()> {
        let is_in_tray = self.tray.borrow().called(key).is_some();
        if is_in_tray { self.file_replies() } else { Ok(()) }
    }

    pub fn read_replies(&self, read: &ReadReplies) -> Result<Vec<StoredReply>> {
        const OF_A_CALL: &str = "SELECT reply, missed, content_type, body FROM calls
            WHERE key = ?1 AND token = ?2 AND reply > ?3 AND expires > ?4 AND missed >= ?5
            -- filed only";
        self.file_reply_of(&read.key)?;
        let (key, token, after) = (&read.key, read.token.0, clamped(read.after));
        let mut of_call = match key.starts_with(CallKey::PREFIX) {
            true => {
                self.first(OF_A_CALL, (key, token, after, self.now, read.only_missed), read_reply)?
            }
            false => None,
        };
        let mut statement = self.statement(if read.only_missed {
            "SELECT seq, missed, content_type, body FROM replies INDEXED BY replies_missed
             WHERE key = ?1 AND token = ?2 AND seq > ?3 AND expires > ?4 AND missed ORDER BY seq"
        } else {
            "SELECT seq, missed, content_type, body FROM replies INDEXED BY replies_by_key
             WHERE key = ?1 AND token = ?2 AND seq > ?3 AND expires > ?4 ORDER BY seq"
        })?;
        let mut others = statement.query_map((key, token, after, self.now), read_reply)?.peekable();
        let (mut replies, mut bytes) = (Vec::new(), 0);
        while replies.len() < read.max_count && bytes < read.max_bytes.max(1) {
            let call_is_next = |call: &mut StoredReply| {
                others.peek().is_none_or(|other| other.as_ref().is_ok_and(|it| call.seq < it.seq))
            };
            let next = of_call.take_if(call_is_next).map(Ok).or_else(|| others.next());
            let Some(reply) = next.transpose()? else { break };
            bytes += reply.content.body.len();
            replies.push(reply);
        }
        self.count(replies.len(), bytes);
        Ok(replies)
    }

    pub fn mark_delivered(&self, key: &str, token: TokenDigest, seqs: &[u64]) -> Result<()> {
        self.file_reply_of(key)?;
        let mark = |sql, seq| {
            let size = self.value(sql, (clamped(seq), key, token.0))?;
            // The whole row is written again.
            self.count(0, size.unwrap_or(0));
            Ok::<_, StoreError>(())
        };
        for &seq in seqs {
            let sql = "UPDATE replies NOT INDEXED SET missed = 0
                WHERE seq = ?1 AND key = ?2 AND token = ?3 AND missed RETURNING size";
            mark(sql, seq)?;
            if key.starts_with(CallKey::PREFIX) {
                let sql = "UPDATE calls SET missed = 0
                    WHERE reply = ?1 AND key = ?2 AND token = ?3 AND missed RETURNING size
                    -- filed only";
                mark(sql, seq)?;
            }
        }
        Ok(())
    }

    pub fn delete_replies(&mut self, key: &str, token: TokenDigest) -> Result<bool> {
        self.file_reply_of(key)?;
        let sql = "SELECT job, size FROM calls WHERE key = ?1 AND token = ?2 AND reply IS NOT NULL
            -- filed only";
        self.forget_call(sql, (key, token.0))?;
        let sql = "SELECT seq, size FROM replies WHERE key = ?1 AND token = ?2 ORDER BY seq";
        let mut allowance = Allowance::of(STEP);
        self.delete_found(&mut allowance, sql, (key, token.0), DELETE_REPLY)?;
        Ok(allowance.is_spent())
    }

    /// Deletes the call whose `job` and `size` the query yields.
    pub fn forget_call(&mut self, query: &str, params: impl Params) -> Result<()> {
        self.delete_found(&mut Allowance::of(STEP), query, params, DELETE_CALL)
    }

    /// Runs `delete` on the ids that the query yields, each with the size of its reply.
    fn delete_found(
        &mut self,
        allowance: &mut Allowance,
        query: &str,
        params: impl Params,
        delete: &str,
    ) -> Result<()> {
        let read = |row: &rusqlite::Row<'_>| <(u64, Option<usize>)>::try_from(row);
        let found = self.rows(query, params, allowance.rows_left(), read)?;
        let delete = |tx: &mut Self, (id, size): (u64, Option<usize>)| {
            let (size, globals) = (size.unwrap_or(0), &mut tx.ledger.globals);
            globals.reply_bytes = globals.reply_bytes.saturating_sub(size as u64);
            tx.count(0, size);
            tx.execute(delete, [id]).map(drop)
        };
        self.work_through(allowance, found, delete).map(drop)
    }

    /// Deletes some of the replies and calls that have expired.
    pub fn expire_replies(&mut self, allowance: &mut Allowance) -> Result<()> {
        if self.ledger.globals.timer.is_none_or(|timer| timer > self.now) {
            return Ok(());
        }
        if self.first_expiry_in_tray().is_some_and(|expires| expires <= self.now) {
            self.file_replies()?;
        }
        for (query, delete) in [
            ("SELECT seq, size FROM replies WHERE expires <= ?1", DELETE_REPLY),
            ("SELECT job, size FROM calls WHERE expires <= ?1 -- filed only", DELETE_CALL),
        ] {
            self.delete_found(allowance, query, [self.now], delete)?;
        }
        let reply = self.value("SELECT expires FROM replies ORDER BY expires", [])?;
        let call = "SELECT expires FROM calls WHERE expires IS NOT NULL ORDER BY expires
            -- filed only";
        let call = earlier(self.value(call, [])?, self.first_expiry_in_tray());
        self.ledger.globals.timer = earlier(reply, call);
        Ok(())
    }

    fn first_expiry_in_tray(&self) -> Option<Millis> {
        self.tray.borrow().answered().iter().map(|call| call.reply.expires).min()
    }
}
