//! Streams: logs of bytes, kept in chunks and addressed by the count of bytes before a place.

use std::fmt;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{JobId, Lease, Millis, QueueName, Result};

/// A stream remembers this many producers, the latest to have appended.
pub const MAX_PRODUCERS: u64 = 10_000;

/// The part of a [`Store`](super::Store) that keeps streams, under the same rules. Each change to
/// a stream, and its end, is signalled as a reply under the text of its [`StreamKey`].
#[async_trait]
pub trait StreamStore: Send + Sync {
    /// Changes nothing if the name is taken.
    async fn create_stream(&self, stream: NewStream) -> Result<Created>;

    /// `None` if there is no such stream.
    async fn append(&self, append: Append) -> Result<Option<(Appended, StreamHead)>>;

    /// Whole chunks, from the one that holds the byte at `from`, or else from the oldest. It takes
    /// the same time wherever that is.
    async fn read_stream(&self, read: ReadStream) -> Result<Option<Excerpt>>;

    /// Returns whether there was such a stream.
    async fn delete_stream(&self, name: String) -> Result<bool>;

    /// Adds to [`StreamKey::Output`], which lasts as long as the job's call is remembered. Output
    /// that follows another lease's begins with a `retry` event. A job without a call keeps none.
    async fn emit(&self, queue: QueueName, output: Output) -> Result<Emitted>;

    /// Named streams only. One that has expired counts until the next tick.
    async fn count_streams(&self) -> Result<u64>;
}

#[derive(Clone, Debug)]
pub enum StreamKey {
    Named(String),
    /// What the workers of a call have emitted.
    Output(QueueName, JobId),
}

impl fmt::Display for StreamKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => write!(f, "stream:{name}"),
            Self::Output(_, job) => write!(f, "output:{job}"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamConfig {
    pub content_type: String,
    /// It ends once it has been idle for this long, or for up to a sixteenth longer, which spares
    /// most reads a write.
    pub ttl: Option<Duration>,
    pub expires_at: Option<Millis>,
    /// Appends drop the chunks that lie wholly before the newest bytes of this number.
    pub keep: Option<u64>,
}

/// A content type as it is compared: in lower case, without its parameters.
pub fn media_type(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamHead {
    /// Tells it from earlier streams of its name. Below 2^53.
    pub id: u64,
    pub config: StreamConfig,
    /// Where the oldest chunk starts.
    pub first: u64,
    pub tail: u64,
    pub closed: bool,
}

#[derive(Clone, Debug)]
pub struct NewStream {
    pub name: String,
    pub id: u64,
    pub config: StreamConfig,
    pub chunks: Vec<Bytes>,
    pub closed: bool,
    /// A store in parts gives each an equal share of it.
    pub max_streams: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Created {
    New(StreamHead),
    Exists(StreamHead),
    TooMany,
}

#[derive(Clone, Debug, Default)]
pub struct Append {
    pub name: String,
    /// Must be the stream's, if there are chunks.
    pub media_type: String,
    /// None of them is empty.
    pub chunks: Vec<Bytes>,
    pub closes: bool,
    /// Must sort after the last that the stream was given.
    pub seq: Option<String>,
    pub producer: Option<Producer>,
}

/// A writer that numbers its appends, so that it can repeat them. Both numbers are below 2^53.
#[derive(Clone, Debug)]
pub struct Producer {
    pub name: String,
    pub epoch: u64,
    pub seq: u64,
}

/// All but `Done` have changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appended {
    Done,
    /// The producer has got as far as this `seq`.
    Duplicate(u64),
    Closed,
    WrongType,
    StaleSeq,
    /// The producer has moved on to this epoch.
    StaleEpoch(u64),
    /// A new epoch did not begin with 0.
    LateStart,
    /// The producer's next `seq` is this.
    Gap(u64),
}

#[derive(Clone, Debug)]
pub struct ReadStream {
    pub key: StreamKey,
    pub from: u64,
    /// No chunk is added once this much lies past `from`, or [`CHUNK`](super::CHUNK) are read.
    pub max_bytes: usize,
    /// Whether the stream's `ttl` starts again.
    pub renews: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excerpt {
    pub head: StreamHead,
    /// Where `data` starts. If it is empty, the tail.
    pub start: u64,
    pub data: Bytes,
}

#[derive(Clone, Debug)]
pub struct Output {
    pub lease: Lease,
    /// How many events of this lease come before these. Those that are stored already are skipped.
    pub seq: Option<u64>,
    /// Each is JSON and a comma. They become one chunk.
    pub events: Vec<Bytes>,
    /// The bound on the whole stream.
    pub max_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Emitted {
    Done,
    NotHeld,
    Cancelled,
    /// The lease's next `seq` is this.
    Gap(u64),
    TooMuch,
}

/// All that a store keeps about a stream, but for its chunks and its producers.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct StreamState {
    pub head: StreamHead,
    /// For a call's output, when to look whether the call is still remembered.
    pub expires: Option<Millis>,
    pub seq: Option<String>,
    pub producers: u64,
    /// The producer whose last append closed it.
    pub closer: Option<String>,
    /// For a call's output: the call's key, and the nonce and the events of the last lease.
    pub call: Option<String>,
    pub nonce: u64,
    pub emitted: u64,
}
