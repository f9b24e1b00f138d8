//! What a replier waits for.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;

use crate::dispatch::stored::{NotStored, Stored};
use crate::replies::{Handoff, Outcome};

pub struct Report {
    pub outcome: Outcome,
    /// `None` if the reply was not to be stored.
    pub stored: Option<Stored>,
}

/// Dropping it withdraws nothing. It fails only for the answer to a call, which is nowhere unless
/// it is stored.
pub enum Sending {
    Reply(Handoff, Option<oneshot::Receiver<Stored>>),
    Answer(oneshot::Receiver<Result<Outcome, NotStored>>),
}

impl Sending {
    /// The outcome, if there is nothing to wait for.
    pub fn settled(&self) -> Option<Outcome> {
        match self {
            Self::Reply(Handoff::Settled(outcome), None) => Some(*outcome),
            _ => None,
        }
    }
}

impl Future for Sending {
    type Output = Result<Report, NotStored>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(match &mut *self {
            Self::Reply(delivery, stored) => {
                let outcome = ready!(Pin::new(&mut *delivery).poll(cx));
                *delivery = Handoff::Settled(outcome);
                let stored = match stored {
                    Some(stored) => ready!(Pin::new(stored).poll(cx)).ok(),
                    None => None,
                };
                Ok(Report { outcome, stored })
            }
            Self::Answer(answered) => ready!(Pin::new(answered).poll(cx))
                .unwrap_or(Ok(Outcome::ShuttingDown))
                .map(|outcome| Report { outcome, stored: None }),
        })
    }
}
