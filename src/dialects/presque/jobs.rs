//! Inserting, fetching and dropping jobs.

use std::fmt;

use axum::response::IntoResponse;
use bytes::Bytes;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::{bad_request, given, not_found, worker_of};
use crate::app::App;
use crate::base::units;
use crate::dialects::asked::{Asked, short};
use crate::dialects::json;
use crate::dialects::reply::{self, JSON};
use crate::dialects::site::Answer;
use crate::jobs::topics::TopicError;
use crate::store::{CHUNK, Content, Hold, NewJob, Place, QueueName, Start, StoreError, Take};
use crate::web::Problem;

const DEFAULT_BATCH: usize = 10;
/// A batch is one transaction.
const LARGEST_BATCH: usize = 10_000;

/// Checks what every insert needs, and returns the job but for its body.
fn blank_job(queue: QueueName, asked: &Asked) -> Result<NewJob, Problem> {
    let kind = asked.head.headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    if !kind.is_some_and(|kind| kind.to_ascii_lowercase().contains(JSON)) {
        return Err(bad_request("content-type must be set to application/json"));
    }
    if asked.body.is_empty() {
        return Err(bad_request("job is missing"));
    }
    let start = given(asked, "delayed")?.map(|text| units::time(&text).map(Start::At)).transpose();
    let start = start.map_err(|_| bad_request("delayed must be Unix time in seconds"))?;
    Ok(NewJob {
        content: Content { content_type: Some(JSON.to_owned()), body: Bytes::new() },
        start,
        when_due: if start.is_some() { Place::Front } else { Place::Back },
        ..NewJob::new(queue, "")
    })
}

pub async fn insert(app: &App, queue: QueueName, asked: &Asked) -> Answer {
    let mut job = blank_job(queue, asked)?;
    job.content.body = asked.body.clone();
    job.unique = short(app, "uniq", given(asked, "uniq")?)?;
    if !app.queues.push(job).await?.created {
        return Err(bad_request("job already exists"));
    }
    Ok(StatusCode::CREATED.into_response())
}

pub async fn insert_failed(app: &App, queue: QueueName, asked: &Asked) -> Answer {
    let worker = worker_of(app, asked)?;
    let created = insert(app, queue.clone(), asked).await?;
    app.queues.store().count_failure(queue, worker).await?;
    Ok(created)
}

pub async fn insert_batch(app: &App, queue: QueueName, asked: &Asked) -> Answer {
    let blank = blank_job(queue, asked)?;
    let text = asked.text()?;
    let [list] = json::fields(&text, ["jobs"])?;
    let entries =
        serde_json::Deserializer::from_str(list.raw().unwrap_or_default()).deserialize_seq(Entries);
    let (entries, count) = entries.map_err(|_| bad_request("jobs should be an array of job"))?;
    if count > LARGEST_BATCH {
        return Err(bad_request(format!("a batch holds at most {LARGEST_BATCH} jobs")));
    }
    let job = |entry: &RawValue| {
        let mut job = blank.clone();
        job.content.body = entry.get().to_owned().into();
        job
    };
    app.queues.store().push(entries.into_iter().map(job).collect()).await?;
    Ok(StatusCode::CREATED.into_response())
}

/// Reads a list: as many of its entries as a batch may have, and how many there are.
struct Entries;

impl<'a> Visitor<'a> for Entries {
    type Value = (Vec<&'a RawValue>, usize);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let (mut entries, mut count) = (Vec::new(), 0);
        while let Some(entry) = list.next_element()? {
            count += 1;
            entries.extend((count <= LARGEST_BATCH).then_some::<&RawValue>(entry));
        }
        Ok((entries, count))
    }
}

fn take_of(app: &App, queue: &QueueName, asked: &Asked) -> Result<Take, Problem> {
    let take = Take::new(vec![queue.clone()], Hold::Remove);
    Ok(Take { worker: worker_of(app, asked)?, create_queues: false, ..take })
}

async fn nothing(app: &App, queue: QueueName) -> Answer {
    let is_closed = app.queues.store().queue(queue).await?.is_some_and(|it| it.settings.paused);
    Err(not_found(if is_closed { "queue is closed" } else { "no job" }))
}

pub async fn fetch(app: &App, queue: QueueName, asked: &Asked) -> Answer {
    let jobs = app.queues.take(take_of(app, &queue, asked)?).await?;
    let Some(job) = jobs.first() else { return nothing(app, queue).await };
    reply::carrying(app, JSON, job.content.body.clone(), jobs)
}

pub async fn fetch_batch(app: &App, queue: QueueName, asked: &Asked) -> Answer {
    let size = given(asked, "batch_size")?.map(|size| size.parse::<usize>()).transpose();
    let size = size.map_err(|_| bad_request("batch_size must be a whole number"))?;
    let max_jobs = size.filter(|size| *size > 0).unwrap_or(DEFAULT_BATCH).min(CHUNK);
    let jobs = app.queues.take_text(Take { max_jobs, ..take_of(app, &queue, asked)? }).await?;
    if jobs.is_empty() {
        return nothing(app, queue).await;
    }
    let body = json::compact(&jobs.iter().map(|job| job.text()).collect::<Vec<_>>());
    reply::carrying(app, JSON, body, jobs)
}

pub async fn delete(app: &App, queue: QueueName) -> Answer {
    match app.delete_queue(queue).await {
        Ok(()) | Err(TopicError::Store(StoreError::NoSuchQueue(_))) => {
            Ok(StatusCode::NO_CONTENT.into_response())
        }
        Err(error) => Err(error.into()),
    }
}
