//! A job on its way to a taker, or held by one's connection.

use std::ops::Deref;

use super::{Queues, RETRY};
use crate::store::{Action, Hold, Job, JobRef, Result, Settled};

/// Owns a taken job, so that none is lost when a taker leaves.
///
/// Dropped before [`Delivery::sent`], it puts the job back as though it had not been taken.
/// Dropped after, it ends a [`Hold::Connection`] lease and leaves the other kinds alone.
#[must_use = "dropping this gives the job back"]
pub struct Delivery {
    queues: Queues,
    job: Job,
    hold: Hold,
    /// What a drop does to the job.
    on_drop: Option<Action>,
}

impl Delivery {
    pub(super) fn new(queues: Queues, job: Job, hold: Hold) -> Self {
        Self { queues, job, hold, on_drop: Some(Action::Undo) }
    }

    /// The job has been written to its taker.
    pub fn sent(&mut self) {
        self.on_drop = (self.hold == Hold::Connection).then_some(Action::Abandon { counts: true });
    }

    /// If the connection has ended, it may not be this job's fault: the attempt does not count.
    pub(super) fn excuse(&mut self) {
        if let Some(Action::Abandon { counts }) = &mut self.on_drop {
            *counts = false;
        }
    }

    /// Frees the body of a job that has been sent and is now only held.
    pub fn forget_body(&mut self) {
        if self.hold != Hold::Remove {
            self.job.content.body = bytes::Bytes::new();
        }
    }

    /// Settles by the job's lease. After an error the job is still held.
    pub async fn settle(&mut self, action: Action) -> Result<Settled> {
        let Some(lease) = self.job.lease else { return Ok(Settled::NotHeld) };
        let ends = !matches!(action, Action::Extend(_));
        let queue = self.job.queue.clone();
        let settled = self.queues.settle(queue, JobRef::Lease(lease), action).await?;
        if ends && settled != Settled::NoRoomForReply {
            self.settled();
        }
        Ok(settled)
    }

    /// The lease has been ended by other means, so there is nothing to give back.
    pub fn settled(&mut self) {
        self.on_drop = None;
    }
}

impl Deref for Delivery {
    type Target = Job;

    fn deref(&self) -> &Job {
        &self.job
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Some(action) = self.on_drop.take() {
            let action = if self.queues.is_stopping() { Action::Undo } else { action };
            self.queues.in_background(give_back(self.queues.clone(), self.job.clone(), action));
        }
    }
}

/// Keeps trying: nothing else would free a lease that has no deadline, or restore a removed job.
async fn give_back(queues: Queues, job: Job, action: Action) {
    loop {
        let result = match job.lease.map(JobRef::Lease) {
            Some(lease) => queues.settle(job.queue.clone(), lease, action.clone()).await.map(drop),
            None => queues.store().restore(job.clone()).await,
        };
        let Err(error) = result else { return };
        if queues.0.closing.run_until_cancelled(tokio::time::sleep(RETRY)).await.is_none() {
            return tracing::error!(%error, job = job.id, "cannot give a job back");
        }
    }
}

impl Queues {
    pub(super) fn in_background(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            self.0.returns.spawn_on(task, &runtime);
        }
    }
}
