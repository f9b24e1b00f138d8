//! Stored replies, and the calls that end in one.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Content, JobId, NewJob, QueueName};

/// The only form in which a token reaches a store.
#[derive(Clone, Copy, Debug, Eq)]
pub struct TokenDigest(pub(super) [u8; 32]);

impl TokenDigest {
    pub fn of(token: &[u8]) -> Self {
        Self(Sha256::new().chain_update(b"esub token\0").chain_update(token).finalize().into())
    }
}

impl PartialEq for TokenDigest {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

#[derive(Clone, Debug)]
pub struct NewReply {
    pub key: String,
    pub token: TokenDigest,
    pub content: Content,
    /// No subscriber has had it.
    pub missed: bool,
}

impl NewReply {
    /// What the reply counts for under the size cap. Empty replies take up room too.
    pub fn size(&self) -> u64 {
        const OVERHEAD: usize = 128;
        let content_type = self.content.content_type.as_ref().map_or(0, String::len);
        (OVERHEAD + self.key.len() + content_type + self.content.body.len()) as u64
    }
}

#[derive(Clone, Debug)]
pub struct ReadReplies {
    pub key: String,
    pub token: TokenDigest,
    /// Only replies with a higher sequence number. They start at 1.
    pub after: u64,
    pub only_missed: bool,
    pub max_count: usize,
    /// No reply is added once the bodies have reached this size.
    pub max_bytes: usize,
}

impl ReadReplies {
    /// A read of the oldest reply after `after`.
    pub fn next(key: String, token: TokenDigest, after: u64) -> Self {
        Self { key, token, after, only_missed: false, max_count: 1, max_bytes: usize::MAX }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredReply {
    pub seq: u64,
    pub content: Content,
    pub missed: bool,
}

/// The key under which a call's reply is stored. It is safe in a URL, and it names the queue, so
/// that a sharded store can keep a call beside its job.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallKey(pub(super) String);

impl CallKey {
    pub const PREFIX: &str = "esub-call.";

    pub fn new(queue: &QueueName, id: &str) -> Self {
        let (queue, id) = (BASE64.encode(queue.as_bytes()), BASE64.encode(Sha256::digest(id)));
        Self(format!("{}{queue}.{id}", Self::PREFIX))
    }

    pub fn parse(key: &str) -> Option<Self> {
        let key = Self(key.to_owned());
        key.queue().map(|_| key)
    }

    pub fn queue(&self) -> Option<QueueName> {
        let (queue, _) = self.0.strip_prefix(Self::PREFIX)?.split_once('.')?;
        QueueName::new(str::from_utf8(&BASE64.decode(queue).ok()?).ok()?).ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

#[derive(Clone, Debug)]
pub struct NewCall {
    pub key: CallKey,
    /// The caller's: it guards the reply.
    pub token: TokenDigest,
    /// Handed to the job's takers: it guards [`Store::answer`](super::Store::answer).
    pub secret: String,
    /// Its `unique` is ignored, since the key does that job.
    pub job: NewJob,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallState {
    pub job: JobId,
    /// `None` until the call has ended.
    pub outcome: Option<CallOutcome>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CallOutcome {
    Reply(Content),
    /// The job is dead, expired or purged; this is the reason.
    Failed(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answered {
    Done,
    /// There is no such call, or it has its reply already.
    UnknownKey,
    InvalidToken,
    /// The reply does not fit under the size cap.
    NoRoom,
}
