//! Declaring and managing queues.

use std::time::Duration;

use serde::Serialize;

use super::input::{BLANK, Faults, Paging, name_in_path};
use super::{created, no_content, ok};
use crate::app::App;
use crate::dialects::asked::{Asked, decoded, queue_name};
use crate::dialects::site::Answer;
use crate::dialects::{json, listing, reply};
use crate::store::{QueueChange, QueueInfo, QueueName, StoreError, Sweep};
use crate::web::Problem;

const LEASE: &str = "ack_deadline_seconds";
const RETENTION: &str = "message_retention_seconds";

#[derive(Serialize)]
struct Queue<'a> {
    id: &'a str,
    ack_deadline_seconds: u128,
    message_retention_seconds: u128,
    delivery_delay_seconds: u128,
    created_at: String,
    updated_at: String,
}

impl<'a> Queue<'a> {
    fn new(info: &'a QueueInfo) -> Self {
        let seconds = |span: Duration| span.as_millis().div_ceil(1000);
        Self {
            id: &info.name,
            ack_deadline_seconds: seconds(info.settings.lease),
            message_retention_seconds: seconds(info.settings.retention),
            delivery_delay_seconds: seconds(info.settings.delay),
            created_at: reply::time(info.created).to_string(),
            updated_at: reply::time(info.updated).to_string(),
        }
    }
}

pub fn name(segment: &str) -> Result<QueueName, Problem> {
    name_in_path(segment, "unknown_queue")
}

pub async fn existing(app: &App, queue: QueueName) -> Result<QueueInfo, StoreError> {
    app.queues.store().queue(queue.clone()).await?.ok_or(StoreError::NoSuchQueue(queue))
}

/// With an id from the path the queue must exist; with one from the body it must not.
async fn declare(app: &App, in_path: Option<String>, asked: &Asked) -> Result<QueueInfo, Problem> {
    let text = asked.text()?;
    let [id, spans @ ..] = json::fields(&text, ["id", LEASE, RETENTION, "delivery_delay_seconds"])?;
    let [lease, retention, delay] = spans.map(|span| {
        let seconds = span.get::<u32>("a whole number of seconds")?;
        Ok::<_, Problem>(Duration::from_secs(seconds.unwrap_or(0).into()))
    });
    let (lease, retention, delay) = (lease?, retention?, delay?);
    let (must_exist, mut faults) = (Some(in_path.is_some()), Faults::default());
    let id = faults.id("id", in_path.or(id.string()?));
    faults.add_if(lease.is_zero(), LEASE, BLANK);
    faults.add_if(retention.is_zero(), RETENTION, BLANK);
    faults.check()?;
    let (lease, retention, delay) = (Some(lease), Some(retention), Some(delay));
    let change = QueueChange { must_exist, lease, retention, delay, ..QueueChange::default() };
    Ok(app.queues.store().configure(queue_name(&id)?, change).await?)
}

pub async fn create(app: &App, asked: &Asked) -> Answer {
    created(&Queue::new(&declare(app, None, asked).await?))
}

pub async fn update(app: &App, queue: &str, asked: &Asked) -> Answer {
    let id = decoded(queue).unwrap_or(queue.into()).into_owned();
    ok(&Queue::new(&declare(app, Some(id), asked).await?))
}

pub async fn show(app: &App, queue: &str) -> Answer {
    ok(&Queue::new(&existing(app, name(queue)?).await?))
}

pub async fn list(app: &App, asked: &Asked) -> Answer {
    let paging = Paging::of(asked);
    let queues = listing::queues(app, paging.end()).await?;
    ok(&paging.page(queues.iter().map(Queue::new)))
}

pub async fn delete(app: &App, queue: &str) -> Answer {
    app.delete_queue(name(queue)?).await?;
    no_content()
}

pub async fn stats(app: &App, queue: &str) -> Answer {
    #[derive(Serialize)]
    struct Stats {
        num_undelivered_messages: u64,
        oldest_unacked_message_age_seconds: u64,
    }
    let info = existing(app, name(queue)?).await?;
    ok(&Stats {
        num_undelivered_messages: info.counts.ready,
        oldest_unacked_message_age_seconds: info.oldest_age.unwrap_or_default().as_secs(),
    })
}

pub async fn purge(app: &App, queue: &str) -> Answer {
    app.queues.store().purge(name(queue)?).await?;
    no_content()
}

pub async fn clean_up(app: &App, queue: &str) -> Answer {
    app.queues.sweep(name(queue)?, Sweep::Forget).await?;
    no_content()
}
