//! Taking jobs, at once or by waiting for them.

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{Delivery, Queues, before};
use crate::store::{CHUNK, Hold, QueueName, Result, Take};

/// What one take brought.
#[derive(Default)]
pub(super) struct Haul {
    pub jobs: Vec<Delivery>,
    /// The store stopped early. More may be ready, and no signal will say so.
    pub is_partial: bool,
}

impl Queues {
    /// Takes what is ready now. Cancelling loses nothing.
    pub async fn take(&self, take: Take) -> Result<Vec<Delivery>> {
        self.haul(take).await.map(|haul| haul.jobs)
    }

    /// [`Queues::take`], for a taker that goes on to wait for more.
    pub(super) async fn haul(&self, take: Take) -> Result<Haul> {
        let queues = self.clone();
        let future = Box::pin(async move {
            loop {
                let taken = queues.store().take(take.clone()).await?;
                if !taken.jobs.is_empty() || !taken.unfinished {
                    queues.time_waits(&taken.jobs);
                    let deliver = |job| Delivery::new(queues.clone(), job, take.hold);
                    let jobs = taken.jobs.into_iter().map(deliver).collect();
                    return Ok(Haul { jobs, is_partial: taken.unfinished });
                }
            }
        });
        InFlight { queues: self, future: Some(future) }.finish().await
    }

    /// Takes as soon as there is a job, or returns nothing at `deadline`. Takers are served in
    /// the order in which they began to wait. Cancelling loses nothing.
    pub async fn wait_and_take(
        &self,
        take: Take,
        deadline: Option<Instant>,
    ) -> Result<Vec<Delivery>> {
        let mut taker = self.store().signals().join(&take.queues, &take.label);
        let _presence = self.presence(&take);
        loop {
            let deliveries = self.take(take.clone()).await?;
            for job in &deliveries {
                taker.took(&job.queue, &job.label);
            }
            if !deliveries.is_empty() || !before(deadline, taker.woken()).await {
                return Ok(deliveries);
            }
        }
    }

    /// Removes and returns the next part of a queue's ready jobs, paused or not. It is empty
    /// when there are no more.
    pub async fn drain(&self, queue: QueueName) -> Result<Vec<Delivery>> {
        let take = Take::new(vec![queue], Hold::Remove);
        self.take(Take { max_jobs: CHUNK, create_queues: false, ignore_pause: true, ..take }).await
    }
}

/// A take goes ahead in the store even if its taker leaves. This sees it through, so that its
/// deliveries exist and are dropped.
struct InFlight<'a> {
    queues: &'a Queues,
    future: Option<BoxFuture<'static, Result<Haul>>>,
}

impl InFlight<'_> {
    async fn finish(mut self) -> Result<Haul> {
        let Some(future) = &mut self.future else { return Ok(Haul::default()) };
        let result = future.await;
        self.future = None;
        result
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        if let Some(future) = self.future.take() {
            self.queues.in_background(async { drop(future.await) });
        }
    }
}
