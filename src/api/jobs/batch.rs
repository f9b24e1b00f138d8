//! Many jobs in one request, as JSON.

use axum::Json;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::{StatusCode, Uri};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::Shared;
use super::errors::verdict;
use super::handover::{self, ReplyBase};
use super::input::{self, Input, JobFields, MAX_JOBS, invalid};
use super::json::{self, JobView, Scalar, Settlement, field};
use super::single::TakeParams;
use crate::app::App;
use crate::base::units;
use crate::store::{Action, Attributes, Content, JobRef, NewJob, QueueName, Settle, Take};
use crate::web::{Problem, Query};

const DEFAULT_TAKE: usize = 10;
/// Attributes are measured before they are parsed. This is ample for any that are allowed.
const MAX_ATTRIBUTES_JSON: usize = 128 * 1024;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct PushBatch<'a> {
    #[serde(borrow, deserialize_with = "json::bounded")]
    jobs: Vec<JobToPush<'a>>,
}

/// It needs `body` or `body_base64`. The other fields are those of a single push.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct JobToPush<'a> {
    body: Option<String>,
    body_base64: Option<String>,
    content_type: Option<String>,
    priority: Option<Scalar>,
    delay: Option<Scalar>,
    at: Option<Scalar>,
    ttl: Option<Scalar>,
    label: Option<String>,
    unique: Option<String>,
    #[serde(borrow)]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    attributes: Option<&'a RawValue>,
}

impl JobToPush<'_> {
    fn into_job(self, app: &App, queue: &QueueName) -> Result<NewJob, Problem> {
        if self.body.is_none() && self.body_base64.is_none() {
            return Err(invalid("job", "give body or body_base64"));
        }
        let attributes = match self.attributes.map(RawValue::get) {
            None => Attributes::new(),
            Some(raw) if raw.len() > MAX_ATTRIBUTES_JSON => {
                return Err(invalid("attributes", "too large"));
            }
            Some(raw) => serde_json::from_str(raw)
                .map_err(|_| invalid("attributes", "expected an object of strings"))?,
        };
        let fields = JobFields {
            priority: field("priority", &self.priority, input::whole(0..=u32::MAX))?,
            delay: field("delay", &self.delay, units::duration)?,
            at: field("at", &self.at, input::unix_time)?,
            ttl: field("ttl", &self.ttl, units::positive_duration)?,
            label: self.label,
            unique: self.unique,
            attributes,
        };
        let content = json::content(self.body, self.body_base64, self.content_type)?;
        fields.into_job(app, queue.clone(), content)
    }
}

/// Converts each entry, or says which one is wrong.
fn each<T, U>(
    entries: Vec<T>,
    convert: impl Fn(T) -> Result<U, Problem>,
) -> Result<Vec<U>, Problem> {
    let located = |(index, entry)| {
        convert(entry).map_err(|problem: Problem| Problem {
            detail: format!("jobs[{index}]: {}", problem.detail).into(),
            ..problem
        })
    };
    entries.into_iter().enumerate().map(located).collect()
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
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn push(State(app): Shared, request: Request) -> Result<Response, Problem> {
    let input = Input::read(&app, request, &[]).await?;
    let queue = input.queue()?;
    let jobs = each(input.json::<PushBatch<'_>>()?.jobs, |job| job.into_job(&app, &queue))?;
    let pushed = app.queues.store().push(jobs).await?.into_iter();
    let jobs = pushed.map(|job| PushedEntry { id: job.id.to_string(), created: job.created });
    Ok((StatusCode::CREATED, Json(PushedBatch { jobs: jobs.collect() })).into_response())
}

/// The query parameters, for clients that would rather send JSON.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TakeBatch {
    max: Option<Scalar>,
    wait: Option<Scalar>,
    lease: Option<Scalar>,
    label: Option<Scalar>,
    worker: Option<Scalar>,
    ack: Option<Scalar>,
}

impl TakeBatch {
    const NAMES: [&str; 6] = ["max", "wait", "lease", "label", "worker", "ack"];

    fn merged_with(self, uri: &Uri) -> Result<Uri, Problem> {
        let values = [self.max, self.wait, self.lease, self.label, self.worker, self.ack];
        let given = Self::NAMES.iter().zip(values).filter_map(|(name, it)| Some((name, it?.0)));
        let mut added = form_urlencoded::Serializer::new(String::new());
        let merged =
            format!("/?{}&{}", uri.query().unwrap_or(""), added.extend_pairs(given).finish());
        let merged = merged.try_into().map_err(|cause| invalid("parameters", cause))?;
        Query::of(&merged).allow_only(&Self::NAMES)?;
        Ok(merged)
    }
}

#[derive(Serialize, ToSchema)]
struct TakenBatch<'a> {
    jobs: Vec<JobView<'a>>,
}

