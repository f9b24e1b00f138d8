//! One job, by its id: look at it, cancel it, try it again.

use std::sync::Arc;

use axum::response::Response;
use http::StatusCode;
use utoipa::ToSchema;

use super::views::JobView;
use crate::api::handover;
use crate::api::input::Input;
use crate::api::params;
use crate::app::App;
use crate::base::units;
use crate::store::{JobId, JobStatus, Retried};
use crate::web::Problem;
use crate::web::json::Object;

fn unknown() -> Problem {
    const UNKNOWN: &str = "This queue has no job with this id; a finished job is not kept";
    Problem::new(StatusCode::NOT_FOUND, "unknown_job", UNKNOWN)
}

/// Ids are opaque, so one that we would not have written is only unknown.
fn id(input: &Input) -> Result<JobId, Problem> {
    units::canonical(&input.segment(4).unwrap_or_default()).ok_or_else(unknown)
}

#[derive(ToSchema)]
struct JobInLine<'a> {
    #[serde(flatten)]
    job: JobView<'a>,
    /// `ready`, `delayed`, `leased` or `dead`.
    state: &'static str,
    /// For a ready job, the jobs before it, counted up to 1,000.
    ahead: Option<u32>,
}

/// A job and its state
#[utoipa::path(get, path = "/queues/{q}/jobs/{id}", operation_id = "job", tag = "queues",
    params(("q" = String, Path), ("id" = String, Path)),
    responses(
        (status = 200, description = "The job, without its lease", body = JobInLine),
        (status = 404, description = "It is finished, or is another queue's"),
    ),
)]
pub async fn show(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let found = app.queues.store().job(input.queue()?, id(&input)?).await?;
    let JobStatus { job, state, ahead } = found.ok_or_else(unknown)?;
    let view = JobInLine { job: JobView::new(&job), state: params::state_name(state), ahead };
    let body = Object::encode(|to| {
        view.job.write(to);
        to.text("state", view.state);
        to.optional("ahead", view.ahead);
    });
    handover::respond_json(app, body, Vec::new())
}

/// Cancel a job, in any state
#[utoipa::path(delete, path = "/queues/{q}/jobs/{id}", operation_id = "cancel_job", tag = "queues",
    params(("q" = String, Path), ("id" = String, Path)),
    responses(
        (status = 204, description = "It is gone, and its worker is told"),
        (status = 404, description = "It is finished, or is another queue's"),
    ),
)]
pub async fn cancel(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let was_there = app.queues.store().cancel(input.queue()?, id(&input)?).await?;
    was_there.then_some(StatusCode::NO_CONTENT).ok_or_else(unknown)
}

/// Make a dead or delayed job ready
#[utoipa::path(post, path = "/queues/{q}/jobs/{id}/retry", operation_id = "retry_job", tag = "queues",
    params(("q" = String, Path), ("id" = String, Path)),
    responses(
        (status = 204, description = "It is ready; a dead one with no attempts used"),
        (status = 404, description = "It is finished, or is another queue's"),
        (status = 409, description = "It is ready or leased"),
    ),
)]
pub async fn retry(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    const NOT_WAITING: &str = "The job is ready or leased; only a dead or delayed one is retried";
    match app.queues.store().retry(input.queue()?, id(&input)?).await? {
        Retried::Done => Ok(StatusCode::NO_CONTENT),
        Retried::Unknown => Err(unknown()),
        Retried::NotWaiting => Err(Problem::new(StatusCode::CONFLICT, "not_waiting", NOT_WAITING)),
    }
}
