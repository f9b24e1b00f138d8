//! Topics and subscriptions. A subscription's id is unique across all topics here, where natively
//! it is so only within its own.

use serde::Serialize;

use super::input::{Faults, Paging, name_in_path};
use super::{created, no_content, not_found, ok, queues};
use crate::app::App;
use crate::dialects::asked::{Asked, queue_name};
use crate::dialects::site::Answer;
use crate::dialects::{json, reply};
use crate::jobs::topics::{self, Filter, Name, TopicError};
use crate::web::Problem;

const UNKNOWN_SUBSCRIPTION: &str = "unknown_subscription";

#[derive(Serialize)]
struct Topic {
    id: String,
    created_at: String,
}

impl Topic {
    fn new(id: &str, topic: &topics::Topic) -> Self {
        Self { id: id.to_owned(), created_at: reply::time(topic.created).to_string() }
    }
}

#[derive(Serialize)]
struct Subscriber {
    id: String,
    topic_id: String,
    queue_id: String,
    message_filters: Option<Filter>,
    created_at: String,
}

impl Subscriber {
    fn new(topic: &str, id: String, stored: topics::Subscription) -> Self {
        let created_at = reply::time(stored.created).to_string();
        let (queue_id, message_filters) = (stored.queue, stored.filter);
        Self { id, topic_id: topic.to_owned(), queue_id, message_filters, created_at }
    }
}

pub fn name(segment: &str) -> Result<Name, Problem> {
    name_in_path(segment, "unknown_topic")
}

pub async fn create(app: &App, asked: &Asked) -> Answer {
    let (text, mut faults) = (asked.text()?, Faults::default());
    let [id] = json::fields(&text, ["id"])?;
    let id = faults.id("id", id.string()?);
    faults.check()?;
    match app.topics.create(&queue_name(&id)?).await? {
        (topic, true) => created(&Topic::new(&id, &topic)),
        (_, false) => Err(Problem::bad_request("topic_exists", "The topic already exists")),
    }
}

pub async fn show(app: &App, topic: &str) -> Answer {
    let name = name(topic)?;
    ok(&Topic::new(&name, &app.topics.get(&name).await?))
}

pub async fn list(app: &App, asked: &Asked) -> Answer {
    ok(&Paging::of(asked).page(app.topics.scan(|id, topic| [Topic::new(&id, &topic)]).await?))
}

pub async fn delete(app: &App, topic: &str) -> Answer {
    app.topics.delete(&name(topic)?).await?;
    no_content()
}

/// The subscriptions that have this id, by topic.
async fn named(app: &App, id: &str) -> Result<Vec<Subscriber>, TopicError> {
    let pick = |name: String, mut topic: topics::Topic| {
        topic.subscriptions.remove_entry(id).map(|(id, found)| Subscriber::new(&name, id, found))
    };
    app.topics.scan(pick).await
}

async fn find(app: &App, segment: &str) -> Result<Subscriber, Problem> {
    let found = named(app, &name_in_path(segment, UNKNOWN_SUBSCRIPTION)?).await?;
    found.into_iter().next().ok_or(not_found(UNKNOWN_SUBSCRIPTION))
}

pub async fn subscribe(app: &App, asked: &Asked) -> Answer {
    let (text, mut faults) = (asked.text()?, Faults::default());
    let [id, topic, queue, filter] =
        json::fields(&text, ["id", "topic_id", "queue_id", "message_filters"])?;
    let id = faults.id("id", id.string()?);
    let topic = faults.id("topic_id", topic.string()?);
    let queue = faults.id("queue_id", queue.string()?);
    let filter = faults.map("message_filters", filter, "an object of lists of strings")?;
    faults.check()?;
    let (id, topic, queue) = (queue_name(&id)?, queue_name(&topic)?, queue_name(&queue)?);
    app.topics.get(&topic).await?;
    queues::existing(app, queue.clone()).await?;
    if !named(app, &id).await?.is_empty() {
        return Err(TopicError::SubscriptionExists.into());
    }
    let subscription = topics::Subscription::new(&queue, filter);
    app.topics.subscribe_once(&topic, &id, subscription.clone()).await?;
    // Another request may have given the id to a different topic in the meantime.
    if named(app, &id).await?.len() > 1 {
        app.topics.unsubscribe(&topic, &id).await?;
        return Err(TopicError::SubscriptionExists.into());
    }
    created(&Subscriber::new(&topic, id.to_string(), subscription))
}

pub async fn subscription(app: &App, id: &str) -> Answer {
    ok(&find(app, id).await?)
}

pub async fn subscriptions(app: &App, asked: &Asked) -> Answer {
    let pick = |name: String, topic: topics::Topic| {
        topic.subscriptions.into_iter().map(move |(id, it)| Subscriber::new(&name, id, it))
    };
    let mut all = app.topics.scan(pick).await?;
    all.sort_by(|one, other| one.id.cmp(&other.id));
    ok(&Paging::of(asked).page(all))
}

pub async fn unsubscribe(app: &App, id: &str) -> Answer {
    let Subscriber { id, topic_id, .. } = find(app, id).await?;
    app.topics.unsubscribe(&queue_name(&topic_id)?, &queue_name(&id)?).await?;
    no_content()
}
