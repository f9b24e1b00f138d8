//! Paged lists of queues, jobs and workers.

use std::sync::Arc;

use axum::Json;
use axum::response::Response;
use serde::Serialize;
use utoipa::ToSchema;

use super::manage::QueueView;
use super::views::{JobView, seconds};
use crate::api::handover;
use crate::api::input::Input;
use crate::api::params;
use crate::app::App;
use crate::base::units::whole;
use crate::store::{JobState, Peek, Worker};
use crate::web::json::{MAX_ENTRIES, Object};
use crate::web::{Params, Problem, Query, parameters};

const DEFAULT_LIMIT: usize = 100;

parameters! {
    pub struct Paging {
        /// The `next` of the page before
        after: String,
        /// Entries on a page: 100 by default, at most 1,000
        limit: usize = whole(1..=MAX_ENTRIES),
    }
}

impl Paging {
    pub fn of(query: Query<'_>) -> Result<(Option<String>, usize), Problem> {
        Self::read(&query).map(|page| (page.after, page.limit.unwrap_or(DEFAULT_LIMIT)))
    }
}

/// Cuts a list that was fetched with one entry too many, and returns where the next page starts.
pub fn cut<T>(entries: &mut Vec<T>, limit: usize, name: impl Fn(&T) -> &str) -> Option<String> {
    let has_more = entries.len() > limit;
    entries.truncate(limit);
    entries.last().filter(|_| has_more).map(|last| name(last).to_owned())
}

#[derive(Serialize, ToSchema)]
pub struct QueuePage {
    queues: Vec<QueueView>,
    /// Null on the last page.
    next: Option<String>,
}

/// The queues, by name
#[utoipa::path(get, path = "/queues", tag = "queues", params(Paging), responses(
    (status = 200, description = "A page", body = QueuePage),
))]
pub async fn queues(app: &Arc<App>, input: Input) -> Result<Json<QueuePage>, Problem> {
    let (after, limit) = Paging::of(input.query())?;
    app.queues.tally().await;
    let mut queues = app.queues.store().queues(after, limit + 1).await?;
    let next = cut(&mut queues, limit, |queue| &queue.name);
    Ok(Json(QueuePage { queues: queues.into_iter().map(QueueView::from).collect(), next }))
}

#[derive(ToSchema)]
struct JobPage<'a> {
    jobs: Vec<JobView<'a>>,
    /// Null on the last page.
    next: Option<String>,
}

/// Look at jobs without taking them
#[utoipa::path(get, path = "/queues/{q}/jobs", tag = "queues",
    params(
        ("q" = String, Path),
        ("state" = Option<String>, Query, description = "`ready` (the default), `delayed`, `leased` or `dead`"),
        ("preview" = Option<u32>, Query, description = "Cut bodies to this many bytes"),
        Paging,
    ),
    responses(
        (status = 200, description = "A page; ready jobs come in the order of delivery", body = JobPage),
    ),
)]
pub async fn peek(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let query = input.query();
    let (after, max_jobs) = Paging::of(query)?;
    let state = query.parse("state", params::state)?.unwrap_or(JobState::Ready);
    let body_limit = query.parse("preview", whole(0..=usize::MAX))?.unwrap_or(usize::MAX);
    let peek = Peek { after, max_jobs, body_limit, ..Peek::new(input.queue()?, state) };
    let found = app.queues.store().peek(peek).await?;
    let page = JobPage { jobs: found.jobs.iter().map(JobView::new).collect(), next: found.next };
    let body = Object::encode(|to| {
        to.list("jobs", &page.jobs, JobView::write);
        to.value("next", &page.next);
    });
    handover::respond_json(app, body, Vec::new())
}

#[derive(Serialize, ToSchema)]
pub struct WorkerPage {
    workers: Vec<WorkerView>,
    /// Null on the last page.
    next: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Worker)]
struct WorkerView {
    name: String,
    queues: Vec<String>,
    started: f64,
    last_seen: f64,
    processed: u64,
    /// Nacks and lost leases.
    failed: u64,
}

impl From<Worker> for WorkerView {
    fn from(Worker { name, queues, started, last_seen, processed, failed, .. }: Worker) -> Self {
        let (started, last_seen) = (seconds(started), seconds(last_seen));
        Self { name, queues, started, last_seen, processed, failed }
    }
}

/// The workers that named themselves, by name
#[utoipa::path(get, path = "/workers", tag = "queues", params(Paging), responses(
    (status = 200, description = "A page", body = WorkerPage),
))]
pub async fn workers(app: &Arc<App>, input: Input) -> Result<Json<WorkerPage>, Problem> {
    let (after, limit) = Paging::of(input.query())?;
    app.queues.tally().await;
    let mut workers = app.queues.store().workers(after, limit + 1).await?;
    let next = cut(&mut workers, limit, |worker| &worker.name);
    Ok(Json(WorkerPage { workers: workers.into_iter().map(WorkerView::from).collect(), next }))
}
