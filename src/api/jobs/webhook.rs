//! A queue's push consumer.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use crate::api::input::Input;
use crate::app::App;
use crate::base::units::{positive_duration, whole};
use crate::jobs::webhooks::{MAX_CONCURRENCY, Secret, Webhook};
use crate::web::{Problem, json, parameters};

parameters! {
    struct WebhookParams {
        /// An http or https URL whose host is in `ESUB_PUSH_ALLOW`.
        url: String,
        /// Requests in flight at once from each node: 4 by default, at most 256.
        concurrency: usize = whole(1..=MAX_CONCURRENCY),
        /// For each request and its response; 30 s by default.
        timeout: Duration = positive_duration,
        /// The wait after a job's first failure, doubled after each further one; 1 s by default.
        backoff: Duration = positive_duration,
        /// The longest wait; 5 min by default.
        max_backoff: Duration = positive_duration,
    }
}

const MAX_SECRETS: usize = 8;

/// It needs `url`. Settings that are left out get their defaults.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
struct NewPushConsumer {
    #[serde(flatten)]
    settings: WebhookParams,
    /// Up to 8 of the form `whsec_…`, each of which signs every request. They are never shown again.
    secrets: Option<Vec<String>>,
}

/// The error quotes nothing.
fn secrets(list: &str) -> Result<Vec<Secret>, &'static str> {
    let list =
        Some(list).filter(|list| list.len() < 4096).and_then(|it| serde_json::from_str(it).ok());
    let list: Vec<String> = list.ok_or("expected a list of strings")?;
    if list.len() > MAX_SECRETS {
        return Err("expected at most 8");
    }
    list.iter().map(|secret| Secret::parse(secret)).collect()
}

/// Durations are in seconds.
#[derive(Serialize, ToSchema)]
pub struct PushConsumer {
    url: String,
    concurrency: usize,
    timeout: f64,
    backoff: f64,
    max_backoff: f64,
    /// Present if requests are signed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    signed: bool,
}

impl From<Webhook> for PushConsumer {
    fn from(consumer: Webhook) -> Self {
        Self {
            signed: !consumer.secrets.is_empty(),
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

/// Have the server POST each job to a URL
#[utoipa::path(put, path = "/queues/{q}/push", operation_id = "set_push_consumer", tag = "queues",
    params(("q" = String, Path)),
    request_body = NewPushConsumer,
    responses(
        (status = 200, description = "The consumer", body = PushConsumer),
        (status = 403, description = "The host is not allowed"),
    ),
)]
pub async fn set(app: &Arc<App>, input: Input) -> Result<Json<PushConsumer>, Problem> {
    let fields = input.fields(&[WebhookParams::NAMES, &["secrets"]])?;
    let new = WebhookParams::read(&fields)?;
    let secrets = fields.raw("secrets").map(secrets).transpose();
    let usual = Webhook::new(new.url.ok_or_else(|| json::refuse("missing field `url`"))?);
    let backoff = new.backoff.unwrap_or(usual.backoff);
    let consumer = Webhook {
        concurrency: new.concurrency.unwrap_or(usual.concurrency),
        timeout: new.timeout.unwrap_or(usual.timeout),
        secrets: secrets.map_err(|cause| Problem::invalid("secrets", cause))?.unwrap_or_default(),
        backoff,
        max_backoff: new.max_backoff.unwrap_or(usual.max_backoff.max(backoff)),
        ..usual
    };
    app.webhooks.set(&input.queue()?, &consumer).await?;
    Ok(Json(consumer.into()))
}

/// A queue's push consumer
#[utoipa::path(get, path = "/queues/{q}/push", operation_id = "push_consumer", tag = "queues", params(("q" = String, Path)), responses(
    (status = 200, description = "The consumer", body = PushConsumer),
))]
pub async fn show(app: &Arc<App>, input: Input) -> Result<Json<PushConsumer>, Problem> {
    let queue = input.queue()?;
    Ok(Json(app.webhooks.get(&queue).await?.ok_or_else(none)?.into()))
}

/// Stop pushing a queue's jobs
#[utoipa::path(delete, path = "/queues/{q}/push", operation_id = "delete_push_consumer", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "No further job is pushed; requests in flight go on"),
))]
pub async fn delete(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let queue = input.queue()?;
    app.webhooks.remove(&queue).await?.then_some(StatusCode::NO_CONTENT).ok_or_else(none)
}
