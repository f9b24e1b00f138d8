//! Reading and dropping stored replies.

use std::sync::Arc;

use super::operation::Effect::{Lasting, Passing};
use super::operation::{Effect, Family, Operation, exact};
use super::{Shared, wire};
use crate::store::{ReadReplies, Result, StoredReply, TokenDigest};

/// Sequence numbers stay below this.
const LAST_SEQ: u64 = 1 << 47;

impl Shared {
    /// An operation on the replies under one key and token.
    fn on_replies(
        &self,
        key: &str,
        token: TokenDigest,
        operation: &str,
        effect: Effect,
    ) -> Operation {
        Operation::new(self.part_of_key(key), Family::Replies, operation, effect)
            .arg(key)
            .arg(&token.0[..])
    }

    pub(super) async fn read_replies(
        self: &Arc<Self>,
        read: &ReadReplies,
    ) -> Result<Vec<StoredReply>> {
        let mut after = read.after.min(LAST_SEQ);
        let found: Vec<(u64, bool, Vec<u8>)> = loop {
            let operation = (self.on_replies(&read.key, read.token, "read_replies", Passing)).arg(
                (read.only_missed, after, exact(read.max_count), exact(read.max_bytes.max(1))),
            );
            match self.run(operation).await? {
                (_, Some(expired_up_to)) => after = expired_up_to,
                (found, None) => break found,
            }
        };
        let reply = |(seq, missed, packed)| {
            Ok(StoredReply { seq, missed, content: wire::unpack(packed)?.0 })
        };
        found.into_iter().map(reply).collect()
    }

    pub(super) async fn mark_delivered(
        self: &Arc<Self>,
        key: &str,
        token: TokenDigest,
        seqs: Vec<u64>,
    ) -> Result<()> {
        let seqs: Vec<_> = seqs.into_iter().map(|seq| seq.min(LAST_SEQ)).collect();
        let operation = self.on_replies(key, token, "mark_delivered", Passing);
        self.run(operation.arg(seqs)).await
    }

    pub(super) async fn delete_replies(
        self: &Arc<Self>,
        key: &str,
        token: TokenDigest,
    ) -> Result<bool> {
        self.run(self.on_replies(key, token, "delete_replies", Lasting)).await
    }
}
