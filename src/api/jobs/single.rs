//! One job at a time: push, take, ack, nack and extend.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Serialize;
use tokio::time::Instant;
use utoipa::ToSchema;

use crate::api::errors::settlement;
use crate::api::handover::{self, ReplyBase};
use crate::api::input::Input;
use crate::api::params::{self, JobParams, NackParams, TakeParams, TakerParams};
use crate::app::App;
use crate::base::units;
use crate::jobs::headers::{self, ATTRIBUTE_PREFIX};
use crate::store::{Action, JobRef, NewJob, Pushed, QueueName, Settle, Take};
use crate::web::json::{self, Fields};
use crate::web::{Params, Problem, Query};

/// The job that a push, a call or a publish describes.
pub fn new_job(app: &App, input: &Input) -> Result<NewJob, Problem> {
    let job = JobParams::read(&input.query())?;
    let attributes = params::attributes(&input.head.headers, ATTRIBUTE_PREFIX)?;
    let job =
        job.into_job(app.config.limits.max_key, input.queue()?, input.content()?, attributes)?;
    let joined = |name| {
        let values = input.head.headers.get_all(name).into_iter().map(|value| value.to_str().ok());
        Some(values.collect::<Option<Vec<_>>>()?.join(",")).filter(|text| !text.is_empty())
    };
    let trace = params::trace(joined(headers::TRACEPARENT), || joined(headers::TRACESTATE));
    Ok(NewJob { trace, ..job })
}

/// The take that `query` describes, and when its wait runs out.
pub async fn new_take(
    app: &App,
    input: &Input,
    query: Query<'_>,
) -> Result<(Take, Option<Instant>, ReplyBase), Problem> {
    let (asked, max_key) = (TakeParams::read(&query)?, app.config.limits.max_key);
    let take = TakerParams::read(&query)?.into_take(
        max_key,
        checked_queues(app, input).await?,
        asked.hold()?,
    )?;
    let take = Take { may_overtake: true, ..take };
    let deadline = asked.wait.filter(|wait| *wait > Duration::ZERO).map(|it| Instant::now() + it);
    Ok((take, deadline, ReplyBase::of(app, &input.head.uri, &input.head.headers)))
}

/// The queues to take from. `high, low` would create and serve the queue ` low`, so a name in a
/// list may have an outer space only if that queue exists.
pub async fn checked_queues(app: &App, input: &Input) -> Result<Vec<QueueName>, Problem> {
    let queues = input.queues()?;
    for queue in queues.iter().filter(|queue| queues.len() > 1 && queue.trim() != &***queue) {
        if app.queues.store().queue(queue.clone()).await?.is_none() {
            let cause =
                format!("there is no queue {queue:?}; join names by commas, with no spaces");
            return Err(params::bad_queue(cause));
        }
    }
    Ok(queues)
}

/// Whether a nack's body is a JSON object or a form with its parameters, and besides those at most
/// a reason. `to` and `count` are words of true reasons too, so their values must fit.
fn reads_as_parameters(body: &[u8]) -> bool {
    fn are_ours(names: Vec<&str>, values: &impl Params) -> bool {
        let is_parameter = |name: &&str| NackParams::NAMES.contains(name);
        names.iter().any(is_parameter)
            && names.iter().all(|name| is_parameter(name) || *name == "reason")
            && (names.contains(&"delay") || NackParams::read(values).is_ok())
    }
    let Some(text) = str::from_utf8(body).ok().filter(|text| text.len() < 4096) else {
        return false;
    };
    if let Ok(fields) = json::parse::<Fields<'_>>(body) {
        return are_ours(fields.names().collect(), &fields);
    }
    let names = text.split('&').map(|it| it.split_once('=').map_or("", |it| it.0)).collect();
    !text.trim().contains(' ') && are_ours(names, &Query::new(text.trim()))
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
    ),
)]
pub async fn push(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let job = new_job(app, &input)?;
    drop(input);
    let Pushed { id, created } = app.queues.push(job).await?;
    let status = if created { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(PushedJob { id: id.to_string() })).into_response())
}

/// Take the next job
#[utoipa::path(post, path = "/queues/{q}/take", tag = "queues",
    params(("q" = String, Path, description = "One queue, or several joined by commas and tried in order"), TakeParams, TakerParams),
    responses(
        (status = 200, description = "The job's body, with a header `Esub-Attr-NAME` for each attribute", content(("*/*")), headers(
            ("Esub-Id"), ("Esub-Queue"), ("Esub-Lease"), ("Esub-Attempts"), ("Esub-Label"), ("Esub-Group"), ("traceparent"), ("tracestate"), ("Esub-Reply-To"), ("Esub-Call-Id"),
        )),
        (status = 204, description = "No job was ready"),
    ),
)]
pub async fn take(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let (take, deadline, base) = new_take(app, &input, input.query()).await?;
    drop(input);
    let jobs = handover::fetch(app, take, deadline).await?;
    let Some(job) = jobs.first() else { return Ok(StatusCode::NO_CONTENT.into_response()) };
    let mut headers = http::HeaderMap::with_capacity(12);
    headers::describe(&mut headers, job, base.url(job));
    handover::respond(app, headers, job.content.clone(), jobs)
}

/// Finish a job
#[utoipa::path(post, path = "/queues/{q}/leases/{lease}/ack", tag = "queues",
    params(("q" = String, Path), ("lease" = String, Path)),
    request_body(description = "For a call, the reply", content(("application/octet-stream"))),
    responses(
        (status = 204, description = "The job is gone, and the reply is on disk"),
        (status = 409, description = "Not the job's current lease"),
    ),
)]
pub async fn ack(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let reply = input.content()?;
    settle(app, input, Action::Ack(reply)).await
}

/// Give a job back as failed
#[utoipa::path(post, path = "/queues/{q}/leases/{lease}/nack", tag = "queues",
    params(
        ("q" = String, Path),
        ("lease" = String, Path),
        NackParams,
    ),
    request_body(description = "The reason", content(("text/plain"))),
    responses(
        (status = 204, description = "The job is queued again, or dead"),
        (status = 409, description = "Not the job's current lease"),
    ),
)]
pub async fn nack(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    if reads_as_parameters(&input.body) {
        const WHERE: &str = "The body of a nack is its reason: give its parameters in the query";
        return Err(Problem::bad_request("unexpected_body", WHERE));
    }
    let nack = NackParams::read(&input.query())?.into_nack(&input.body)?;
    settle(app, input, Action::Nack(nack)).await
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
        (status = 409, description = "Not the job's current lease"),
    ),
)]
pub async fn extend(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let span = input.query().parse("lease", units::positive_duration)?;
    settle(app, input, Action::Extend(span)).await
}

async fn settle(app: &App, input: Input, action: Action) -> Result<StatusCode, Problem> {
    let settle = Settle {
        job: JobRef::Lease(params::lease(&input.segment(4).unwrap_or_default())?),
        action,
    };
    let queues = input.queues()?;
    drop(input);
    let settled = app.queues.settle_among(queues, vec![settle]).await?;
    settled.into_iter().try_for_each(settlement)?;
    Ok(StatusCode::NO_CONTENT)
}
