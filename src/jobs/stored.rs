//! Waiting for stored replies, and dropping them.

use tokio::time::Instant;

use super::{Queues, before};
use crate::store::{ReadReplies, Result, StoredReply, TokenDigest};

impl Queues {
    /// The oldest reply after sequence number `after`, as soon as there is one, or `None` at
    /// `deadline`. No reply can fall between the look-up and the wait.
    pub async fn wait_for_reply(
        &self,
        key: &str,
        token: TokenDigest,
        after: u64,
        deadline: Option<Instant>,
    ) -> Result<Option<StoredReply>> {
        let mut watch = self.store().signals().watch(key);
        loop {
            let read = ReadReplies::next(key.to_owned(), token, after);
            let reply = self.store().read_replies(read).await?.pop();
            if reply.is_some() || !before(deadline, watch.changed()).await {
                return Ok(reply);
            }
        }
    }

    /// Drops all the replies under this key and token.
    pub async fn delete_replies(&self, key: &str, token: TokenDigest) -> Result<()> {
        while self.store().delete_replies(key.to_owned(), token).await? {}
        Ok(())
    }
}
