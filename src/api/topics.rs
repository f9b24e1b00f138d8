//! Topics and their subscriptions.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{Request, State};
use http::StatusCode;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::jobs::Shared;
use super::jobs::input::{Input, invalid};
use super::jobs::json::seconds;
use super::jobs::listings::{Paging, cut};
use super::jobs::single::JobParams;
use crate::api::access::Admin;
use crate::jobs::topics::{Filter, MAX_FILTER_BYTES, Name, Names, Subscription, Topic, TopicError};
use crate::store::{QueueChange, QueueName};
use crate::web::Problem;

fn name_at(input: &Input, index: usize, what: &str) -> Result<Name, Problem> {
    let text = percent_decode_str(input.segment(index)).decode_utf8().ok();
    text.and_then(|text| Name::new(&text).ok()).ok_or_else(|| {
        let rule = "1 to 200 bytes of UTF-8 with no comma or control character";
        Problem::bad_request("invalid_name", format!("Invalid {what}: expected {rule}"))
    })
}

fn topic_name(input: &Input) -> Result<Name, Problem> {
    name_at(input, 2, "topic")
}

fn subscription_name(input: &Input) -> Result<Name, Problem> {
    name_at(input, 4, "subscription")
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

/// The topics, by name (admin)
#[utoipa::path(get, path = "/topics", operation_id = "topics", tag = "topics", params(Paging), responses(
    (status = 200, description = "A page", body = TopicPage),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn list(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<TopicPage>, Problem> {
    let input = Input::read(&app, request, &["after", "limit"]).await?;
    let Paging { after, limit } = Paging::of(input.query())?;
    let mut topics = app.topics.page(after, limit + 1).await?;
    let next = cut(&mut topics, limit, |(name, _)| name);
    let topics = topics.iter().map(|(name, topic)| TopicView::new(name, topic)).collect();
    Ok(Json(TopicPage { topics, next }))
}

/// Create a topic, unless it exists (admin)
#[utoipa::path(put, path = "/topics/{t}", operation_id = "create_topic", tag = "topics", params(("t" = String, Path)), responses(
    (status = 200, description = "The topic", body = TopicView),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn create(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<TopicView>, Problem> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct NoSettings {}
    let input = Input::read(&app, request, &[]).await?;
    let (name, NoSettings {}) = (topic_name(&input)?, input.json()?);
    Ok(Json(TopicView::new(&name, &app.topics.create(&name).await?.0)))
}

/// A topic (admin)
#[utoipa::path(get, path = "/topics/{t}", operation_id = "topic", tag = "topics", params(("t" = String, Path)), responses(
    (status = 200, description = "The topic", body = TopicView),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<TopicView>, Problem> {
    let name = topic_name(&Input::read(&app, request, &[]).await?)?;
    Ok(Json(TopicView::new(&name, &app.topics.get(&name).await?)))
}

/// Delete a topic with its subscriptions; their queues stay (admin)
#[utoipa::path(delete, path = "/topics/{t}", operation_id = "delete_topic", tag = "topics", params(("t" = String, Path)), responses(
    (status = 204, description = "Deleted"),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn delete(_: Admin, State(app): Shared, request: Request) -> Result<StatusCode, Problem> {
    app.topics.delete(&topic_name(&Input::read(&app, request, &[]).await?)?).await?;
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
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn publish(
    State(app): Shared,
    request: Request,
) -> Result<(StatusCode, Json<Published>), Problem> {
    let known = ["priority", "delay", "at", "ttl", "label", "unique"];
    let input = Input::read(&app, request, &known).await?;
    topic_name(&input)?;
    let copies = app.topics.publish(input.job(&app)?, Names::AnyCase).await?;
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

/// A topic's subscriptions, by name (admin)
#[utoipa::path(get, path = "/topics/{t}/subscriptions", tag = "topics", params(("t" = String, Path)), responses(
    (status = 200, description = "All of them", body = SubscriptionList),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn subscriptions(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<SubscriptionList>, Problem> {
    let topic = app.topics.get(&topic_name(&Input::read(&app, request, &[]).await?)?).await?;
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

/// Add or replace a subscription, creating its topic and its queue (admin)
#[utoipa::path(put, path = "/topics/{t}/subscriptions/{s}", tag = "topics",
    params(("t" = String, Path), ("s" = String, Path)),
    request_body = NewSubscription,
    responses(
        (status = 200, description = "The subscription", body = SubscriptionView),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn subscribe(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<SubscriptionView>, Problem> {
    let input = Input::read(&app, request, &[]).await?;
    let (topic, name) = (topic_name(&input)?, subscription_name(&input)?);
    if input.body.len() > MAX_FILTER_BYTES {
        return Err(invalid("subscription", format!("longer than {MAX_FILTER_BYTES} bytes")));
    }
    let new: NewSubscription = input.json()?;
    let queue = QueueName::new(&new.queue).map_err(|cause| invalid("queue", cause))?;
    let condition = |(name, values)| match values {
        FilterValues::One(value) => Ok((name, vec![value])),
        FilterValues::Many(values) if !values.is_empty() => Ok((name, values)),
        FilterValues::Many(_) => Err(invalid("filter", "an empty list would match no job")),
    };
    let filter =
        new.filter.map(|filter| filter.into_iter().map(condition).collect()).transpose()?;
    app.queues.store().configure(queue.clone(), QueueChange::default()).await?;
    let topic = app.topics.subscribe(&topic, &name, Subscription::new(&queue, filter)).await?;
    SubscriptionView::find(topic, name)
}

/// A subscription (admin)
#[utoipa::path(get, path = "/topics/{t}/subscriptions/{s}", tag = "topics", params(("t" = String, Path), ("s" = String, Path)), responses(
    (status = 200, description = "The subscription", body = SubscriptionView),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn subscription(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<SubscriptionView>, Problem> {
    let input = Input::read(&app, request, &[]).await?;
    let (topic, name) = (topic_name(&input)?, subscription_name(&input)?);
    SubscriptionView::find(app.topics.get(&topic).await?, name)
}

/// Delete a subscription; its queue stays (admin)
#[utoipa::path(delete, path = "/topics/{t}/subscriptions/{s}", tag = "topics", params(("t" = String, Path), ("s" = String, Path)), responses(
    (status = 204, description = "Deleted"),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn unsubscribe(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<StatusCode, Problem> {
    let input = Input::read(&app, request, &[]).await?;
    app.topics.unsubscribe(&topic_name(&input)?, &subscription_name(&input)?).await?;
    Ok(StatusCode::NO_CONTENT)
}
