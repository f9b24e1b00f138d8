//! A reply, and what can become of it.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::oneshot;

use crate::base::payload::Payload;

#[derive(Clone, Debug)]
pub struct Reply {
    pub payload: Payload,
    pub content_type: Option<Bytes>,
    pub received: Instant,
    /// It is being stored as well, whether or not it is delivered.
    pub kept: bool,
    /// Known to be UTF-8 without looking.
    pub is_text: bool,
}

impl Reply {
    pub fn new(payload: Payload, content_type: Option<Bytes>, received: Instant) -> Self {
        Self { payload, content_type, received, kept: false, is_text: false }
    }
}

/// Whom a reply is for.
#[derive(Clone, Copy)]
pub struct Address<'a> {
    pub key: &'a str,
    pub token: &'a [u8],
    /// Pass over a sub on the same key.
    pub psub_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Handed to a sub, or queued to a pool member in keepalive mode.
    Delivered,
    /// A pool member sent its receipt.
    Confirmed,
    UnknownKey,
    InvalidToken,
    /// Every member of the pool left or failed first.
    NoListeners,
    /// The same, and the reply is stored as missed.
    Stranded,
    /// The memory budget is used up. Trying again can help.
    Busy,
    /// Redis or the holder's node is out of reach. Trying again can help.
    Unreachable,
    ShuttingDown,
}

impl Outcome {
    pub fn is_success(self) -> bool {
        matches!(self, Self::Delivered | Self::Confirmed)
    }
}

/// Dropping it withdraws nothing: the reply stays on its way.
#[derive(Debug)]
pub enum Handoff {
    Settled(Outcome),
    /// Waiting for a receipt, or for room in a pool.
    Pending(oneshot::Receiver<Outcome>),
}

impl Future for Handoff {
    type Output = Outcome;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        match &mut *self {
            Self::Settled(outcome) => Poll::Ready(*outcome),
            Self::Pending(outcome) => {
                Pin::new(outcome).poll(cx).map(|sent| sent.unwrap_or(Outcome::ShuttingDown))
            }
        }
    }
}

/// Why a sub or psub may not have its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    TokenMismatch,
    SharingMismatch,
    ShuttingDown,
}

/// Why the server ends a sub or psub that has not failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dismissal {
    Replaced,
    /// Another node turned out to hold the key, with another token.
    Refused,
    ShuttingDown,
}
