//! What this node says when another asks about a key. It never asks a third: that is the one hop.

use super::{Answer, Ask};
use crate::replies::{Address, Handoff, Holder, Outcome, Refusal, Replies, Reply};

pub enum Answering {
    Now(Answer),
    Later(Handoff),
}

/// `reply` is called only for a delivery.
pub fn answer(
    replies: &Replies,
    ask: Ask,
    key: &str,
    token: &[u8],
    reply: impl FnOnce() -> Reply,
) -> Answering {
    Answering::Now(match ask {
        Ask::Deliver { if_room: true, .. } if replies.is_pool_full(key) => Answer::Busy,
        Ask::Deliver { psub_only, kept, .. } => {
            match replies.deliver(Address { key, token, psub_only }, Reply { kept, ..reply() }) {
                Ok(Handoff::Settled(outcome)) => outcome.into(),
                Ok(pending) => return Answering::Later(pending),
                Err(_) => Answer::NotHeld,
            }
        }
        Ask::Probe { sub: true, psub: true } => probed(replies.probe(Holder::Either, key, token)),
        Ask::Probe { sub: true, .. } => probed(replies.probe(Holder::Sub, key, token)),
        Ask::Probe { .. } => probed(replies.probe(Holder::Psub, key, token)),
        Ask::Yield => judged(replies.yield_sub(key, token)),
        Ask::Admit { shared } => judged(replies.admit_elsewhere(key, token, shared)),
    })
}

pub fn probed(opens: Option<bool>) -> Answer {
    judged(opens.map(|opens| opens.then_some(()).ok_or(Refusal::TokenMismatch)))
}

fn judged(verdict: Option<Result<(), Refusal>>) -> Answer {
    match verdict {
        Some(Ok(())) => Answer::Yes,
        Some(Err(Refusal::TokenMismatch)) => Answer::WrongToken,
        Some(Err(Refusal::SharingMismatch)) => Answer::WrongSharing,
        None | Some(Err(Refusal::ShuttingDown)) => Answer::NotHeld,
    }
}

impl From<Outcome> for Answer {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Delivered => Self::Yes,
            Outcome::Confirmed => Self::Confirmed,
            Outcome::UnknownKey => Self::NotHeld,
            Outcome::InvalidToken => Self::WrongToken,
            Outcome::NoListeners => Self::NoListeners,
            Outcome::Stranded => Self::Stranded,
            Outcome::Busy => Self::Busy,
            Outcome::ShuttingDown | Outcome::Unreachable => Self::Unavailable,
        }
    }
}

impl From<Answer> for Outcome {
    fn from(answer: Answer) -> Self {
        match answer {
            Answer::Yes => Self::Delivered,
            Answer::Confirmed => Self::Confirmed,
            Answer::NotHeld => Self::UnknownKey,
            Answer::WrongToken | Answer::WrongSharing => Self::InvalidToken,
            Answer::NoListeners => Self::NoListeners,
            Answer::Stranded => Self::Stranded,
            Answer::Busy => Self::Busy,
            Answer::Unavailable => Self::Unreachable,
        }
    }
}
