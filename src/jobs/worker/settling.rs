//! A worker's acks, nacks and extensions on their way to the store. Those that were read together
//! share an operation, and all are answered in order.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use futures_util::StreamExt;
use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::FuturesOrdered;

use crate::jobs::{Delivery, Queues};
use crate::store::{Action, JobRef, Lease, QueueName, Settle, Settled, StoreError};

/// Why a settlement was not applied. The lease goes on.
#[derive(Clone, Debug)]
pub enum Unsettled {
    Store(StoreError),
    /// The reply does not fit the memory budget.
    Busy,
    TooLarge,
}

pub type Verdict = Result<Settled, Unsettled>;

pub struct Entry {
    pub lease: Lease,
    pub verdict: Verdict,
    /// What the store is yet to be asked. Its answer replaces `verdict`.
    pub action: Option<Action>,
    /// The worker goes on holding the job unless the verdict says otherwise.
    pub was_held: bool,
    pub job: Option<Box<Delivery>>,
    /// The queue of a job that stays with the worker. The settlements of one queue keep their order.
    pub queue: Option<QueueName>,
}

#[derive(Default)]
pub struct Settling {
    gathered: Vec<Entry>,
    under_way: FuturesOrdered<BoxFuture<'static, Vec<Entry>>>,
    done: VecDeque<Entry>,
    count: usize,
}

impl Settling {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn add(&mut self, entry: Entry) {
        self.count += 1;
        if entry.action.is_none() && self.gathered.is_empty() && self.under_way.is_empty() {
            self.done.push_back(entry);
        } else {
            self.gathered.push(entry);
        }
    }

    /// The leases that are to be ended, and that the store has not been asked about yet.
    pub fn endings(&self) -> impl Iterator<Item = Lease> {
        let ends = |entry: &&Entry| !matches!(entry.action, None | Some(Action::Extend(_)));
        self.gathered.iter().filter(ends).map(|entry| entry.lease)
    }

    /// The oldest, with its verdict, or `None` if none is left. A job whose queue is not known is
    /// looked for in all of `among`. Without `may_ask` nothing new goes to the store.
    pub fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        queues: &Queues,
        among: &[QueueName],
        may_ask: bool,
    ) -> Poll<Option<Entry>> {
        if may_ask && !self.gathered.is_empty() {
            let entries = std::mem::take(&mut self.gathered);
            self.under_way.push_back(Box::pin(apply(queues.clone(), among.to_vec(), entries)));
        }
        if self.done.is_empty() && !self.under_way.is_empty() {
            self.done = ready!(self.under_way.poll_next_unpin(cx)).unwrap_or_default().into();
        }
        Poll::Ready(self.done.pop_front().inspect(|_| self.count -= 1))
    }
}

async fn apply(queues: Queues, among: Vec<QueueName>, mut entries: Vec<Entry>) -> Vec<Entry> {
    let mut groups: Vec<(Option<QueueName>, Vec<usize>, Vec<Settle>)> = Vec::new();
    for (place, entry) in entries.iter_mut().enumerate() {
        let Some(action) = entry.action.take() else { continue };
        let queue = entry.job.as_ref().map(|job| &job.queue).or(entry.queue.as_ref());
        let settle = Settle { job: JobRef::Lease(entry.lease), action };
        match groups.iter_mut().find(|group| group.0.as_ref() == queue) {
            Some((_, places, settles)) => {
                places.push(place);
                settles.push(settle);
            }
            None => groups.push((queue.cloned(), vec![place], vec![settle])),
        }
    }
    let each = groups.into_iter().map(|(queue, places, settles)| {
        let settling =
            queues.settle_among(queue.map_or_else(|| among.clone(), |it| vec![it]), settles);
        async { (places, settling.await) }
    });
    for (places, results) in join_all(each).await {
        for (index, place) in places.into_iter().enumerate() {
            entries[place].verdict = match &results {
                Ok(results) => Ok(results.get(index).copied().unwrap_or(Settled::NotHeld)),
                Err(error) => Err(Unsettled::Store(error.clone())),
            };
        }
    }
    entries
}
