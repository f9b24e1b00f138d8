//! The task that keeps one consumer supplied. Each has its own, so none waits for another.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{Form, Shared, Webhook, attempt};
use crate::jobs::Delivery;
use crate::store::{Hold, Job, QueueName, Result, Take};

const PAUSE: Duration = Duration::from_millis(250);

/// Runs until the sender of `settings` is dropped or shutdown begins, then sees its requests out.
pub async fn run(
    shared: Arc<Shared>,
    queue: QueueName,
    mut settings: watch::Receiver<Arc<Webhook>>,
) {
    let mut in_flight = JoinSet::new();
    loop {
        let consumer = Arc::clone(&settings.borrow_and_update());
        tokio::select! {
            biased;
            () = shared.stop.cancelled() => break,
            changed = settings.changed() => if changed.is_err() { break },
            never = feed(&shared, &queue, consumer, &mut in_flight) => match never {},
        }
    }
    let all_settled = async { while in_flight.join_next().await.is_some() {} };
    shared.cut.run_until_cancelled(all_settled).await;
    in_flight.shutdown().await;
}

async fn feed(
    shared: &Arc<Shared>,
    queue: &QueueName,
    consumer: Arc<Webhook>,
    in_flight: &mut JoinSet<()>,
) -> Infallible {
    loop {
        while in_flight.len() >= consumer.concurrency.max(1) {
            in_flight.join_next().await;
        }
        while in_flight.try_join_next().is_some() {}
        let room = consumer.concurrency.saturating_sub(in_flight.len());
        let Ok(Some(jobs)) = take(shared, queue, &consumer, room).await else {
            sleep(PAUSE).await;
            continue;
        };
        for (job, body) in jobs {
            in_flight.spawn(attempt::deliver(Arc::clone(shared), Arc::clone(&consumer), job, body));
        }
    }
}

/// Jobs with their requests' bodies, or `None` if the consumer has changed.
async fn take(
    shared: &Shared,
    queue: &QueueName,
    consumer: &Webhook,
    max_jobs: usize,
) -> Result<Option<Vec<(Delivery, Bytes)>>> {
    let take = Take {
        max_jobs,
        limit_attempts: !consumer.until_answered,
        create_queues: false,
        ..Take::new(vec![queue.clone()], Hold::Connection)
    };
    let pack = |job: &Job| consumer.form.body(job);
    let jobs = shared.queues.wait_and_pack(take, &shared.budget, pack).await?;
    // Another node may have changed the consumer, and no job is to go to a URL that was removed.
    if shared.queues.record(queue).await?.as_ref() != Some(consumer) {
        shared.changed.notify_one();
        return Ok(None);
    }
    let mut fit = Vec::with_capacity(jobs.len());
    for (job, body) in jobs {
        let job = match consumer.form {
            Form::Json => shared.queues.keep_text(vec![job]).await?.pop(),
            Form::Job | Form::Text => Some(job),
        };
        fit.extend(job.map(|job| (job, body)));
    }
    Ok(Some(fit))
}
