//! Stored replies.

use super::tx::{Tx, clamped};
use crate::store::time::{after, earlier};
use crate::store::{
    CHUNK, Content, Millis, NewReply, ReadReplies, Result, StoredReply, TokenDigest,
};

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

    pub fn put_reply(&mut self, reply: &NewReply) -> Result<Option<u64>> {
        let size = reply.size();
        let fits = |tx: &Self| tx.ledger.globals.reply_bytes + size <= tx.options.reply_max_bytes;
        if !fits(self) {
            self.expire_replies()?;
            if !fits(self) {
                return Ok(None);
            }
        }
        self.ledger.globals.reply_bytes += size;
        self.ledger.globals.last_reply += 1;
        let (seq, expires) = (self.ledger.globals.last_reply, self.reply_expiry());
        let Content { content_type, body } = &reply.content;
        self.execute(
            "INSERT OR FAIL INTO replies VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (seq, &reply.key, reply.token.0, reply.missed, expires, size, content_type, &body[..]),
        )?;
        self.effects.keys.push(reply.key.clone());
        Ok(Some(seq))
    }

    pub fn read_replies(&self, read: &ReadReplies) -> Result<Vec<StoredReply>> {
        let mut statement = self.connection.prepare_cached(if read.only_missed {
            "SELECT seq, missed, content_type, body FROM replies INDEXED BY replies_missed
             WHERE key = ?1 AND token = ?2 AND seq > ?3 AND expires > ?4 AND missed ORDER BY seq"
        } else {
            "SELECT seq, missed, content_type, body FROM replies INDEXED BY replies_by_key
             WHERE key = ?1 AND token = ?2 AND seq > ?3 AND expires > ?4 ORDER BY seq"
        })?;
        let mut rows = statement.query((&read.key, read.token.0, clamped(read.after), self.now))?;
        let (mut replies, mut bytes) = (Vec::new(), 0);
        while replies.len() < read.max_count
            && bytes < read.max_bytes.max(1)
            && let Some(row) = rows.next()?
        {
            let body: Vec<u8> = row.get(3)?;
            bytes += body.len();
            let content = Content { content_type: row.get(2)?, body: body.into() };
            replies.push(StoredReply { seq: row.get(0)?, missed: row.get(1)?, content });
        }
        self.loaded_bytes.update(|loaded| loaded + bytes);
        Ok(replies)
    }

    pub fn mark_delivered(&self, key: &str, token: TokenDigest, seqs: &[u64]) -> Result<()> {
        let sql = "UPDATE replies NOT INDEXED SET missed = 0
            WHERE seq = ?1 AND key = ?2 AND token = ?3 AND missed";
        seqs.iter().try_for_each(|&seq| self.execute(sql, (clamped(seq), key, token.0)).map(drop))
    }

    pub fn delete_replies(&mut self, key: &str, token: TokenDigest) -> Result<bool> {
        let sql = "DELETE FROM calls WHERE key = ?1 AND token = ?2 AND reply IS NOT NULL";
        self.execute(sql, (key, token.0))?;
        let sql = "SELECT seq, size FROM replies WHERE key = ?1 AND token = ?2 ORDER BY seq";
        Ok(self.delete_chunk(sql, (key, token.0))? == CHUNK)
    }

    /// Deletes up to a chunk of the replies whose `seq` and `size` the query yields.
    fn delete_chunk(&mut self, sql: &str, params: impl rusqlite::Params) -> Result<usize> {
        let found = self.rows(sql, params, CHUNK, |row| <(u64, u64)>::try_from(row))?;
        for &(seq, size) in &found {
            self.execute("DELETE FROM replies WHERE seq = ?1", [seq])?;
            self.ledger.globals.reply_bytes = self.ledger.globals.reply_bytes.saturating_sub(size);
        }
        Ok(found.len())
    }

    /// Deletes a chunk of expired replies, and one of expired calls.
    pub fn expire_replies(&mut self) -> Result<()> {
        if self.ledger.globals.timer.is_none_or(|timer| timer > self.now) {
            return Ok(());
        }
        self.delete_chunk("SELECT seq, size FROM replies WHERE expires <= ?1", [self.now])?;
        self.execute(
            "DELETE FROM calls WHERE key IN (SELECT key FROM calls WHERE expires <= ?1 LIMIT ?2)",
            (self.now, CHUNK),
        )?;
        let reply = self.value("SELECT expires FROM replies ORDER BY expires", [])?;
        let call = "SELECT expires FROM calls WHERE expires IS NOT NULL ORDER BY expires";
        self.ledger.globals.timer = earlier(reply, self.value(call, [])?);
        Ok(())
    }
}
