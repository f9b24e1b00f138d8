//! Topics and their subscriptions.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::input::Input;
use super::jobs::listings::{Paging, cut};
use super::jobs::single::new_job;
use super::jobs::views::seconds;
use super::params::JobParams;
use crate::app::App;
use crate::jobs::topics::{Filter, MAX_FILTER_BYTES, Name, Names, Subscription, Topic, TopicError};
use crate::store::{QueueChange, QueueName};
use crate::web::Problem;

fn topic_name(input: &Input) -> Result<Name, Problem> {
    input.name(2, "topic")
}

fn subscription_name(input: &Input) -> Result<Name, Problem> {
    input.name(4, "subscription")
}

#[derive(Serialize, ToSchema)]
#[schema(as = Topic)]
pub struct TopicView {
    name: String,
    /// How many it has.
    subscriptions: usize,
    created: f64,
}

impl TopicView {
    fn new(name: &str, topic: &Topic) -> Self {
        let (subscriptions, created) = (topic.subscriptions.len(), seconds(topic.created));
        Self { name: name.to_owned(), subscriptions, created }
    }
}

#[derive(Serialize, ToSchema)]
pub struct TopicPage {
    topics: Vec<TopicView>,
    /// Null on the last page.
    next: Option<String>,
}

/// The topics, by name
#[utoipa::path(get, path = "/topics", operation_id = "topics", tag = "topics", params(Paging), responses(
    (status = 200, description = "A page", body = TopicPage),
))]
pub async fn list(app: &Arc<App>, input: Input) -> Result<Json<TopicPage>, Problem> {
    let (after, limit) = Paging::of(input.query())?;
    let mut topics = app.topics.page(after, limit + 1).await?;
    let next = cut(&mut topics, limit, |(name, _)| name);
    let topics = topics.iter().map(|(name, topic)| TopicView::new(name, topic)).collect();
    Ok(Json(TopicPage { topics, next }))
}

/// Create a topic, unless it exists
#[utoipa::path(put, path = "/topics/{t}", operation_id = "create_topic", tag = "topics", params(("t" = String, Path)), responses(
    (status = 200, description = "The topic", body = TopicView),
))]
pub async fn create(app: &Arc<App>, input: Input) -> Result<Json<TopicView>, Problem> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct NoSettings {}
    let (name, NoSettings {}) = (topic_name(&input)?, input.json()?);
    Ok(Json(TopicView::new(&name, &app.topics.create(&name).await?.0)))
}

/// A topic
#[utoipa::path(get, path = "/topics/{t}", operation_id = "topic", tag = "topics", params(("t" = String, Path)), responses(
    (status = 200, description = "The topic", body = TopicView),
))]
pub async fn show(app: &Arc<App>, input: Input) -> Result<Json<TopicView>, Problem> {
    let name = topic_name(&input)?;
    Ok(Json(TopicView::new(&name, &app.topics.get(&name).await?)))
}

/// Delete a topic with its subscriptions; their queues stay
#[utoipa::path(delete, path = "/topics/{t}", operation_id = "delete_topic", tag = "topics", params(("t" = String, Path)), responses(
    (status = 204, description = "Deleted"),
))]
pub async fn delete(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    app.topics.delete(&topic_name(&input)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
pub struct Published {
    /// One for each queue that a subscription chose.
    jobs: Vec<PublishedJob>,
}

#[derive(Serialize, ToSchema)]
struct PublishedJob {
    queue: String,
    id: String,
}

/// Copy a job to every queue whose subscription matches its `Esub-Attr-NAME` headers
#[utoipa::path(post, path = "/topics/{t}/jobs", tag = "topics",
    params(("t" = String, Path), JobParams),
    request_body(description = "Any bytes", content(("application/octet-stream"))),
    responses(
        (status = 201, description = "All copies are on disk", body = Published),
        (status = 200, description = "Nothing matched, or each queue already has this `unique` key", body = Published),
    ),
)]
pub async fn publish(
    app: &Arc<App>,
    input: Input,
) -> Result<(StatusCode, Json<Published>), Problem> {
    topic_name(&input)?;
    let copies = app.topics.publish(new_job(app, &input)?, Names::AnyCase).await?;
    let is_new = copies.iter().any(|(_, pushed)| pushed.created);
    let jobs = copies.iter().map(|(queue, pushed)| PublishedJob {
        queue: queue.to_string(),
        id: pushed.id.to_string(),
    });
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(Published { jobs: jobs.collect() })))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Subscription)]
pub struct SubscriptionView {
    name: String,
    queue: String,
    /// Attribute names, each with the values that it may have.
    #[schema(value_type = BTreeMap<String, Vec<String>>)]
    filter: Filter,
    created: f64,
}

