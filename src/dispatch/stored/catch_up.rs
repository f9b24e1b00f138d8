//! `psub?replay=1`: missed replies go into the pool ahead of live ones, and stop being missed once
//! they are known to have arrived.

use std::collections::hash_map::Entry;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{Replay, loaded};
use crate::base::budget::Charge;
use crate::replies::Feed;
use crate::store::{CHUNK, Content, ReadReplies, StoreError, TokenDigest};

const READ_BYTES: usize = 1024 * 1024;
const RETRY: Duration = Duration::from_secs(1);
/// How long live replies wait behind a replay that has no room. It may be they that fill the budget.
const HOLDING_BACK: Duration = Duration::from_secs(5);

impl Replay {
    /// Until `watching` is cancelled, replies that are stored later follow too. Another node can
    /// store one that it found no psub for just before this one joined.
    pub fn catch_up(self: &Arc<Self>, mut feed: Feed, watching: Option<CancellationToken>) {
        let replay = Arc::clone(self);
        self.catch_ups.spawn(async move {
            let key = Arc::clone(feed.key());
            let mut stored = replay.queues.store().signals().watch(&key);
            while !feed.has_ended() {
                if let Err(error) = replay.replay_missed(&mut feed).await {
                    warn!(%error, "cannot replay to a psub");
                    // Live replies go on without the store.
                    feed.resume();
                    tokio::time::sleep(RETRY).await;
                    continue;
                }
                let Some(watching) = &watching else { return };
                if watching.run_until_cancelled(stored.changed()).await.is_none() {
                    return;
                }
            }
        });
    }

    async fn replay_missed(&self, feed: &mut Feed) -> Result<(), StoreError> {
        // The last psub's replay may still be marking what it delivered.
        let _turn = self.turn(Arc::clone(feed.key())).await;
        // Whatever was missed before the pool started is in the writer's queue by now.
        self.flushed().await;
        let (key, token) = (feed.key().to_string(), TokenDigest::of(feed.token().expose()));
        let store = self.queues.store();
        let mut on_their_way = FuturesUnordered::new();
        let (mut after, mut has_more) = (0, true);
        // The size of the next reply, if the budget has refused it.
        let mut refused = None;
        while has_more || !on_their_way.is_empty() {
            let mut settled = Vec::new();
            if has_more && ((feed.has_room() && refused.is_none()) || on_their_way.is_empty()) {
                let Some(mut room) = self.room_for(feed, refused.take().unwrap_or(0)).await else {
                    break;
                };
                let (key, max_count, max_bytes) = (key.clone(), CHUNK, READ_BYTES);
                let read =
                    ReadReplies { key, token, after, only_missed: true, max_count, max_bytes };
                let missed = store.read_replies(read).await?;
                has_more = !missed.is_empty() && !feed.has_ended();
                for stored in missed {
                    let size = stored.content.body.len();
                    let Ok(body) = room.attach(stored.content.body) else {
                        refused = Some(size);
                        break;
                    };
                    after = stored.seq;
                    let delivery = feed.replay(loaded(Content { body, ..stored.content }));
                    on_their_way.push(delivery.map(move |outcome| (stored.seq, outcome)));
                }
                if !has_more {
                    feed.resume();
                }
            } else {
                settled.extend(on_their_way.next().await);
            }
            let ready = std::iter::from_fn(|| on_their_way.next().now_or_never().flatten());
            settled.extend(ready.take(CHUNK - 1));
            let arrived = settled.into_iter().filter(|(_, outcome)| outcome.is_success());
            let seqs: Vec<_> = arrived.map(|(seq, _)| seq).collect();
            if let count @ 1.. = seqs.len() as u64 {
                match store.mark_delivered(key.clone(), token, seqs).await {
                    Ok(()) => _ = self.counts.replayed.fetch_add(count, Relaxed),
                    // Starting over would repeat them to this psub; this way the next one has them.
                    Err(error) => warn!(%error, "cannot mark replies as delivered"),
                }
            }
        }
        Ok(())
    }

    /// `None` if the pool ends first.
    async fn room_for(&self, feed: &mut Feed, bytes: usize) -> Option<Charge> {
        let (mut room, began) = (pin!(self.budget.wait_for(bytes)), Instant::now());
        loop {
            if let Ok(room) = timeout(RETRY, &mut room).await {
                return Some(room);
            } else if feed.has_ended() {
                return None;
            } else if began.elapsed() >= HOLDING_BACK {
                feed.resume();
            }
        }
    }

    async fn turn(&self, key: Arc<str>) -> Turn<'_> {
        loop {
            let earlier = match self.replaying.lock().entry(Arc::clone(&key)) {
                Entry::Occupied(earlier) => earlier.get().clone(),
                Entry::Vacant(free) => {
                    free.insert(CancellationToken::new());
                    return Turn { replay: self, key };
                }
            };
            earlier.cancelled().await;
        }
    }
}

/// The sole right to replay a key on this node.
struct Turn<'a> {
    replay: &'a Replay,
    key: Arc<str>,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if let Some(ended) = self.replay.replaying.lock().remove(&self.key) {
            ended.cancel();
        }
    }
}
