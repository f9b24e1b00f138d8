//! The originals list everything at once, where the store gives pages.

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

/// A queue's ready jobs in the order of delivery, none of them taken.
pub struct ReadyJobs {
    next_page: Option<Peek>,
    page: std::vec::IntoIter<Job>,
}

impl ReadyJobs {
    pub fn of(queue: QueueName) -> Self {
        let peek = Peek { max_bytes: PAGE_BYTES, ..Peek::new(queue, JobState::Ready) };
        Self { next_page: Some(peek), page: Vec::new().into_iter() }
    }

    pub async fn next(&mut self, app: &App) -> Result<Option<Job>> {
        while self.page.len() == 0
            && let Some(peek) = self.next_page.take()
        {
            let page = match app.queues.store().peek(peek.clone()).await {
                Err(StoreError::NoSuchQueue(_)) => break,
                page => page?,
            };
            self.next_page = page.next.map(|after| Peek { after: Some(after), ..peek });
            self.page = page.jobs.into_iter();
        }
        Ok(self.page.next())
    }
}
