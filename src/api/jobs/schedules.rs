//! A queue's schedules.

use std::sync::Arc;

use axum::Json;
use http::StatusCode;
use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::batch::{self, JobToPush};
use super::listings::{Paging, cut};
use super::views::seconds;
use crate::api::input::Input;
use crate::app::App;
use crate::jobs::schedules::{Spec, Timetable};
use crate::store::{NewJob, QueueName, Schedule, Start};
use crate::web::{Params, Problem, body, json};

const MAX_SCHEDULE: usize = 64 * 1024;
const RUNS_SHOWN: usize = 5;

#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
struct NewSchedule {
    /// Five fields, or six with seconds first.
    #[schema(example = "0 3 * * *")]
    cron: String,
    /// UTC by default.
    #[schema(example = "Europe/Berlin")]
    zone: Option<String>,
    job: JobToPush,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Schedule)]
pub struct ScheduleView {
    name: String,
    cron: String,
    zone: String,
    /// As it was given.
    #[schema(value_type = Object)]
    job: Box<RawValue>,
    /// The times of its next five runs.
    next: Vec<f64>,
}

impl ScheduleView {
    fn of(schedule: Schedule) -> Result<Self, Problem> {
        let (Spec { cron, zone, job }, timetable) = Spec::of(&schedule)?;
        let next = timetable.from(schedule.next).take(RUNS_SHOWN).map(seconds).collect();
        Ok(Self { name: schedule.name, cron, zone, job, next })
    }
}

/// The job of a stored schedule. It was held to the limits when it was set.
pub fn read_job(text: &str, queue: QueueName) -> Option<NewJob> {
    batch::job(usize::MAX, queue, &json::parse(text.as_bytes()).ok()?).ok()
}

fn unknown() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "unknown_schedule", "This queue has no such schedule")
}

fn name(input: &Input) -> Result<String, Problem> {
    input.name(4, "schedule").map(|name| name.to_string())
}

/// Push a job at each instant of a cron expression
#[utoipa::path(put, path = "/queues/{q}/schedules/{s}", operation_id = "set_schedule", tag = "queues",
    params(("q" = String, Path), ("s" = String, Path)),
    request_body = NewSchedule,
    responses((status = 200, description = "The schedule", body = ScheduleView)),
)]
pub async fn set(app: &Arc<App>, input: Input) -> Result<Json<ScheduleView>, Problem> {
    if input.body.len() > MAX_SCHEDULE {
        let detail = format!("A schedule is at most {MAX_SCHEDULE} bytes").into();
        return Err(Problem { detail, ..body::too_large(MAX_SCHEDULE) });
    }
    let (queue, fields) = (input.queue()?, input.fields(&[&["cron", "zone", "job"]])?);
    let missing = |name| Problem::invalid(name, "it is missing");
    let cron = fields.text("cron")?.ok_or_else(|| missing("cron"))?;
    let zone = fields.text("zone")?.unwrap_or_else(|| "UTC".to_owned());
    let timetable =
        Timetable::new(&cron, &zone).map_err(|it| Problem::invalid(it.name, it.cause))?;
    let job = fields.raw("job").ok_or_else(|| missing("job"))?;
    let read = |fields| batch::job(app.config.limits.max_key, queue.clone(), &fields);
    let checked = json::parse(job.as_bytes()).and_then(read).map_err(|it| it.within("job"))?;
    if let Some(Start::At(_)) = checked.start {
        return Err(Problem::invalid("at", "a scheduled job may have only a delay").within("job"));
    }
    let spec =
        Spec { cron, zone, job: RawValue::from_string(job.to_owned()).map_err(json::refuse)? };
    let schedule = app.queues.put_schedule(queue, name(&input)?, &spec, &timetable).await?;
    ScheduleView::of(schedule.ok_or_else(|| Problem::invalid("cron", "it never runs"))?).map(Json)
}

/// A schedule and its next runs
#[utoipa::path(get, path = "/queues/{q}/schedules/{s}", operation_id = "schedule", tag = "queues",
    params(("q" = String, Path), ("s" = String, Path)),
    responses((status = 200, description = "The schedule", body = ScheduleView)),
)]
pub async fn show(app: &Arc<App>, input: Input) -> Result<Json<ScheduleView>, Problem> {
    let schedule = app.queues.store().schedule(input.queue()?, name(&input)?).await?;
    ScheduleView::of(schedule.ok_or_else(unknown)?).map(Json)
}

/// Delete a schedule; the jobs that it has pushed stay
#[utoipa::path(delete, path = "/queues/{q}/schedules/{s}", operation_id = "delete_schedule", tag = "queues",
    params(("q" = String, Path), ("s" = String, Path)),
    responses((status = 204, description = "Deleted")),
)]
pub async fn delete(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let was_there = app.queues.store().delete_schedule(input.queue()?, name(&input)?).await?;
    was_there.then_some(StatusCode::NO_CONTENT).ok_or_else(unknown)
}

#[derive(Serialize, ToSchema)]
pub struct SchedulePage {
    schedules: Vec<ScheduleView>,
    /// Null on the last page.
    next: Option<String>,
}

/// A queue's schedules, by name
#[utoipa::path(get, path = "/queues/{q}/schedules", operation_id = "schedules", tag = "queues",
    params(("q" = String, Path), Paging),
    responses((status = 200, description = "A page", body = SchedulePage)),
)]
pub async fn list(app: &Arc<App>, input: Input) -> Result<Json<SchedulePage>, Problem> {
    let (after, limit) = Paging::of(input.query())?;
    let mut schedules = app.queues.store().schedules(input.queue()?, after, limit + 1).await?;
    let next = cut(&mut schedules, limit, |schedule| &schedule.name);
    let schedules = schedules.into_iter().map(ScheduleView::of).collect::<Result<_, _>>()?;
    Ok(Json(SchedulePage { schedules, next }))
}
