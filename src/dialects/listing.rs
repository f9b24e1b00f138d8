//! The originals list everything at once, where the store gives pages.

use super::reply::{Commas, Pieces};
use crate::app::App;
use crate::store::{CHUNK, Job, JobState, Peek, QueueInfo, QueueName, Result, StoreError, Worker};

const PAGE_BYTES: usize = 1 << 20;

/// The first `limit` queues, by name. `ESUB_MAX_QUEUES` bounds them all.
pub async fn queues(app: &App, limit: usize) -> Result<Vec<QueueInfo>> {
    let mut all = Vec::<QueueInfo>::new();
    loop {
        let (after, wanted) =
            (all.last().map(|it| it.name.to_string()), CHUNK.min(limit - all.len()));
        let page = app.queues.store().queues(after, wanted).await?;
        let is_last = page.len() < CHUNK;
        all.extend(page);
        if is_last || all.len() >= limit {
            return Ok(all);
        }
    }
}

pub async fn workers(app: &App) -> Result<Vec<Worker>> {
    let mut all = Vec::<Worker>::new();
    loop {
        let page = app.queues.store().workers(all.last().map(|it| it.name.clone()), CHUNK).await?;
        let is_last = page.len() < CHUNK;
        all.extend(page);
        if is_last {
            return Ok(all);
        }
    }
}

/// Writes the `entry` of each ready job, in the order of delivery and with commas between. None is
/// taken. Returns whether there was any.
pub async fn ready_jobs(
    app: &App,
    queue: QueueName,
    out: &mut Pieces,
    entry: fn(&Job) -> String,
) -> Result<bool> {
    let mut peek = Peek { max_bytes: PAGE_BYTES, ..Peek::new(queue, JobState::Ready) };
    let mut commas = Commas::default();
    loop {
        let page = match app.queues.store().peek(peek.clone()).await {
            Err(StoreError::NoSuchQueue(_)) => break,
            page => page?,
        };
        let mut after = commas;
        let text =
            page.jobs.into_iter().map(|job| after.next().to_owned() + &entry(&job)).collect();
        if out.offer(text, Vec::new()).await {
            (commas, peek.after) = (after, page.next);
            if peek.after.is_none() {
                break;
            }
        }
    }
    Ok(!commas.next().is_empty())
}
