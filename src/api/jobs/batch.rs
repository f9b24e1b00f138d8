//! Many jobs in one request, as JSON.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::single::new_take;
use super::views::{JobView, LeaseText, Settlement};
use crate::api::errors::settlement;
use crate::api::handover;
use crate::api::input::Input;
use crate::api::params::{self, CONTENT, JobParams, TakeParams, TakerParams};
use crate::app::App;
use crate::base::units::whole;
use crate::jobs::live::is_live;
use crate::store::{Action, JobRef, NewJob, QueueName, Settle, Take};
use crate::web::json::{self, Fields, List, MAX_ENTRIES, Object};
use crate::web::{Params, Problem, Query, parameters};

const DEFAULT_TAKE: usize = 10;

pub fn job(max_key: usize, queue: QueueName, fields: &Fields<'_>) -> Result<NewJob, Problem> {
    fields.allow_only(&[CONTENT, JobParams::NAMES, params::HEADERS])?;
    if fields.raw("body").or(fields.raw("body_base64")).is_none() {
        return Err(Problem::invalid("job", "give body or body_base64"));
    }
    params::job(max_key, queue, fields)
}

/// Converts each of the body's `jobs`, or says which one is wrong.
fn each<T>(
    input: &Input,
    convert: impl Fn(&Fields<'_>) -> Result<T, Problem>,
) -> Result<Vec<T>, Problem> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Batch<'a> {
        #[serde(borrow)]
        jobs: List<'a>,
    }
    let located = |(index, entry): (usize, &Fields<'_>)| {
        convert(entry).map_err(|problem| problem.within(format_args!("jobs[{index}]")))
    };
    input.json::<Batch<'_>>()?.jobs.0.iter().enumerate().map(located).collect()
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
struct PushBatch {
    jobs: Vec<JobToPush>,
}

/// It needs `body` or `body_base64`. The other fields are those of a single push.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
pub struct JobToPush {
    body: Option<String>,
    body_base64: Option<String>,
    content_type: Option<String>,
    attributes: Option<BTreeMap<String, String>>,
    traceparent: Option<String>,
    tracestate: Option<String>,
    #[serde(flatten)]
    parameters: JobParams,
}

#[derive(Serialize, ToSchema)]
struct PushedBatch {
    jobs: Vec<PushedEntry>,
}

#[derive(Serialize, ToSchema)]
struct PushedEntry {
    id: String,
    /// False if a job had this `unique` key already; `id` is that job's.
    created: bool,
}

/// Push up to 1,000 jobs, all or none
#[utoipa::path(post, path = "/queues/{q}/batch/push", operation_id = "batch_push", tag = "queues",
    params(("q" = String, Path)),
    request_body = PushBatch,
    responses(
        (status = 201, description = "The jobs are on disk; an entry for each, in order", body = PushedBatch),
    ),
)]
pub async fn push(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let queue = input.queue()?;
    let jobs = each(&input, |fields| job(app.config.limits.max_key, queue.clone(), fields))?;
    let pushed = app.queues.store().push(jobs).await?.into_iter();
    let jobs = pushed.map(|job| PushedEntry { id: job.id.to_string(), created: job.created });
    Ok((StatusCode::CREATED, Json(PushedBatch { jobs: jobs.collect() })).into_response())
}

parameters! {
    struct BatchParams {
        /// The most jobs to take; 10 by default
        max: usize = whole(1..=MAX_ENTRIES),
    }
}

/// The query parameters, for clients that would rather send JSON.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
struct TakeBatch {
    #[serde(flatten)]
    batch: BatchParams,
    #[serde(flatten)]
    take: TakeParams,
    #[serde(flatten)]
    taker: TakerParams,
}

/// The request's query, with the fields of its body added.
fn merged_query(input: &Input) -> Result<http::Uri, Problem> {
    let known = [BatchParams::NAMES, TakeParams::NAMES, TakerParams::NAMES];
    let (fields, mut added) =
        (input.fields(&known)?, form_urlencoded::Serializer::new(String::new()));
    for name in fields.names() {
        added.extend_pairs(fields.scalar(name)?.map(|value| (name, value)));
    }
    let merged = format!("/?{}&{}", input.head.uri.query().unwrap_or(""), added.finish());
    let merged = merged.try_into().map_err(|cause| Problem::invalid("parameters", cause))?;
    Query::of(&merged).allow_only(&known.concat())?;
    Ok(merged)
}

#[derive(ToSchema)]
struct TakenBatch<'a> {
    jobs: Vec<JobView<'a>>,
}

/// Take up to 1,000 jobs, each with a lease of its own
#[utoipa::path(post, path = "/queues/{q}/batch/take", operation_id = "batch_take", tag = "queues",
    params(
        ("q" = String, Path, description = "One queue, or several joined by commas and tried in order"),
        BatchParams,
        TakeParams,
        TakerParams,
    ),
    request_body = Option<TakeBatch>,
    responses(
        (status = 200, description = "The jobs that were ready, perhaps none", body = TakenBatch),
    ),
)]
pub async fn take(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let merged = merged_query(&input)?;
    let max_jobs = BatchParams::read(&Query::of(&merged))?.max.unwrap_or(DEFAULT_TAKE);
    let (take, deadline, base) = new_take(app, &input, Query::of(&merged)).await?;
    drop(input);
    let jobs = handover::fetch(app, Take { max_jobs, ..take }, deadline).await?;
    let batch = TakenBatch { jobs: jobs.iter().map(|job| JobView::taken(job, &base)).collect() };
    let body = Object::encode(|to| to.list("jobs", &batch.jobs, JobView::write));
    handover::respond_json(app, body, jobs)
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
struct AckBatch {
    jobs: Vec<JobToAck>,
}

/// For a call, the body is the reply.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
struct JobToAck {
    lease: String,
    body: Option<String>,
    body_base64: Option<String>,
    content_type: Option<String>,
}

#[derive(ToSchema)]
struct AckedBatch {
    jobs: Vec<Settlement>,
}

/// Finish up to 1,000 jobs, each by itself
#[utoipa::path(post, path = "/queues/{q}/batch/ack", operation_id = "batch_ack", tag = "queues",
    params(("q" = String, Path, description = "The queue or queues that the jobs were taken from")),
    request_body = AckBatch,
    responses(
        (status = 200, description = "An entry for each, in order", body = AckedBatch),
    ),
)]
pub async fn ack(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let acks = each(&input, |ack| {
        ack.allow_only(&[&["lease"], CONTENT])?;
        let lease = ack.text("lease")?.ok_or_else(|| json::refuse("missing field `lease`"))?;
        let settle = params::lease(&lease).and_then(|lease| {
            let mut reply = params::content(ack)?;
            // It outlasts this request, until the caller has read it.
            if is_live(lease.job) {
                reply.body = app.budget.hold(reply.body)?;
            }
            Ok(Settle { job: JobRef::Lease(lease), action: Action::Ack(reply) })
        });
        Ok((lease, settle))
    })?;
    let settles = acks.iter().filter_map(|(_, settle)| settle.as_ref().ok().cloned()).collect();
    let mut settled = app.queues.settle_among(input.queues()?, settles).await?.into_iter();
    let jobs = acks.into_iter().map(|(lease, settle)| {
        Settlement::new(
            LeaseText::Given(lease),
            settle.and_then(|_| settled.next().map_or(Ok(()), settlement)),
        )
    });
    let batch = AckedBatch { jobs: jobs.collect() };
    let body = Object::encode(|to| to.list("jobs", &batch.jobs, Settlement::write));
    Ok(([(CONTENT_TYPE, "application/json")], body).into_response())
}
