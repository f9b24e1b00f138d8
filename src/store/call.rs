//! Calls: jobs that end in an outcome, which is kept for their callers.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use sha2::{Digest, Sha256};

use super::time::system_now;
use super::{Content, JobId, JobState, NewJob, QueueName, TokenDigest};
use crate::base::hex::hex;

/// The key under which a call's reply is stored. It is safe in a URL, and it names the queue, so
/// that a sharded store can keep a call beside its job.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallKey(pub(super) Arc<str>);

impl CallKey {
    pub const PREFIX: &str = "esub-call.";

    /// A rising id stands in the key as it is, so that calls made together are filed together.
    /// Any other is hashed.
    pub fn new(queue: &QueueName, id: &str) -> Self {
        if id.len() == 32 && id.get(..24).is_some_and(|stem| is_hex(stem) && sealed(stem) == id) {
            Self::ending_in(queue, id)
        } else {
            Self::ending_in(queue, &BASE64.encode(Sha256::digest(id)))
        }
    }

    fn ending_in(queue: &QueueName, end: &str) -> Self {
        Self([Self::PREFIX, &BASE64.encode(queue.as_bytes()), ".", end].concat().into())
    }

    pub fn parse(key: &str) -> Option<Self> {
        let key = Self(key.into());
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

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// `stem`, followed by the first 8 hex digits of its SHA-256.
fn sealed(stem: &str) -> String {
    [stem, &hex(&Sha256::digest(stem)[..4])].concat()
}

/// What a caller knows its call by.
#[derive(Clone, Debug)]
pub struct CallTicket {
    pub id: String,
    pub key: CallKey,
    /// It guards the reply.
    pub token: TokenDigest,
    /// No call has this id yet, so a store need not look for one.
    pub(super) is_fresh: bool,
}

impl CallTicket {
    /// For an id that the caller chose, and may have used before.
    pub fn new(queue: &QueueName, id: String, token: &[u8]) -> Self {
        Self { key: CallKey::new(queue, &id), id, token: TokenDigest::of(token), is_fresh: false }
    }

    /// With a new id, for one [`Store::call`](super::Store::call).
    pub fn fresh(queue: &QueueName, token: &[u8]) -> Self {
        let id = rising_call_id();
        let key = CallKey::ending_in(queue, &id);
        Self { id, key, token: TokenDigest::of(token), is_fresh: true }
    }
}

/// 32 hex digits: 8 of the time in milliseconds, 16 random ones, and a checksum that tells it from
/// the ids that callers make up.
pub fn rising_call_id() -> String {
    let stem = u128::from(system_now() as u32) << 64 | u128::from(rand::random::<u64>());
    sealed(&hex(&stem.to_be_bytes()[4..]))
}

#[derive(Clone, Debug)]
pub struct NewCall {
    pub ticket: CallTicket,
    /// Handed to the job's takers: it guards [`Store::answer`](super::Store::answer).
    pub secret: Arc<str>,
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
    /// The job is dead, expired or purged; this is the reason. A late answer, a retry or a cancel
    /// of the dead job can still replace it.
    Failed(String),
    Cancelled,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallStatus {
    pub call: CallState,
    /// `None` once the job has left its queue, which a take that acks does before the outcome.
    pub job: Option<CallProgress>,
}

/// Where a call's job stands; see [`JobStatus`](super::JobStatus).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallProgress {
    pub state: JobState,
    pub ahead: Option<u32>,
    pub attempts: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallCancel {
    Done,
    Unknown,
    /// Whichever it is, an earlier cancel included.
    HasOutcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answered {
    Done,
    /// There is no such call, it has its reply already, or it was cancelled.
    UnknownKey,
    InvalidToken,
    /// The reply does not fit under the size cap.
    NoRoom,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::contract::q;

    #[test]
    fn a_fresh_id_leads_back_to_its_key() {
        let CallTicket { id, key, .. } = CallTicket::fresh(&q(), b"");
        assert_eq!(key.as_str(), format!("esub-call.cQ.{id}"));
        assert_eq!((CallKey::new(&q(), &id), key.queue()), (key.clone(), Some(q())));
        assert_ne!(key, CallTicket::fresh(&q(), b"").key);
    }

    #[test]
    fn an_id_that_a_caller_made_up_keeps_its_hashed_key() {
        let key = |id| CallKey::new(&q(), id).0.to_string();
        assert_eq!(key("id"), "esub-call.cQ.pWFFJwzms769HdAStzlIZ33WGNSWSIvGCKPLQ841R90");
        assert_eq!(
            key("0123456789abcdef0123456789abcdef"),
            "esub-call.cQ.PrG9Q5lH63YpmOVmzMLgmceREYsvQFecxPfaK1Bht_k"
        );
    }
}
