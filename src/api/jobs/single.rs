//! One job at a time: push, take, ack, nack and extend.

use axum::Json;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Serialize;
use utoipa::{IntoParams, ToSchema};

use super::Shared;
use super::errors::verdict;
use super::handover::{self, ReplyBase};
use super::input::{self, Input};
use crate::app::App;
use crate::base::units;
use crate::store::{Action, JobRef, Nack, Place, Pushed, Settle};
use crate::web::Problem;

/// Only describes the parameters; [`Input::job`] reads them.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code)]
pub struct JobParams {
    /// Lowest first; 512 by default
    priority: Option<u32>,
    /// Keep the job back for this duration
    delay: Option<String>,
    /// Keep the job back until this Unix time
    at: Option<f64>,
    /// Drop the job this long after the push
    ttl: Option<String>,
    /// What takers can filter by
    label: Option<String>,
    /// While a job with this key is in the queue, add no other
    unique: Option<String>,
}

/// Only describes the parameters.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code)]
pub struct TakeParams {
    /// How long to wait for a job; 0 by default
    wait: Option<String>,
    /// How long the job is the taker's; the queue's setting by default
    lease: Option<String>,
    /// Take only jobs with this label
    label: Option<String>,
    /// The taker's name, for `/workers`
    worker: Option<String>,
    /// `auto` removes the job as it is taken
    ack: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct PushedJob {
    id: String,
}

/// Push a job; headers `Esub-Attr-NAME` become its attributes
#[utoipa::path(post, path = "/queues/{q}/jobs", tag = "queues",
    params(("q" = String, Path), JobParams),
    request_body(description = "Any bytes", content(("application/octet-stream"))),
    responses(
        (status = 201, description = "The job is on disk", body = PushedJob),
        (status = 200, description = "The job that already has this `unique` key", body = PushedJob),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn push(State(app): Shared, request: Request) -> Result<Response, Problem> {
    let known = ["priority", "delay", "at", "ttl", "label", "unique"];
    let input = Input::read(&app, request, &known).await?;
    let Pushed { id, created } = app.queues.push(input.job(&app)?).await?;
    let status = if created { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(PushedJob { id: id.to_string() })).into_response())
}

/// Take the next job
#[utoipa::path(post, path = "/queues/{q}/take", tag = "queues",
    params(("q" = String, Path, description = "One queue, or several joined by commas and tried in order"), TakeParams),
    responses(
        (status = 200, description = "The job's body, with a header `Esub-Attr-NAME` for each attribute", content(("*/*")), headers(
            ("Esub-Id"), ("Esub-Queue"), ("Esub-Lease"), ("Esub-Attempts"), ("Esub-Label"), ("Esub-Reply-To"),
        )),
        (status = 204, description = "No job was ready"),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn take(State(app): Shared, request: Request) -> Result<Response, Problem> {
    let (take, deadline, base) = {
        let input =
            Input::read(&app, request, &["wait", "lease", "label", "worker", "ack"]).await?;
        let query = input.query();
        let take = input::take(&app, query, input.queues()?, input::hold(query)?)?;
        (take, input::deadline(query)?, ReplyBase::of(&app, &input.head.uri, &input.head.headers))
    };
    let jobs = handover::fetch(&app, take, deadline).await?;
    let Some(job) = jobs.first() else { return Ok(StatusCode::NO_CONTENT.into_response()) };
    let mut headers = http::HeaderMap::with_capacity(12);
    crate::jobs::headers::describe(&mut headers, job, base.url(job));
    let mut response = handover::respond(&app, job.content.clone(), jobs)?;
    headers.extend(std::mem::take(response.headers_mut()));
    *response.headers_mut() = headers;
    Ok(response)
}

/// Finish a job
#[utoipa::path(post, path = "/queues/{q}/leases/{lease}/ack", tag = "queues",
    params(("q" = String, Path), ("lease" = String, Path)),
    request_body(description = "For a call, the reply", content(("application/octet-stream"))),
    responses(
        (status = 204, description = "The job is gone, and the reply is on disk"),
        (status = 409, description = "Not the job's current lease", body = Problem, content_type = "application/problem+json"),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn ack(State(app): Shared, request: Request) -> Result<StatusCode, Problem> {
    let input = Input::read(&app, request, &[]).await?;
    settle(&app, &input, Action::Ack(input.content()?)).await
}

/// Give a job back as failed
#[utoipa::path(post, path = "/queues/{q}/leases/{lease}/nack", tag = "queues",
    params(
        ("q" = String, Path),
        ("lease" = String, Path),
        ("delay" = Option<String>, Query, description = "Keep the job back for this duration"),
        ("to" = Option<String>, Query, description = "`back` (the default) or `front`"),
    ),
    request_body(description = "The reason", content(("text/plain"))),
    responses(
        (status = 204, description = "The job is queued again, or dead"),
        (status = 409, description = "Not the job's current lease", body = Problem, content_type = "application/problem+json"),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn nack(State(app): Shared, request: Request) -> Result<StatusCode, Problem> {
    let input = Input::read(&app, request, &["delay", "to"]).await?;
    let nack = Nack {
        delay: input.query().parse("delay", units::duration)?.unwrap_or_default(),
        reason: input::reason(&input.body),
        ..Nack::to(input.query().parse("to", input::place)?.unwrap_or(Place::Back))
    };
    settle(&app, &input, Action::Nack(nack)).await
}

/// Keep a job for longer
#[utoipa::path(post, path = "/queues/{q}/leases/{lease}/extend", tag = "queues",
    params(
        ("q" = String, Path),
        ("lease" = String, Path),
        ("lease" = Option<String>, Query, description = "How long from now; the queue's setting by default"),
    ),
    responses(
        (status = 204, description = "The lease has its new end"),
        (status = 409, description = "Not the job's current lease", body = Problem, content_type = "application/problem+json"),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn extend(State(app): Shared, request: Request) -> Result<StatusCode, Problem> {
    let input = Input::read(&app, request, &["lease"]).await?;
    let span = input.query().parse("lease", units::positive_duration)?;
    settle(&app, &input, Action::Extend(span)).await
}

async fn settle(app: &App, input: &Input, action: Action) -> Result<StatusCode, Problem> {
    let settle = Settle { job: JobRef::Lease(input.lease()?), action };
    let settled = app.queues.settle_among(input.queues()?, vec![settle]).await?;
    settled.into_iter().try_for_each(verdict)?;
    Ok(StatusCode::NO_CONTENT)
}