impl SubscriptionView {
    fn new((name, Subscription { queue, filter, created }): (String, Subscription)) -> Self {
        Self { name, queue, filter: filter.unwrap_or_default(), created: seconds(created) }
    }

    fn find(mut topic: Topic, name: Name) -> Result<Json<Self>, Problem> {
        let found = topic.subscriptions.remove_entry(&*name);
        Ok(Json(Self::new(found.ok_or(TopicError::NoSuchSubscription(name))?)))
    }
}

#[derive(Serialize, ToSchema)]
pub struct SubscriptionList {
    subscriptions: Vec<SubscriptionView>,
}

/// A topic's subscriptions, by name
#[utoipa::path(get, path = "/topics/{t}/subscriptions", tag = "topics", params(("t" = String, Path)), responses(
    (status = 200, description = "All of them", body = SubscriptionList),
))]
pub async fn subscriptions(
    app: &Arc<App>,
    input: Input,
) -> Result<Json<SubscriptionList>, Problem> {
    let topic = app.topics.get(&topic_name(&input)?).await?;
    let subscriptions = topic.subscriptions.into_iter().map(SubscriptionView::new).collect();
    Ok(Json(SubscriptionList { subscriptions }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewSubscription {
    queue: String,
    /// A job matches if it has each of these attributes, with one of the values given.
    filter: Option<BTreeMap<String, FilterValues>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "a filter's values are a string or a list of strings")]
enum FilterValues {
    One(String),
    Many(Vec<String>),
}

/// Add or replace a subscription, creating its topic and its queue
#[utoipa::path(put, path = "/topics/{t}/subscriptions/{s}", tag = "topics",
    params(("t" = String, Path), ("s" = String, Path)),
    request_body = NewSubscription,
    responses(
        (status = 200, description = "The subscription", body = SubscriptionView),
    ),
)]
pub async fn subscribe(app: &Arc<App>, input: Input) -> Result<Json<SubscriptionView>, Problem> {
    let (topic, name) = (topic_name(&input)?, subscription_name(&input)?);
    if input.body.len() > MAX_FILTER_BYTES {
        return Err(Problem::invalid(
            "subscription",
            format!("longer than {MAX_FILTER_BYTES} bytes"),
        ));
    }
    let new: NewSubscription = input.json()?;
    let queue = QueueName::new(&new.queue).map_err(|cause| Problem::invalid("queue", cause))?;
    let condition = |(name, values)| match values {
        FilterValues::One(value) => Ok((name, vec![value])),
        FilterValues::Many(values) if !values.is_empty() => Ok((name, values)),
        FilterValues::Many(_) => {
            Err(Problem::invalid("filter", "an empty list would match no job"))
        }
    };
    let filter =
        new.filter.map(|filter| filter.into_iter().map(condition).collect()).transpose()?;
    app.queues.store().configure(queue.clone(), QueueChange::default()).await?;
    let topic = app.topics.subscribe(&topic, &name, Subscription::new(&queue, filter)).await?;
    SubscriptionView::find(topic, name)
}

/// A subscription
#[utoipa::path(get, path = "/topics/{t}/subscriptions/{s}", tag = "topics", params(("t" = String, Path), ("s" = String, Path)), responses(
    (status = 200, description = "The subscription", body = SubscriptionView),
))]
pub async fn subscription(app: &Arc<App>, input: Input) -> Result<Json<SubscriptionView>, Problem> {
    let (topic, name) = (topic_name(&input)?, subscription_name(&input)?);
    SubscriptionView::find(app.topics.get(&topic).await?, name)
}

/// Delete a subscription; its queue stays
#[utoipa::path(delete, path = "/topics/{t}/subscriptions/{s}", tag = "topics", params(("t" = String, Path), ("s" = String, Path)), responses(
    (status = 204, description = "Deleted"),
))]
pub async fn unsubscribe(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    app.topics.unsubscribe(&topic_name(&input)?, &subscription_name(&input)?).await?;
    Ok(StatusCode::NO_CONTENT)
}
