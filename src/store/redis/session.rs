//! The leases that are bound to this process. Other nodes end them once it stops renewing its
//! session, be it dead or frozen; a holder that comes back finds its leases no longer current.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::join_all;

use super::operation::Effect::Passing;
use super::operation::{Family, Operation};
use super::{Shared, wire};
use crate::store::*;

const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// How long a session that was found overdue can still be renewed.
pub const LAST_CHANCE: Duration = RENEWAL_INTERVAL.saturating_mul(2);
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
            Settled::Cancelled => false,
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
        // Apart, so that a silent shard does not delay the next renewal on the others.
        if !parts.is_empty() {
            shared.spawn(shared.clone().renew(parts));
        }
    }
}

/// A Redis that has lost its last writes, or kept half of one, may hold leases that this process
/// has settled or never got. Nobody would ever end those.
pub async fn reconcile_after_outages(shared: Arc<Shared>) {
    let mut reconnections = shared.link.reconnections();
    let mut outage = async || {
        tokio::select! {
            Ok(()) = reconnections.changed() => {}
            () = shared.repaired.notified() => {}
        }
    };
    let until_done = async |part| {
        while shared.reconcile(part).await.is_err() {
            tokio::time::sleep(RETRY).await;
        }
    };
    outage().await;
    loop {
        tokio::select! {
            _ = join_all(shared.parts().map(&until_done)) => outage().await,
            () = outage() => {}
        }
    }
}

impl Shared {
    /// As long as a pause of Redis that the link sits out.
    pub(super) fn session_span(&self) -> Millis {
        wire::millis(self.link.timeout())
    }

    async fn renew(self: Arc<Self>, parts: BTreeSet<usize>) {
        let renewal = |&part: &usize| {
            Operation::new(part, Family::Upkeep, "renew_session", Passing).arg(self.session_span())
        };
        let renewals: Vec<_> = parts.iter().map(renewal).collect();
        let results = self.run_each::<()>(&self.quick_link, renewals).await;
        for (part, _) in parts.into_iter().zip(results).filter(|(_, result)| result.is_err()) {
            self.restart_grace(part);
        }
    }

    async fn reconcile(self: &Arc<Self>, part: usize) -> Result<()> {
        let queues = Operation::new(part, Family::Upkeep, "session_queues", Passing);
        for queue in self.run::<Vec<String>>(queues).await? {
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
                    .map(|lease| Settle {
                        job: JobRef::Lease(lease),
                        action: Action::Abandon { counts: true },
                    })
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
