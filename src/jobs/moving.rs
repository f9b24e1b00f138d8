//! Moving jobs from one queue to another.
//!
//! A move is a push and then an ack, so a crash in between repeats a leased job and loses none.

use std::borrow::Cow;
use std::time::Duration;

use super::{Delivery, Queues};
use crate::store::{
    Action, CHUNK, Content, Hold, Job, JobRef, JobState, Nack, NewJob, Peek, Place, QueueName,
    Result, Settle, Start, StoreError, Take,
};

const ASIDE_SUFFIX: &str = ".binary";
const NOT_TEXT: &str = "the body is not UTF-8, and its taker can carry only text";
/// How long a call stays out of the way of a taker that cannot carry it.
const CALL_HELD_BACK: Duration = Duration::from_secs(60);

impl Job {
    /// The body of a job that has passed [`Queues::keep_text`].
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.content.body)
    }

    /// A new job in `queue` that carries what this one does.
    pub fn copy_to(&self, queue: QueueName) -> NewJob {
        NewJob {
            content: self.content.clone(),
            priority: self.priority,
            label: self.label.clone(),
            attributes: self.attributes.clone(),
            group: self.group.clone(),
            trace: self.trace.clone(),
            ..NewJob::new(queue, "")
        }
    }
}

impl Queues {
    /// Pushes `copies`, then finishes the `jobs` that they were made from, which share a queue.
    pub async fn replace(&self, mut jobs: Vec<Delivery>, copies: Vec<NewJob>) -> Result<()> {
        self.store().push(copies).await?;
        let ack = |job: &Delivery| {
            let job = JobRef::Lease(job.lease?);
            Some(Settle { job, action: Action::Ack(Content::default()) })
        };
        let acks: Vec<_> = jobs.iter().filter_map(ack).collect();
        if let Some(job) = jobs.first().filter(|_| !acks.is_empty()) {
            self.store().settle(job.queue.clone(), acks).await?;
        }
        jobs.iter_mut().for_each(Delivery::settled);
        Ok(())
    }

    /// Moves a part of the jobs in `from`, delayed ones too, ahead of those in `to`. Returns
    /// whether none was left there, ready, delayed or leased.
    pub async fn move_to_front(&self, from: &QueueName, to: &QueueName) -> Result<bool> {
        let Some(info) = self.store().queue(from.clone()).await? else { return Ok(true) };
        if info.counts.ready + info.counts.delayed + info.counts.leased == 0 {
            return Ok(true);
        }
        let peek = Peek { body_limit: 0, ..Peek::new(from.clone(), JobState::Delayed) };
        // Deferrals reach the front in the order in which they are made.
        let now = Action::Nack(Nack { deferral: true, ..Nack::to(Place::Front) });
        let hasten = |job: &Job| Settle { job: JobRef::Id(job.id), action: now.clone() };
        let delayed = self.store().peek(peek).await?.jobs.iter().map(hasten).collect();
        self.store().settle(from.clone(), delayed).await?;

        let take = Take::new(vec![from.clone()], Hold::Connection);
        let take = Take { max_jobs: CHUNK, create_queues: false, ignore_pause: true, ..take };
        let jobs = self.take(Take { limit_attempts: false, ..take }).await?;
        let (start, when_due) = (Some(Start::After(Duration::ZERO)), Place::Front);
        let copy = |job: &Delivery| NewJob { start, when_due, ..job.copy_to(to.clone()) };
        let copies = jobs.iter().map(copy).collect();
        self.replace(jobs, copies).await.map(|()| false)
    }

    /// [`Queues::take`], for a taker that can carry only text.
    pub async fn take_text(&self, take: Take) -> Result<Vec<Delivery>> {
        loop {
            let jobs = self.take(take.clone()).await?;
            let found_none = jobs.is_empty();
            let jobs = self.keep_text(jobs).await?;
            if found_none || !jobs.is_empty() {
                return Ok(jobs);
            }
        }
    }

    /// [`Queues::wait_and_take`] with no deadline, for a taker that can carry only text.
    pub async fn wait_for_text(&self, take: Take) -> Result<Vec<Delivery>> {
        loop {
            let jobs = self.keep_text(self.wait_and_take(take.clone(), None).await?).await?;
            if !jobs.is_empty() {
                return Ok(jobs);
            }
        }
    }

    /// Returns the jobs whose bodies are UTF-8. The others would block a taker that can carry
    /// only text, so each is moved to the queue `NAME.binary`.
    pub async fn keep_text(&self, jobs: Vec<Delivery>) -> Result<Vec<Delivery>> {
        let (text, binary): (Vec<_>, Vec<_>) =
            jobs.into_iter().partition(|job| str::from_utf8(&job.content.body).is_ok());
        for job in binary {
            // A taker that leaves must not cut the move short between its two steps.
            let (queues, (done, outcome)) = (self.clone(), tokio::sync::oneshot::channel());
            self.in_background(async move { drop(done.send(queues.set_aside(job).await)) });
            outcome.await.unwrap_or(Ok(()))?;
        }
        Ok(text)
    }

    async fn set_aside(&self, mut job: Delivery) -> Result<()> {
        // The ack that ends a move would answer a call as though it had been done.
        if job.reply_to.is_some() && job.lease.is_some() {
            let reason = Some(NOT_TEXT.to_owned());
            let nack = Nack { delay: CALL_HELD_BACK, reason, ..Nack::to(Place::Back) };
            return job.settle(Action::Nack(nack)).await.map(drop);
        }
        let to = aside(&job.queue).ok_or_else(|| StoreError::Unavailable(NOT_TEXT.into()))?;
        tracing::warn!(job = job.id, from = ?job.queue, ?to, "moving a job: {NOT_TEXT}");
        let copy = job.copy_to(to);
        self.replace(vec![job], vec![copy]).await
    }
}

/// The name is cut until the suffix fits. `None` if that leads back to `queue`.
fn aside(queue: &QueueName) -> Option<QueueName> {
    let mut stems = (1..=queue.len()).rev().filter_map(|length| queue.get(..length));
    let name = stems.find_map(|stem| QueueName::new(&format!("{stem}{ASIDE_SUFFIX}")).ok());
    name.filter(|name| name != queue)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_is_cut_between_characters_and_never_leads_to_itself() {
        let long = aside(&QueueName::new(&"é".repeat(100)).unwrap()).unwrap();
        assert_eq!(*long, format!("{}.binary", "é".repeat(96)));
        assert_eq!(aside(&QueueName::new(&format!("{}.binary", "q".repeat(193))).unwrap()), None);
    }
}
