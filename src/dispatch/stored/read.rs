//! `/rsub`: the next stored reply, or with none stored, the next one to come.

use std::time::Duration;

use tokio::time::Instant;

use super::{Replay, loaded};
use crate::replies::{Dismissal, Reply, Sub};
use crate::store::{StoreError, TokenDigest};

/// How long a reply that is being stored is waited for, so that it comes with its number.
const STORING: Duration = Duration::from_secs(2);
/// Meanwhile the store is read this often, in case its wake-up is lost.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    pub key: &'a str,
    pub token: TokenDigest,
    pub after: u64,
}

pub struct Found {
    /// Not yet charged to the budget, if it is a stored one.
    pub reply: Reply,
    /// `None` for a live reply that was not stored.
    pub seq: Option<u64>,
}

pub enum Interrupted {
    Dismissed(Dismissal),
    Failed(StoreError),
}

impl Replay {
    /// The oldest stored reply after the cursor, as soon as there is one.
    pub async fn stored(
        &self,
        Cursor { key, token, after }: Cursor<'_>,
        deadline: Instant,
    ) -> Result<Option<Found>, StoreError> {
        let stored = self.queues.wait_for_reply(key, token, after, Some(deadline)).await?;
        Ok(stored.map(|it| Found { reply: loaded(it.content), seq: Some(it.seq) }))
    }

    /// The same while holding the key as a sub, so that a reply which is not stored arrives too.
    pub async fn stored_or_live(
        &self,
        cursor: Cursor<'_>,
        mut subscription: Sub,
        deadline: Instant,
    ) -> Result<Option<Found>, Interrupted> {
        let (live, stored) = tokio::select! {
            live = subscription.reply(None) => (live, Ok(None)),
            stored = self.stored(cursor, deadline) => (subscription.give_up(), stored),
        };
        let Some(reply) = live.map_err(Interrupted::Dismissed)? else {
            return stored.map_err(Interrupted::Failed);
        };
        // Its replier has been told that it arrived. Only if the store has it too may an older
        // reply go first.
        if reply.kept
            && let Some(oldest) = self.being_stored(cursor).await
        {
            return Ok(Some(oldest));
        }
        Ok(Some(Found { reply, seq: None }))
    }

    /// Waits for a reply that is known to be on its way into the store, through faults too.
    async fn being_stored(&self, cursor: Cursor<'_>) -> Option<Found> {
        let end = Instant::now() + STORING;
        loop {
            let is_last = Instant::now() >= end;
            let next_look = end.min(Instant::now() + LOOK_INTERVAL);
            match self.stored(cursor, next_look).await {
                Ok(Some(oldest)) => return Some(oldest),
                _ if is_last => return None,
                _ => tokio::time::sleep_until(next_look).await,
            }
        }
    }
}
