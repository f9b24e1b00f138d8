//! The leases that are bound to this process. Other nodes end them once it stops renewing its
//! session, be it dead or frozen; a holder that comes back finds its leases no longer current.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::operation::Effect::Passing;
use super::operation::{Family, Operation};
use super::{Shared, wire};
use crate::store::*;

const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// The pause before the store repeats work of its own.
pub const RETRY: Duration = Duration::from_millis(250);

/// What this process knows itself to hold. A lease of its session that is not here is nobody's.
#[derive(Default)]
pub struct Holds {
    /// The parts of the takes whose outcome is not known yet, by nonce.
    takes: HashMap<u64, usize>,
    leases: HashMap<JobId, Held>,
}

struct Held {
    queue: QueueName,
    nonce: u64,
    part: usize,
}

impl Holds {
    pub fn begin_take(&mut self, nonce: u64, part: usize) {
        self.takes.insert(nonce, part);
    }

    pub fn end_take(&mut self, nonce: u64) {
        self.takes.remove(&nonce);
    }

    pub fn hold(&mut self, part: usize, nonce: u64, jobs: &[Job]) {
        let held = |job: &Job| (job.id, Held { queue: job.queue.clone(), nonce, part });
        self.leases.extend(jobs.iter().map(held));
    }

    pub fn nonce_of(&self, job: JobId) -> Option<u64> {
        self.leases.get(&job).map(|held| held.nonce)
    }

    pub fn release(&mut self, job: JobId, nonce: u64) {
        if self.nonce_of(job) == Some(nonce) {
            self.leases.remove(&job);
        }
    }

    /// Forgets the lease that `settle` has ended, or has found to be over.
    pub fn note(&mut self, queue: &str, settle: &Settle, verdict: Settled) {
        // A job settled by its id may be leased anew by now. Its holder lets go by the lease.
        let JobRef::Lease(lease) = settle.job else { return };
        let goes_on = match verdict {
            Settled::Done => matches!(settle.action, Action::Extend(_)),
            Settled::NotHeld => self.leases.get(&lease.job).is_some_and(|it| *it.queue != *queue),
            Settled::NoRoomForReply => true,
        };
        if !goes_on {
            self.release(lease.job, lease.nonce);
        }
    }

    fn knows(&self, lease: Lease) -> bool {
        self.takes.contains_key(&lease.nonce) || self.nonce_of(lease.job) == Some(lease.nonce)
    }

    fn parts(&self) -> BTreeSet<usize> {
        self.leases.values().map(|held| held.part).chain(self.takes.values().copied()).collect()
    }
}

pub async fn keep_alive(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(RENEWAL_INTERVAL).await;
        let parts = shared.holds.lock().parts();
        let renew = |part| {
            let operation = Operation::new(part, Family::Upkeep, "renew_session", Passing);
            let Operation { kind, args } = operation.arg(shared.session_span());
            shared.request(kind, [&args])
        };
        let (link, renewals): (_, Vec<_>) =
            (shared.quick_link.clone(), parts.into_iter().map(renew).collect());
        // Apart, so that a silent shard does not delay the next renewal on the others.
        if !renewals.is_empty() {
            shared.spawn(async move { drop(link.run_all(&renewals).await) });
        }
    }
}

/// A Redis that has lost its last writes may hold leases that this process has already settled.
/// Nobody would ever end those.
pub async fn reconcile_after_outages(shared: Arc<Shared>) {
    let mut reconnections = shared.link.reconnections();
    while reconnections.changed().await.is_ok() {
        while shared.reconcile().await.is_err() {
            tokio::time::sleep(RETRY).await;
        }
    }
}

impl Shared {
    /// Longer than a pause of Redis that the link sits out, so that only a node's absence counts.
    pub(super) fn session_span(&self) -> Millis {
        wire::millis(self.link.timeout() + 2 * RENEWAL_INTERVAL)
    }

    async fn reconcile(self: &Arc<Self>) -> Result<()> {
        let queues = |part| Operation::new(part, Family::Upkeep, "session_queues", Passing);
        for queue in self.everywhere::<Vec<String>>(queues).await?.concat() {
            let mut last = String::new();
            loop {
                let page = self.on(&queue, Family::Upkeep, "session_leases", Passing).arg(&last);
                let mut page: Vec<String> = self.run(page).await?;
                let leases = page.iter().filter_map(|member| {
                    let (nonce, job) = member.split_at_checked(12)?;
                    format!("{job}-{nonce}").parse().ok()
                });
                let strays: Vec<_> = leases
                    .filter(|&lease| !self.holds.lock().knows(lease))
                    .map(|lease| Settle { job: JobRef::Lease(lease), action: Action::Abandon })
                    .collect();
                if !strays.is_empty() {
                    self.settle(&queue, &strays).await?;
                }
                let Some(end) = page.pop() else { break };
                last = end;
            }
        }
        Ok(())
    }
}
