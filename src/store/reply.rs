//! Stored replies.

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Content;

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
    /// Empty replies take up room too.
    pub(super) const OVERHEAD: usize = 128;

    /// What the reply counts for under the size cap.
    pub fn size(&self) -> u64 {
        Self::size_of(&self.key, &self.content)
    }

    pub(super) fn size_of(key: &str, content: &Content) -> u64 {
        let content_type = content.content_type.as_ref().map_or(0, String::len);
        (Self::OVERHEAD + key.len() + content_type + content.body.len()) as u64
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
