//! A queue as a whole: its settings and figures, and the operator's actions.

use axum::Json;
use axum::extract::{Request, State};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Shared;
use super::input::{self, Input};
use super::json::{Scalar, field, seconds};
use crate::api::access::Admin;
use crate::app::App;
use crate::base::units;
use crate::store::{Counts, QueueChange, QueueInfo, StoreError, Sweep, Totals, Traffic};
use crate::web::Problem;

#[derive(Serialize, ToSchema)]
#[schema(as = Queue)]
pub struct QueueView {
    name: String,
    paused: bool,
    settings: Settings,
    ready: u64,
    delayed: u64,
    leased: u64,
    dead: u64,
    /// Takers that wait for a job.
    waiting: usize,
    /// Seconds since the oldest ready job was pushed; 0 with none.
    oldest_age: f64,
    totals: QueueTotals,
    rates: Rates,
    created: f64,
    updated: f64,
}

/// Durations are in seconds. Zero turns `retention`, `max_attempts` and `max_jobs` off.
#[derive(Serialize, ToSchema)]
#[schema(as = QueueSettings)]
struct Settings {
    lease: f64,
    delay: f64,
    retention: f64,
    max_attempts: u32,
    max_jobs: u64,
}

/// Since the queue was created.
#[derive(Serialize, ToSchema)]
struct QueueTotals {
    pushed: u64,
    taken: u64,
    acked: u64,
    /// Nacks and lost leases.
    failed: u64,
    died: u64,
    expired: u64,
}

/// In the last complete second.
#[derive(Serialize, ToSchema)]
#[schema(as = QueueRates)]
struct Rates {
    pushed: u64,
    taken: u64,
    acked: u64,
}

impl From<QueueInfo> for QueueView {
    fn from(info: QueueInfo) -> Self {
        let Counts { ready, delayed, leased, dead } = info.counts;
        let Totals { pushed, taken, acked, failed, died, expired, .. } = info.totals;
        let totals = QueueTotals { pushed, taken, acked, failed, died, expired };
        let Traffic { pushed, taken, acked } = info.rates;
        Self {
            name: info.name.to_string(),
            paused: info.settings.paused,
            settings: Settings {
                lease: info.settings.lease.as_secs_f64(),
                delay: info.settings.delay.as_secs_f64(),
                retention: info.settings.retention.as_secs_f64(),
                max_attempts: info.settings.max_attempts,
                max_jobs: info.settings.max_jobs,
            },
            ready,
            delayed,
            leased,
            dead,
            waiting: info.waiting,
            oldest_age: info.oldest_age.unwrap_or_default().as_secs_f64(),
            totals,
            rates: Rates { pushed, taken, acked },
            created: seconds(info.created),
            updated: seconds(info.updated),
        }
    }
}

/// A queue's settings and figures (admin)
#[utoipa::path(get, path = "/queues/{q}", operation_id = "queue", tag = "queues", params(("q" = String, Path)), responses(
    (status = 200, description = "The queue", body = QueueView),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<QueueView>, Problem> {
    let queue = Input::read(&app, request, &[]).await?.queue()?;
    let info = app.queues.store().queue(queue.clone()).await?;
    Ok(Json(info.ok_or(StoreError::NoSuchQueue(queue))?.into()))
}

/// Settings that are left out keep their values.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SettingsChange {
    lease: Option<Scalar>,
    delay: Option<Scalar>,
    retention: Option<Scalar>,
    max_attempts: Option<Scalar>,
    max_jobs: Option<Scalar>,
}

/// Create a queue or change its settings (admin)
#[utoipa::path(put, path = "/queues/{q}", operation_id = "configure_queue", tag = "queues",
    params(("q" = String, Path)),
    request_body = Option<SettingsChange>,
    responses(
        (status = 200, description = "The queue", body = QueueView),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn configure(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<Json<QueueView>, Problem> {
    let input = Input::read(&app, request, &[]).await?;
    let new: SettingsChange = input.json()?;
    let change = QueueChange {
        lease: field("lease", &new.lease, units::positive_duration)?,
        delay: field("delay", &new.delay, units::duration)?,
        retention: field("retention", &new.retention, units::duration)?,
        max_attempts: field("max_attempts", &new.max_attempts, input::whole(0..=u32::MAX))?,
        max_jobs: field("max_jobs", &new.max_jobs, input::whole(0..=u64::MAX))?,
        ..QueueChange::default()
    };
    Ok(Json(app.queues.store().configure(input.queue()?, change).await?.into()))
}

/// Delete a queue with its jobs, settings, subscriptions and push consumer (admin)
#[utoipa::path(delete, path = "/queues/{q}", operation_id = "delete_queue", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "Deleted"),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn delete(_: Admin, State(app): Shared, request: Request) -> Result<StatusCode, Problem> {
    let queue = Input::read(&app, request, &[]).await?.queue()?;
    app.delete_queue(queue).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Stop handing out jobs; pushes and acks go on (admin)
#[utoipa::path(post, path = "/queues/{q}/pause", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "Paused"),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn pause(_: Admin, State(app): Shared, request: Request) -> Result<StatusCode, Problem> {
    set_paused(&app, request, true).await
}

/// Hand out jobs again (admin)
#[utoipa::path(post, path = "/queues/{q}/resume", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "Resumed"),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn resume(_: Admin, State(app): Shared, request: Request) -> Result<StatusCode, Problem> {
    set_paused(&app, request, false).await
}

async fn set_paused(app: &App, request: Request, paused: bool) -> Result<StatusCode, Problem> {
    let queue = Input::read(app, request, &[]).await?.queue()?;
    let change = QueueChange { paused: Some(paused), ..QueueChange::default() };
    app.queues.store().configure(queue, change).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Remove a queue's jobs (admin)
#[utoipa::path(post, path = "/queues/{q}/purge", tag = "queues",
    params(
        ("q" = String, Path),
        ("state" = Option<String>, Query, description = "Only the `ready`, `delayed`, `leased` or `dead` ones"),
    ),
    responses(
        (status = 204, description = "Removed"),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn purge(_: Admin, State(app): Shared, request: Request) -> Result<StatusCode, Problem> {
    let input = Input::read(&app, request, &["state"]).await?;
    match input.query().parse("state", input::state)? {
        Some(state) => app.queues.sweep(input.queue()?, Sweep::Remove(state)).await?,
        // An empty value is elsewhere the same as none, but here that would remove everything.
        None if input.head.uri.query().is_some_and(|query| query.contains("state")) => {
            return Err(input::invalid("state", "it is empty"));
        }
        None => app.queues.store().purge(input.queue()?).await?,
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Make dead jobs ready again, with no attempts used (admin)
#[utoipa::path(post, path = "/queues/{q}/redrive", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "They are at the back of the line"),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn redrive(
    _: Admin,
    State(app): Shared,
    request: Request,
) -> Result<StatusCode, Problem> {
    let queue = Input::read(&app, request, &[]).await?.queue()?;
    app.queues.sweep(queue, Sweep::Redrive).await?;
    Ok(StatusCode::NO_CONTENT)
}
