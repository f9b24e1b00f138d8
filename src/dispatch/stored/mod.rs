//! Stored replies: writing them in order, and feeding missed ones to a psub.

mod catch_up;
mod read;
mod writer;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::base::budget::{Budget, Charge, SMALL};
use crate::jobs::Queues;
use crate::metrics::Sample;
use crate::replies::{Address, Reply};
use crate::store::{Content, StoreError, TokenDigest};
pub use read::{Cursor, Found, Interrupted};
use writer::{Put, Task};

/// The reply's sequence number.
pub type Stored = Result<u64, NotStored>;

#[derive(Clone, Debug)]
pub enum NotStored {
    /// At the size cap.
    Full,
    /// More is waiting to be written than the memory budget allows.
    Busy,
    Failed(Box<StoreError>),
}

impl From<StoreError> for NotStored {
    fn from(error: StoreError) -> Self {
        Self::Failed(Box::new(error))
    }
}

pub enum Fate {
    Delivered,
    Missed,
    /// Missed after it was accepted. It keeps the charge that it was admitted with.
    Stranded(Option<Charge>),
}

pub struct Replay {
    queues: Queues,
    budget: Arc<Budget>,
    /// Bounded by the budget, which each waiting reply is charged to.
    writer: mpsc::UnboundedSender<Task>,
    /// The keys that are being replayed, each with what is cancelled when that ends.
    replaying: Mutex<HashMap<Arc<str>, CancellationToken>>,
    catch_ups: TaskTracker,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    stored: AtomicU64,
    refused: AtomicU64,
    replayed: AtomicU64,
}

impl Replay {
    pub fn start(queues: Queues, budget: Arc<Budget>) -> Arc<Self> {
        let (writer, tasks) = mpsc::unbounded_channel();
        let counts = Arc::<Counts>::default();
        tokio::spawn(writer::run(tasks, queues.clone(), Arc::clone(&counts)));
        let (replaying, catch_ups) = Default::default();
        Arc::new(Self { queues, budget, writer, replaying, catch_ups, counts })
    }

    /// Replies are stored in the order of the calls. `done` runs once the write is durable.
    pub fn put(
        &self,
        to: Address<'_>,
        reply: Reply,
        fate: Fate,
        done: impl FnOnce(Stored) + Send + 'static,
    ) {
        // A large payload carries a charge of its own.
        let uncharged = size_of::<Put>() + to.key.len() + reply.payload.len().min(SMALL);
        let missed = !matches!(fate, Fate::Delivered);
        let charge = match fate {
            Fate::Stranded(carried) => carried,
            Fate::Delivered | Fate::Missed => {
                let mut charge = self.budget.charge();
                if charge.grow(uncharged).is_err() {
                    self.counts.refused.fetch_add(1, Relaxed);
                    return done(Err(NotStored::Busy));
                }
                Some(charge)
            }
        };
        let (key, token) = (to.key.to_owned(), TokenDigest::of(to.token));
        let put = Put { key, token, reply, missed, done: Box::new(done), _charge: charge };
        // The writer lives as long as this sender.
        drop(self.writer.send(Task::Put(put)));
    }

    /// Resolves once everything put before has been written or has failed.
    pub async fn flushed(&self) {
        let (done, flushed) = oneshot::channel();
        drop(self.writer.send(Task::Flush(done)));
        drop(flushed.await);
    }

    /// Call after the last psub has gone.
    pub async fn finish(&self) {
        self.catch_ups.close();
        self.catch_ups.wait().await;
        self.flushed().await;
    }

    pub fn samples(&self) -> [Sample; 3] {
        let Counts { stored, refused, replayed } = &*self.counts;
        [
            ("replay.stored", "Replies stored", stored),
            ("replay.refused", "Replies that could not be stored", refused),
            ("replay.replayed", "Missed replies that reached a psub", replayed),
        ]
        .map(|(name, help, count)| Sample::counter(name, help, count.load(Relaxed)))
    }
}

impl From<&Reply> for Content {
    fn from(reply: &Reply) -> Self {
        let content_type = reply.content_type.as_deref().map(String::from_utf8_lossy);
        Self { content_type: content_type.map(Into::into), body: reply.payload.joined() }
    }
}

/// A stored reply on its way out. Whoever keeps it must charge it.
fn loaded(Content { content_type, body }: Content) -> Reply {
    Reply::new(body.into(), content_type.map(Into::into), Instant::now())
}
