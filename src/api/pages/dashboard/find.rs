//! Finding a job when only its id, or its call's, is known.

use std::sync::Arc;

use axum::Json;
use futures_util::future::try_join_all;
use serde::Serialize;
use utoipa::ToSchema;

use crate::api::input::Input;
use crate::api::jobs::listings::{Paging, cut};
use crate::app::App;
use crate::base::units;
use crate::store::{CallKey, JobId, QueueName, Store, StoreError};
use crate::web::{Params, Problem};

#[derive(Serialize, ToSchema)]
#[schema(as = DashboardFindings)]
pub struct Findings {
    found: Vec<Finding>,
    /// Null once the last queue has been searched.
    next: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = DashboardFinding)]
struct Finding {
    queue: String,
    /// A call that has ended still names its job.
    job: String,
    /// Whether the id is a call's.
    is_call: bool,
}

/// Look for a job in a page of the queues
///
/// Its form follows the dashboard and may change with any release.
#[utoipa::path(get, path = "/dashboard/find", tag = "server",
    params(("id" = String, Query, description = "A job's, or a call's whatever its token"), Paging),
    responses((status = 200, description = "What has this id", body = Findings)),
)]
pub async fn dashboard_find(app: &Arc<App>, input: Input) -> Result<Json<Findings>, Problem> {
    let (store, (after, limit)) = (app.queues.store(), Paging::of(input.query())?);
    let id = input.query().text("id")?.ok_or_else(|| Problem::invalid("id", "it is missing"))?;
    let mut queues = store.queues(after, limit + 1).await?;
    let next = cut(&mut queues, limit, |queue| &queue.name);
    let found = try_join_all(queues.iter().map(|queue| search(store, &queue.name, &id))).await?;
    Ok(Json(Findings { found: found.into_iter().flatten().collect(), next }))
}

async fn search(
    store: &dyn Store,
    queue: &QueueName,
    id: &str,
) -> Result<Vec<Finding>, StoreError> {
    let finding =
        |job: JobId, is_call| Finding { queue: queue.to_string(), job: job.to_string(), is_call };
    let mut found = Vec::new();
    if let Some(job) = units::canonical(id) {
        found.extend(store.job(queue.clone(), job).await?.map(|_| finding(job, false)));
    }
    found.extend(store.job_of_call(CallKey::new(queue, id)).await?.map(|job| finding(job, true)));
    Ok(found)
}
