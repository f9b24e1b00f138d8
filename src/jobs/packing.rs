//! Taking jobs within the memory budget, for takers that can wait for room.

use std::sync::Arc;

use bytes::Bytes;

use super::{Delivery, Queues};
use crate::base::budget::{Budget, Charge, Exhausted, SMALL};
use crate::store::{Job, Result, Take};

impl Queues {
    /// [`Queues::wait_and_take`] with no deadline. Each job comes with what `pack` makes of it for
    /// sending, which is charged to the budget, so forget its body. Jobs that do not fit go back
    /// to their places; if none fits, this waits for room. Cancelling loses nothing.
    pub async fn wait_and_pack(
        &self,
        take: Take,
        budget: &Arc<Budget>,
        pack: impl Fn(&Job) -> Bytes,
    ) -> Result<Vec<(Delivery, Bytes)>> {
        loop {
            let jobs = self.wait_and_take(take.clone(), None).await?;
            let mut packed = pack_within(budget.charge(), jobs, &pack);
            while let Err(needed) = packed {
                let room = budget.wait_for(needed).await;
                // Another taker may have had the job by now, and room is not kept while idle.
                let jobs = self.take(Take { max_jobs: 1, ..take.clone() }).await?;
                packed = pack_within(room, jobs, &pack);
            }
            if let Ok(packed) = packed
                && !packed.is_empty()
            {
                return Ok(packed);
            }
        }
    }
}

/// The error is the size of a first job that does not fit.
pub(super) fn pack_within(
    mut room: Charge,
    jobs: Vec<Delivery>,
    pack: impl Fn(&Job) -> Bytes,
) -> Result<Vec<(Delivery, Bytes)>, usize> {
    let (mut packed, mut total) = (Vec::with_capacity(jobs.len()), 0);
    for job in jobs {
        let form = pack(&job);
        let size = form.len();
        total += size;
        match if total <= SMALL { Ok(form) } else { room.attach(form) } {
            Ok(form) => packed.push((job, form)),
            Err(Exhausted) if packed.is_empty() => return Err(size),
            Err(Exhausted) => break,
        }
    }
    Ok(packed)
}
