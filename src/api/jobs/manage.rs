//! A queue as a whole: its settings and figures, and the operator's actions.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use super::views::seconds;
use crate::api::input::Input;
use crate::api::params;
use crate::app::App;
use crate::base::units::{self, whole};
use crate::store::{
    Counts, HeldBack, QueueChange, QueueInfo, Rate, StoreError, Sweep, Totals, Traffic,
};
use crate::web::json::{self, Fields};
use crate::web::{Params, Problem, parameters};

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
    /// Why no ready job can be taken: `paused`, `concurrency`, `rate` or `groups`.
    held_back: Option<&'static str>,
    totals: QueueTotals,
    rates: Rates,
    created: f64,
    updated: f64,
}

/// Durations are in seconds. Zero turns `retention`, `timeout`, `max_attempts`, `max_jobs` and the concurrencies off.
#[derive(Serialize, ToSchema)]
#[schema(as = QueueSettings)]
struct Settings {
    lease: f64,
    delay: f64,
    retention: f64,
    max_attempts: u32,
    max_jobs: u64,
    timeout: f64,
    backoff: f64,
    max_backoff: f64,
    concurrency: u32,
    group_concurrency: u32,
    rate: Option<RateView>,
}

/// For the whole fleet: so many deliveries in each period.
#[derive(Serialize, ToSchema)]
#[schema(as = Rate)]
struct RateView {
    jobs: u32,
    per: f64,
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
    cancelled: u64,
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
        let Totals { pushed, taken, acked, failed, died, expired, cancelled } = info.totals;
        let totals = QueueTotals { pushed, taken, acked, failed, died, expired, cancelled };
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
                timeout: info.settings.timeout.as_secs_f64(),
                backoff: info.settings.backoff.as_secs_f64(),
                max_backoff: info.settings.max_backoff.as_secs_f64(),
                concurrency: info.settings.concurrency,
                group_concurrency: info.settings.group_concurrency,
                rate: info
                    .settings
                    .rate
                    .map(|it| RateView { jobs: it.jobs, per: it.per.as_secs_f64() }),
            },
            ready,
            delayed,
            leased,
            dead,
            waiting: info.waiting,
            oldest_age: info.oldest_age.unwrap_or_default().as_secs_f64(),
            held_back: info.held_back.map(|cause| match cause {
                HeldBack::Paused => "paused",
                HeldBack::Concurrency => "concurrency",
                HeldBack::Rate => "rate",
                HeldBack::Groups => "groups",
            }),
            totals,
            rates: Rates { pushed, taken, acked },
            created: seconds(info.created),
            updated: seconds(info.updated),
        }
    }
}

/// A queue's settings and figures
#[utoipa::path(get, path = "/queues/{q}", operation_id = "queue", tag = "queues", params(("q" = String, Path)), responses(
    (status = 200, description = "The queue", body = QueueView),
))]
pub async fn show(app: &Arc<App>, input: Input) -> Result<Json<QueueView>, Problem> {
    let queue = input.queue()?;
    app.queues.tally().await;
    let info = app.queues.store().queue(queue.clone()).await?;
    Ok(Json(info.ok_or(StoreError::NoSuchQueue(queue))?.into()))
}

parameters! {
    struct Scalars {
        lease: Duration = units::positive_duration,
        delay: Duration = units::duration,
        retention: Duration = units::duration,
        max_attempts: u32 = whole(0..=u32::MAX),
        max_jobs: u64 = whole(0..=u64::MAX),
        timeout: Duration = units::duration,
        backoff: Duration = units::positive_duration,
        max_backoff: Duration = units::positive_duration,
        concurrency: u32 = whole(0..=u32::MAX),
        group_concurrency: u32 = whole(0..=u32::MAX),
    }
}

/// Settings that are left out keep their values. A null `rate` is none.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
struct SettingsChange {
    #[serde(flatten)]
    scalars: Scalars,
    rate: Option<RateView>,
}

