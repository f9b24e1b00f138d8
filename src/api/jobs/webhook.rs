//! A queue's push consumer.

use axum::Json;
use axum::extract::{Request, State};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Shared;
use super::input::{self, Input};
use super::json::{Scalar, field};
use crate::api::access::Admin;
use crate::base::units::positive_duration;
use crate::jobs::webhooks::{MAX_CONCURRENCY, Webhook};
use crate::web::Problem;

/// Settings that are left out get their defaults.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewPushConsumer {
    /// An http or https URL whose host is in `ESUB_PUSH_ALLOW`.
    url: String,
    /// Requests in flight at once from each node: 4 by default, at most 256.
    concurrency: Option<Scalar>,
    /// For each request and its response; 30 s by default.
    timeout: Option<Scalar>,
    /// The wait after a job's first failure, doubled after each further one; 1 s by default.
    backoff: Option<Scalar>,
    /// The longest wait; 5 min by default.
    max_backoff: Option<Scalar>,
}

/// Durations are in seconds.
#[derive(Serialize, ToSchema)]
pub struct PushConsumer {
    url: String,
    concurrency: usize,
    timeout: f64,
    backoff: f64,
    max_backoff: f64,
}

impl From<Webhook> for PushConsumer {
    fn from(consumer: Webhook) -> Self {
        Self {
            url: consumer.url,
            concurrency: consumer.concurrency,
            timeout: consumer.timeout.as_secs_f64(),
            backoff: consumer.backoff.as_secs_f64(),
            max_backoff: consumer.max_backoff.as_secs_f64(),
        }
    }
}

fn none() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "no_push_consumer", "This queue has no push consumer")
}

/// Have the server POST each job to a URL (admin)
#[utoipa::path(put, path = "/queues/{q}/push", operation_id = "set_push_consumer", tag = "queues",
    params(("q" = String, Path)),
    request_body = NewPushConsumer,
    responses(
        (status = 200, description = "The consumer", body = PushConsumer),
        (status = 403, description = "The host is not allowed", body = Problem, content_type = "application/problem+json"),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn set(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<PushConsumer>, Problem> {
    let input = Input::read(&app, request, &[]).await?;
    let new: NewPushConsumer = input.json()?;
    let usual = Webhook::new(new.url);
    let concurrency = field("concurrency", &new.concurrency, input::whole(1..=MAX_CONCURRENCY))?;
    let backoff = field("backoff", &new.backoff, positive_duration)?.unwrap_or(usual.backoff);
    let max_backoff = field("max_backoff", &new.max_backoff, positive_duration)?;
    let consumer = Webhook {
        concurrency: concurrency.unwrap_or(usual.concurrency),
        timeout: field("timeout", &new.timeout, positive_duration)?.unwrap_or(usual.timeout),
        backoff,
        max_backoff: max_backoff.unwrap_or(usual.max_backoff.max(backoff)),
        ..usual
    };
    app.webhooks.set(&input.queue()?, &consumer).await?;
    Ok(Json(consumer.into()))
}

/// A queue's push consumer (admin)
#[utoipa::path(get, path = "/queues/{q}/push", operation_id = "push_consumer", tag = "queues", params(("q" = String, Path)), responses(
    (status = 200, description = "The consumer", body = PushConsumer),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<PushConsumer>, Problem> {
    let queue = Input::read(&app, request, &[]).await?.queue()?;
    Ok(Json(app.webhooks.get(&queue).await?.ok_or_else(none)?.into()))
}

/// Stop pushing a queue's jobs (admin)
#[utoipa::path(delete, path = "/queues/{q}/push", operation_id = "delete_push_consumer", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "No further job is pushed; requests in flight go on"),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn delete(_: Admin, State(app): Shared, request: Request) -> Result<StatusCode, Problem> {
    let queue = Input::read(&app, request, &[]).await?.queue()?;
    app.webhooks.remove(&queue).await?.then_some(StatusCode::NO_CONTENT).ok_or_else(none)
}
