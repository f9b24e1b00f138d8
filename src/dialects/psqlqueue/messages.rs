//! Publishing, fetching and settling messages.

use std::borrow::Cow;
use std::time::Duration;

use serde::Serialize;
use ulid::Ulid;

use super::input::{self, BLANK, Faults, Page};
use super::{no_content, not_found, queues, topics};
use crate::app::App;
use crate::dialects::asked::Asked;
use crate::dialects::json;
use crate::dialects::reply::{self, JSON_UTF8};
use crate::dialects::site::Answer;
use crate::jobs::topics::Names;
use crate::store::{
    Action, Attributes, Content, Hold, Job, JobId, JobRef, Nack, NewJob, Place, QueueName, Settled,
    Take,
};
use crate::web::{Params, Problem};

const DEFAULT_LIMIT: usize = 10;

#[derive(Serialize)]
struct Message<'a> {
    id: String,
    queue_id: &'a str,
    label: Option<&'a str>,
    body: Cow<'a, str>,
    attributes: Option<&'a Attributes>,
    delivery_attempts: u32,
    created_at: String,
}

impl<'a> Message<'a> {
    fn new(job: &'a Job) -> Self {
        Self {
            // The job's id stands where a ULID has its random part.
            id: Ulid::from_parts(job.created.unsigned_abs(), job.id.into()).to_string(),
            queue_id: &job.queue,
            label: job.label.as_deref(),
            body: job.text(),
            attributes: Some(&job.attributes).filter(|attributes| !attributes.is_empty()),
            delivery_attempts: job.attempts,
            created_at: reply::time(job.created).to_string(),
        }
    }
}

fn job_id(message_id: &str) -> Option<JobId> {
    // Stores keep ids as signed numbers.
    i64::try_from(Ulid::from_string(message_id).ok()?.random()).ok()?.try_into().ok()
}

/// `target` is looked at last, since validation comes before any look-up.
fn job_of(app: &App, target: Result<QueueName, Problem>, asked: &Asked) -> Result<NewJob, Problem> {
    let text = asked.text()?;
    let [body, label, attributes] = json::fields(&text, ["body", "label", "attributes"])?;
    let (body, label) = (body.string()?.unwrap_or_default(), label.string()?);
    let (mut faults, max_label) = (Faults::default(), app.config.limits.max_key);
    let attributes =
        faults.map::<Option<String>>("attributes", attributes, "an object of strings")?;
    faults.add_if(body.is_empty(), "body", BLANK);
    let is_long = label.as_ref().is_some_and(|label| label.len() > max_label);
    faults.add_if(is_long, "label", &format!("the length must be no more than {max_label}"));
    faults.check()?;
    let attributes =
        attributes.into_iter().flatten().map(|(name, it)| (name, it.unwrap_or_default()));
    Ok(NewJob {
        label,
        attributes: attributes.collect(),
        remember: true,
        ..NewJob::new(target?, body)
    })
}

pub async fn publish(app: &App, queue: &str, asked: &Asked) -> Answer {
    let job = job_of(app, queues::name(queue), asked)?;
    queues::existing(app, job.queue.clone()).await?;
    app.queues.push(job).await?;
    no_content()
}

pub async fn publish_to_topic(app: &App, topic: &str, asked: &Asked) -> Answer {
    app.topics.publish(job_of(app, topics::name(topic), asked)?, Names::Exact).await?;
    no_content()
}

pub async fn fetch(app: &App, queue: &str, asked: &Asked) -> Answer {
    let queue = queues::name(queue)?;
    let limit = input::number(asked, "limit").unwrap_or(DEFAULT_LIMIT);
    let limit = limit.min(app.config.dialects.psqlqueue_max_messages);
    let take = Take {
        max_jobs: limit,
        label: asked.parameter("label")?,
        on_expiry: Place::Back,
        limit_attempts: false,
        create_queues: false,
        ..Take::new(vec![queue.clone()], Hold::Timed(None))
    };
    let jobs = app.queues.take_text(take).await?;
    if jobs.is_empty() {
        queues::existing(app, queue).await?;
    }
    let data = jobs.iter().map(|job| Message::new(job)).collect();
    reply::carrying(app, JSON_UTF8, json::compact(&Page { data, offset: None, limit }), jobs)
}

pub async fn ack(app: &App, queue: &str, id: &str) -> Answer {
    settle(app, queue, id, Action::Ack(Content::default())).await
}

pub async fn nack(app: &App, queue: &str, id: &str, asked: &Asked) -> Answer {
    const TIMEOUT: &str = "visibility_timeout_seconds";
    let text = asked.text()?;
    let [in_body] = json::fields(if text.trim().is_empty() { "{}" } else { &text }, [TIMEOUT])?;
    let in_query = asked.query().parse(TIMEOUT, str::parse).ok().flatten();
    let seconds = in_body.get::<u32>("a whole number of seconds")?.or(in_query).unwrap_or(0);
    let nack = Nack { delay: Duration::from_secs(seconds.into()), ..Nack::to(Place::Back) };
    settle(app, queue, id, Action::Nack(nack)).await
}

async fn settle(app: &App, queue: &str, id: &str, action: Action) -> Answer {
    const UNKNOWN: &str = "unknown_message";
    let (queue, id) = (input::name_in_path(queue, UNKNOWN)?, job_id(id).ok_or(not_found(UNKNOWN))?);
    match app.queues.settle(queue, JobRef::Id(id), action).await? {
        Settled::Done => no_content(),
        Settled::NotHeld | Settled::Cancelled => Err(not_found(UNKNOWN)),
        Settled::NoRoomForReply => Err(crate::api::errors::replies_full("")),
    }
}
