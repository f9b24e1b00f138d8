//! Keeps a worker supplied with stored jobs.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::base::budget::{Budget, Charge};
use crate::jobs::live::Seat;
use crate::jobs::packing::pack_within;
use crate::jobs::taking::Haul;
use crate::jobs::{Delivery, Queues, RETRY};
use crate::store::{CHUNK, Job, StoreError, Take};

/// Bytes of jobs taken for one write.
const BATCH_BYTES: usize = 1 << 20;
/// A take that is cut short gives jobs back, and the next should find them in their places.
const REGROUP: Duration = Duration::from_millis(10);

/// Makes the message that carries a job.
pub type Pack = Arc<dyn Fn(&Job) -> Bytes + Send + Sync>;

/// Each holds a slot.
pub type Batch = Vec<(Delivery, Bytes)>;

/// Whether a job has lost a worker before, perhaps by its own doing, and this is its last attempt.
pub fn is_suspect(job: &Job) -> bool {
    job.was_lost() && job.is_last_attempt()
}

pub struct Feed {
    pub queues: Queues,
    pub budget: Arc<Budget>,
    pub seat: Arc<Seat>,
    pub take: Take,
    pub pack: Pack,
    /// Bounded by the seat's slots.
    pub batches: mpsc::UnboundedSender<Batch>,
}

/// What to do after a take.
enum Next {
    /// The queues have no more.
    Wait,
    Take,
    /// The next job needs this much of the budget.
    MakeRoom(usize),
    /// Jobs may have been given back.
    Regroup,
    Retry,
}

impl Feed {
    /// Ends only if the store refuses the take. Slots are claimed for one take at a time, never
    /// for a wait, so that live calls can have them meanwhile.
    pub async fn run(self) -> StoreError {
        let (signals, mut room) = (self.queues.store().signals(), None);
        // After jobs were given back, takes start small, or each would give back the same ones.
        let mut stride = CHUNK;
        loop {
            let mut slots = if room.is_some() { self.seat.claim() } else { 0 };
            if slots == 0 {
                room = None;
                slots = self.seat.slots().await;
            }
            let mut taker = signals.join(&self.take.queues, &self.take.label);
            let next = loop {
                let (batch, next) = match self.take(slots.min(stride), room.take()).await {
                    Ok(taken) => taken,
                    Err(error) if error.is_fault() => (Vec::new(), Next::Retry),
                    Err(refusal) => return refusal,
                };
                self.seat.give_back(slots - batch.len());
                stride = if let Next::Regroup = next { batch.len() } else { CHUNK.min(2 * stride) };
                if !batch.is_empty() {
                    batch.iter().for_each(|(job, _)| taker.took(&job.queue, &job.label));
                    drop(self.batches.send(batch));
                    taker.rejoin();
                }
                let Next::Wait = next else { break next };
                taker.woken().await;
                slots = self.seat.claim();
                if slots == 0 {
                    break Next::Take;
                }
            };
            // A wake-up that it cannot use goes to another taker.
            drop(taker);
            match next {
                Next::MakeRoom(bytes) => room = Some(self.budget.wait_for(bytes).await),
                Next::Regroup => sleep(REGROUP).await,
                Next::Retry => sleep(RETRY).await,
                Next::Wait | Next::Take => {}
            }
        }
    }

    async fn take(&self, most: usize, room: Option<Charge>) -> Result<(Batch, Next), StoreError> {
        let max_jobs = if room.is_some() { 1 } else { most };
        let take = Take { max_jobs, max_bytes: BATCH_BYTES, ..self.take.clone() };
        let Haul { mut jobs, is_partial } = self.queues.haul(take).await?;
        let bytes = jobs.iter().map(|job| job.size).sum::<u64>();
        let taken = jobs.len();
        let is_all = !is_partial && taken < max_jobs && bytes < BATCH_BYTES as u64;
        // A suspect travels alone, and what follows it should not wait for that.
        let suspect = jobs.iter().position(|job| is_suspect(job));
        jobs.truncate(suspect.map_or(taken, |place| place + 1));
        let room = room.unwrap_or_else(|| self.budget.charge());
        Ok(match pack_within(room, jobs, &*self.pack) {
            Err(needed) => (Vec::new(), Next::MakeRoom(needed)),
            Ok(batch) if batch.len() < taken || suspect.is_some() => (batch, Next::Regroup),
            Ok(batch) if is_all => (batch, Next::Wait),
            Ok(batch) => (batch, Next::Take),
        })
    }
}
