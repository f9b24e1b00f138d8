//! Renews a worker's timed leases, and finds out which of its leases have ended.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tokio::sync::broadcast::Receiver;
use tokio::time::{Sleep, sleep};

use crate::jobs::{Queues, RETRY};
use crate::store::{Action, JobId, JobRef, Lease, QueueName, Result, Settle, Settled};

/// A revocation can overtake the take that brings its job, so this many are remembered.
const REMEMBERED: usize = 64;

type Revocations = BoxStream<'static, Option<JobId>>;

pub struct Upkeep {
    span: Option<Duration>,
    alarm: Option<Pin<Box<Sleep>>>,
    revocations: Option<Revocations>,
    strangers: VecDeque<JobId>,
    is_due: bool,
    /// Gives the leases that have ended.
    renewal: Option<BoxFuture<'static, Result<Vec<Lease>>>>,
}

impl Upkeep {
    /// `span` is the length of timed leases. `is_curious` tells that the worker wants to know of
    /// a lease's end at once.
    pub fn new(queues: &Queues, span: Option<Duration>, is_curious: bool) -> Self {
        let next = async |mut from: Receiver<_>| Some((from.recv().await.ok().flatten(), from));
        let heard = || stream::unfold(queues.store().signals().revocations(), next).boxed();
        Self {
            span,
            alarm: span.map(|span| Box::pin(sleep(span / 3))),
            revocations: is_curious.then(heard),
            strangers: VecDeque::new(),
            is_due: false,
            renewal: None,
        }
    }

    pub fn note_arrival(&mut self, job: JobId) {
        self.is_due |= self.strangers.contains(&job);
    }

    /// Returns some of `held` that have ended. A revocation names only a job, which may since have
    /// been delivered again, so it is the store that says which.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        queues: &Queues,
        among: &[QueueName],
        held: impl Iterator<Item = Lease> + Clone,
    ) -> Poll<Vec<Lease>> {
        while let Some(revocations) = &mut self.revocations
            && let Poll::Ready(Some(revoked)) = revocations.poll_next_unpin(cx)
        {
            match revoked {
                Some(job) if held.clone().all(|lease| lease.job != job) => {
                    self.strangers.truncate(REMEMBERED - 1);
                    self.strangers.push_front(job);
                }
                _ => self.is_due = true,
            }
        }
        while let Some(alarm) = &mut self.alarm
            && alarm.poll_unpin(cx).is_ready()
        {
            self.is_due = true;
            self.alarm = self.span.map(|span| Box::pin(sleep(span / 3)));
        }
        if self.renewal.is_none() && std::mem::take(&mut self.is_due) {
            let (leases, span): (Vec<_>, _) = (held.collect(), self.span);
            if !leases.is_empty() {
                self.renewal = Some(renew(queues.clone(), among.to_vec(), leases, span).boxed());
            }
        }
        let Some(renewal) = &mut self.renewal else { return Poll::Pending };
        let ended = ready!(renewal.poll_unpin(cx));
        self.renewal = None;
        if ended.is_err() {
            self.alarm =
                Some(Box::pin(sleep(self.span.map_or(RETRY, |span| RETRY.min(span / 10)))));
        }
        Poll::Ready(ended.unwrap_or_default())
    }
}

async fn renew(
    queues: Queues,
    among: Vec<QueueName>,
    leases: Vec<Lease>,
    span: Option<Duration>,
) -> Result<Vec<Lease>> {
    let mut ended = Vec::new();
    for leases in leases.chunks(crate::store::CHUNK) {
        let extend = |&lease| Settle { job: JobRef::Lease(lease), action: Action::Extend(span) };
        let results =
            queues.settle_among(among.clone(), leases.iter().map(extend).collect()).await?;
        let lost = leases.iter().zip(results).filter(|(_, result)| *result != Settled::Done);
        ended.extend(lost.map(|(lease, _)| *lease));
    }
    Ok(ended)
}