/// Take up to 1,000 jobs, each with a lease of its own
#[utoipa::path(post, path = "/queues/{q}/batch/take", operation_id = "batch_take", tag = "queues",
    params(
        ("q" = String, Path, description = "One queue, or several joined by commas and tried in order"),
        ("max" = Option<u32>, Query, description = "The most jobs to take; 10 by default"),
        TakeParams,
    ),
    request_body = Option<TakeBatch>,
    responses(
        (status = 200, description = "The jobs that were ready, perhaps none", body = TakenBatch),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn take(State(app): Shared, request: Request) -> Result<Response, Problem> {
    let (take, deadline, base) = {
        let input = Input::read(&app, request, &TakeBatch::NAMES).await?;
        let uri = input.json::<TakeBatch>()?.merged_with(&input.head.uri)?;
        let query = Query::of(&uri);
        let take = Take {
            max_jobs: query.parse("max", input::whole(1..=MAX_JOBS))?.unwrap_or(DEFAULT_TAKE),
            ..input::take(&app, query, input.queues()?, input::hold(query)?)?
        };
        (take, input::deadline(query)?, ReplyBase::of(&app, &input.head.uri, &input.head.headers))
    };
    let jobs = handover::fetch(&app, take, deadline).await?;
    let batch = TakenBatch { jobs: jobs.iter().map(|job| JobView::taken(job, &base)).collect() };
    let content_type = Some("application/json".to_owned());
    handover::respond(&app, Content { content_type, body: json::encode(&batch) }, jobs)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct AckBatch {
    #[serde(deserialize_with = "json::bounded")]
    jobs: Vec<JobToAck>,
}

/// For a call, the body is the reply.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct JobToAck {
    lease: String,
    body: Option<String>,
    body_base64: Option<String>,
    content_type: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct AckedBatch {
    jobs: Vec<Settlement>,
}

/// Finish up to 1,000 jobs, each by itself
#[utoipa::path(post, path = "/queues/{q}/batch/ack", operation_id = "batch_ack", tag = "queues",
    params(("q" = String, Path, description = "The queue or queues that the jobs were taken from")),
    request_body = AckBatch,
    responses(
        (status = 200, description = "An entry for each, in order", body = AckedBatch),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn ack(State(app): Shared, request: Request) -> Result<Response, Problem> {
    let input = Input::read(&app, request, &[]).await?;
    let acks = each(input.json::<AckBatch>()?.jobs, |ack| {
        let job = JobRef::Lease(input::lease(&ack.lease)?);
        let action = Action::Ack(json::content(ack.body, ack.body_base64, ack.content_type)?);
        Ok((ack.lease, Settle { job, action }))
    })?;
    let (leases, settles): (Vec<_>, Vec<_>) = acks.into_iter().unzip();
    let settled = app.queues.settle_among(input.queues()?, settles).await?;
    let receipt = |(lease, settled)| Settlement::new(lease, verdict(settled));
    let jobs = leases.into_iter().zip(settled).map(receipt).collect();
    Ok(Json(AckedBatch { jobs }).into_response())
}
