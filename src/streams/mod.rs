//! Streams: logs that any number of readers follow, each from its own offset, and a call's events
//! as one of them.

pub mod events;
mod follower;
mod format;
mod offset;
mod page;
mod sse;
mod tail;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub use self::follower::Follower;
pub use self::format::Format;
pub use self::offset::{Offset, Start, cursor};
pub use self::page::{Page, Source};
use crate::base::budget::{Budget, Exhausted, SMALL};
use crate::jobs::Queues;
use crate::metrics::Sample;
use crate::store::{
    Append, Appended, Created, NewStream, ReadStream, Store, StoreError, StreamConfig, StreamHead,
    StreamKey, media_type,
};

/// The most reads in the store at once, so that a crowd of readers cannot hold up writers.
const READS_AT_ONCE: usize = 32;
/// Figures do not wait for a store that is silent.
const COUNTING: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, thiserror::Error)]
pub enum StreamError {
    #[error("There is no such stream, or it has expired")]
    Unknown,
    #[error("This queue has no call with this id, or its outcome has expired")]
    UnknownCall,
    #[error(
        "The stream exists, with another content type, TTL, expiry, Esub-Keep or Stream-Closed"
    )]
    Differs,
    #[error("The store is at its limit of {0} streams (ESUB_MAX_STORED_STREAMS)")]
    TooMany(u64),
    #[error("The body of a JSON stream must be JSON: {0}")]
    NotJson(String),
    #[error("An append needs a body, which for JSON is not an empty array, or Stream-Closed: true")]
    Empty,
    #[error("This offset is older than what is kept, or belongs to an earlier stream of this name")]
    Gone,
    #[error("Invalid offset: the stream has no such place")]
    BadOffset,
    #[error("Too much data in flight (ESUB_MAX_BUFFERED)")]
    Busy,
    #[error("Shutting down")]
    ShuttingDown,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<Exhausted> for StreamError {
    fn from(_: Exhausted) -> Self {
        Self::Busy
    }
}

impl StreamError {
    /// Whether asking again later can help.
    pub fn passes(&self) -> bool {
        match self {
            Self::Store(error) => error.is_fault(),
            other => matches!(other, Self::Busy | Self::ShuttingDown),
        }
    }
}

pub struct Streams {
    queues: Queues,
    budget: Arc<Budget>,
    /// The part of `budget` that followers may hold. Those that do not read leave writers the rest.
    share: Arc<Budget>,
    reads: Semaphore,
    tails: tail::Tails,
    max_streams: u64,
    stop: CancellationToken,
    appends: AtomicU64,
    appended_bytes: AtomicU64,
}

impl Streams {
    /// All reading that waits ends at `stop`.
    pub fn new(
        queues: Queues,
        budget: Arc<Budget>,
        max_streams: u64,
        stop: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            queues,
            share: Budget::new((budget.limit() / 4).max(4 * SMALL)),
            budget,
            reads: Semaphore::new(READS_AT_ONCE),
            tails: Default::default(),
            max_streams,
            stop,
            appends: AtomicU64::new(0),
            appended_bytes: AtomicU64::new(0),
        })
    }

    fn store(&self) -> &dyn Store {
        self.queues.store()
    }

    /// Returns whether the stream is new. One that exists must be as described, and is left alone.
    pub async fn create(
        &self,
        name: String,
        config: StreamConfig,
        body: Bytes,
        closed: bool,
    ) -> Result<(bool, StreamHead), StreamError> {
        let chunks = Format::of(&config.content_type).chunks(body, &self.budget)?;
        let compared =
            |it: &StreamConfig| (media_type(&it.content_type), it.ttl, it.expires_at, it.keep);
        let (wanted, max_streams) = (compared(&config), self.max_streams);
        let id = fastrand::u64(..1 << 48);
        let stream = NewStream { name, id, config, chunks, closed, max_streams };
        match self.store().create_stream(stream).await? {
            Created::New(head) => Ok((true, head)),
            Created::Exists(head) if compared(&head.config) == wanted && head.closed == closed => {
                Ok((false, head))
            }
            Created::Exists(_) => Err(StreamError::Differs),
            Created::TooMany => Err(StreamError::TooMany(max_streams)),
        }
    }

    /// `body` becomes the chunks of `append`.
    pub async fn append(
        &self,
        append: Append,
        body: Bytes,
    ) -> Result<(Appended, StreamHead), StreamError> {
        let size = body.len() as u64;
        let chunks = match Format::of(&append.media_type).chunks(body, &self.budget) {
            Ok(chunks) if chunks.is_empty() && (size > 0 || !append.closes) => {
                return Err(StreamError::Empty);
            }
            Ok(chunks) => chunks,
            // Whether it had to be JSON depends on the stream.
            Err(error) => {
                let head = self.head(append.name).await?;
                let is_json = Format::of(&head.config.content_type) == Format::Json;
                return match (head.closed, is_json) {
                    (true, _) => Ok((Appended::Closed, head)),
                    (_, false) => Ok((Appended::WrongType, head)),
                    _ => Err(error),
                };
            }
        };
        let appended = self.store().append(Append { chunks, ..append }).await?;
        let (verdict, head) = appended.ok_or(StreamError::Unknown)?;
        if verdict == Appended::Done && size > 0 {
            self.appends.fetch_add(1, Relaxed);
            self.appended_bytes.fetch_add(size, Relaxed);
        }
        Ok((verdict, head))
    }

    /// It does not count as a use of the stream.
    pub async fn head(&self, name: String) -> Result<StreamHead, StreamError> {
        let read = ReadStream { key: StreamKey::Named(name), from: 0, max_bytes: 0, renews: false };
        Ok(self.store().read_stream(read).await?.ok_or(StreamError::Unknown)?.head)
    }

    pub async fn delete(&self, name: String) -> Result<(), StreamError> {
        self.store().delete_stream(name).await?.then_some(()).ok_or(StreamError::Unknown)
    }

    /// The named streams that exist, if the store tells in time.
    pub async fn count(&self) -> Option<u64> {
        tokio::time::timeout(COUNTING, self.store().count_streams()).await.ok()?.ok()
    }

    /// Those on this node that have reached the tail of a stream.
    pub fn readers(&self) -> usize {
        self.tails.readers()
    }

    pub async fn samples(&self) -> Vec<Sample> {
        let (appends, bytes) = (self.appends.load(Relaxed), self.appended_bytes.load(Relaxed));
        let mut samples = vec![
            Sample::gauge("stream.readers", "Readers that follow a stream", self.readers() as f64),
            Sample::counter("stream.appends", "Appends to streams", appends),
            Sample::counter("stream.appended_bytes", "Size of those appends", bytes),
        ];
        let count = self.count().await;
        samples.extend(count.map(|it| Sample::gauge("streams", "Streams that exist", it as f64)));
        samples
    }
}