fn rate(text: &str) -> Result<Rate, Problem> {
    let fields: Fields<'_> = json::parse(text.as_bytes())?;
    fields.allow_only(&[&["jobs", "per"]])?;
    let jobs = fields.parse("jobs", whole(1..=1_000_000))?;
    let jobs = jobs.ok_or_else(|| Problem::invalid("jobs", "it is missing"))?;
    // The bounds keep `jobs` times `per`, in milliseconds, exact in Redis's numbers.
    let per = fields.parse("per", |text| match units::positive_duration(text)? {
        per if per > Duration::from_hours(31 * 24) => Err("expected at most 31 days".to_owned()),
        per => Ok(per),
    })?;
    Ok(Rate { jobs, per: per.unwrap_or(Duration::from_secs(1)) })
}

/// Create a queue or change its settings
#[utoipa::path(put, path = "/queues/{q}", operation_id = "configure_queue", tag = "queues",
    params(("q" = String, Path)),
    request_body = Option<SettingsChange>,
    responses(
        (status = 200, description = "The queue", body = QueueView),
    ),
)]
pub async fn configure(app: &Arc<App>, input: Input) -> Result<Json<QueueView>, Problem> {
    let fields = input.fields(&[Scalars::NAMES, &["rate"]])?;
    let new = Scalars::read(&fields)?;
    let rate = fields.raw("rate").map(rate).transpose().map_err(|it| it.within("rate"))?;
    let change = QueueChange {
        lease: new.lease,
        delay: new.delay,
        retention: new.retention,
        max_attempts: new.max_attempts,
        max_jobs: new.max_jobs,
        timeout: new.timeout,
        backoff: new.backoff,
        max_backoff: new.max_backoff,
        concurrency: new.concurrency,
        group_concurrency: new.group_concurrency,
        rate: fields.has("rate").then_some(rate),
        ..QueueChange::default()
    };
    Ok(Json(app.queues.store().configure(input.queue()?, change).await?.into()))
}

/// Delete a queue with its jobs, settings, subscriptions and push consumer
#[utoipa::path(delete, path = "/queues/{q}", operation_id = "delete_queue", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "Deleted"),
))]
pub async fn delete(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let queue = input.queue()?;
    app.delete_queue(queue).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Stop handing out jobs; pushes and acks go on
#[utoipa::path(post, path = "/queues/{q}/pause", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "Paused"),
))]
pub async fn pause(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    set_paused(app, input, true).await
}

/// Hand out jobs again
#[utoipa::path(post, path = "/queues/{q}/resume", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "Resumed"),
))]
pub async fn resume(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    set_paused(app, input, false).await
}

async fn set_paused(app: &App, input: Input, paused: bool) -> Result<StatusCode, Problem> {
    let queue = input.queue()?;
    let change = QueueChange { paused: Some(paused), ..QueueChange::default() };
    app.queues.store().configure(queue, change).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Remove a queue's jobs
#[utoipa::path(post, path = "/queues/{q}/purge", tag = "queues",
    params(
        ("q" = String, Path),
        ("state" = Option<String>, Query, description = "Only the `ready`, `delayed`, `leased` or `dead` ones"),
    ),
    responses(
        (status = 204, description = "Removed"),
    ),
)]
pub async fn purge(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    match input.query().parse("state", params::state)? {
        Some(state) => app.queues.sweep(input.queue()?, Sweep::Remove(state)).await?,
        // An empty value is elsewhere the same as none, but here that would remove everything.
        None if input.head.uri.query().is_some_and(|query| query.contains("state")) => {
            return Err(Problem::invalid("state", "it is empty"));
        }
        None => app.queues.store().purge(input.queue()?).await?,
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Make dead jobs ready again, with no attempts used
#[utoipa::path(post, path = "/queues/{q}/redrive", tag = "queues", params(("q" = String, Path)), responses(
    (status = 204, description = "They are at the back of the line"),
))]
pub async fn redrive(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let queue = input.queue()?;
    app.queues.sweep(queue, Sweep::Redrive).await?;
    Ok(StatusCode::NO_CONTENT)
}
