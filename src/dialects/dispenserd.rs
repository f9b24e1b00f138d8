//! dispenserd: lanes of jobs with priorities, and parameters in JSON bodies.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use serde::Serialize;
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

use super::asked::{Asked, queue_name};
use super::json::{self, Field};
use super::listing;
use super::reply::{self, Commas, JSON};
use super::site::{Answer, Dialect, Request};
use crate::app::App;
use crate::base::hex::hex;
use crate::jobs::Delivery;
use crate::store::{DEFAULT_PRIORITY, Hold, Job, NewJob, QueueName, Take};
use crate::web::Problem;

const MAIN: &str = "main";
const PACE: Duration = Duration::from_millis(25);

pub struct Dispenserd {
    app: Arc<App>,
    scheduling: Throttle,
    receiving: Throttle,
}

/// Lets callers through one [`PACE`] apart, in order. One that leaves gives up its turn.
struct Throttle(Option<Mutex<()>>);

impl Throttle {
    async fn pass(&self, app: &App) -> Result<(), Problem> {
        let Some(turns) = &self.0 else { return Ok(()) };
        let turn = async {
            let _turn = turns.lock().await;
            tokio::time::sleep(PACE).await;
        };
        app.stop.run_until_cancelled(turn).await.ok_or_else(Problem::shutting_down)
    }
}

#[derive(Serialize)]
struct Verdict<'a> {
    status: &'static str,
    code: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<&'a str>,
}

fn outcome(status: &'static str, code: u8, message: Option<&str>) -> String {
    json::indented(&Verdict { status, code, message })
}

impl Dialect for Dispenserd {
    const NAME: &'static str = "dispenserd";
    const ROUTES: &'static [&'static str] =
        &["schedule", "receive_block", "receive_noblock", "jobs"];

    async fn answer(&self, request: Request) -> Answer {
        let asked = Asked::read(&self.app, request).await?;
        match asked.path() {
            "/schedule" => self.schedule(&asked).await,
            "/receive_block" => self.receive_block(take_of(asked)?).await,
            "/receive_noblock" => self.hand_over(self.app.queues.take_text(take_of(asked)?).await?),
            "/jobs" => self.jobs().await,
            _ => self.status().await,
        }
    }

    fn refuse(problem: &Problem) -> Response {
        let message =
            if problem.code == "no_message" { "missing message" } else { &problem.detail };
        reply::with(problem.status, JSON, outcome("error", 1, Some(message)))
    }
}

fn lane_of(lane: Option<String>) -> Result<QueueName, Problem> {
    queue_name(lane.as_deref().filter(|lane| !lane.is_empty()).unwrap_or(MAIN))
}

/// A body that is not JSON means the main lane. One that names a lane in broken Unicode must not.
fn take_of(asked: Asked) -> Result<Take, Problem> {
    let lane_in =
        |text: &str| json::fields(text, ["lane"]).map_or(Ok(None), |[lane]| lane.string());
    let lane = match asked.text() {
        Ok(text) => lane_in(&text)?,
        Err(problem) if lane_in(&String::from_utf8_lossy(&asked.body))?.is_some() => {
            return Err(problem);
        }
        Err(_) => None,
    };
    Ok(Take::new(vec![lane_of(lane)?], Hold::Remove))
}

fn priority_of(field: Field<'_>) -> Result<u32, Problem> {
    match field.raw() {
        None => Ok(DEFAULT_PRIORITY),
        Some(raw) if raw.bytes().all(|it| it.is_ascii_digit()) => {
            Ok(raw.parse().unwrap_or(u32::MAX))
        }
        Some(_) => Err(field.must_be("a whole number from 0 to 4294967295")),
    }
}

/// In UTC and whole seconds, so that times compare as strings.
fn timestamp(time: Timestamp) -> String {
    format!("{time:.0}")
}

impl Dispenserd {
    pub fn new(app: &Arc<App>) -> Self {
        let (settings, throttle) =
            (&app.config.dialects, |on: bool| Throttle(on.then(Mutex::default)));
        Self {
            app: Arc::clone(app),
            scheduling: throttle(settings.dispenserd_throttle_schedule),
            receiving: throttle(settings.dispenserd_throttle_receive),
        }
    }

    async fn schedule(&self, asked: &Asked) -> Answer {
        let missing = |cause: Problem| Problem::bad_request("no_message", cause.detail);
        let text = asked.text().map_err(missing)?;
        let [message, lane, priority] =
            json::fields(&text, ["message", "lane", "priority"]).map_err(missing)?;
        let body = message.string()?.ok_or_else(|| missing(message.must_be("given")))?;
        let job = NewJob {
            priority: priority_of(priority)?,
            ..NewJob::new(lane_of(lane.string()?)?, body)
        };
        self.scheduling.pass(&self.app).await?;
        self.app.queues.push(job).await?;
        Ok(reply::ok(JSON, outcome("ok", 0, None)))
    }

    async fn receive_block(&self, take: Take) -> Answer {
        self.receiving.pass(&self.app).await?;
        let jobs = self.app.stop.run_until_cancelled(self.app.queues.wait_for_text(take)).await;
        self.hand_over(jobs.ok_or_else(Problem::shutting_down)??)
    }

    fn hand_over(&self, jobs: Vec<Delivery>) -> Answer {
        let body = match jobs.first() {
            Some(job) => outcome("ok", 0, Some(&job.text())),
            None => outcome("ok", 2, Some("empty queue")),
        };
        reply::carrying(&self.app, JSON, body, jobs)
    }

    async fn jobs(&self) -> Answer {
        let queues = listing::queues(&self.app, usize::MAX).await?.into_iter();
        let lanes: BTreeSet<_> =
            queues.map(|queue| queue.name).chain([queue_name(MAIN)?]).collect();
        Ok(reply::streamed(&self.app, JSON, |app, mut out| async move {
            let mut between_lanes = Commas::default();
            out.write("{").await;
            for lane in lanes {
                out.write(format!("{}\n  {}: [", between_lanes.next(), json::compact(&&*lane)))
                    .await;
                let entry = |job: &Job| {
                    format!("\n{}", json::indented(&Listed::new(job))).replace('\n', "\n    ")
                };
                let has_any = listing::ready_jobs(&app, lane, &mut out, entry).await?;
                out.write(if has_any { "\n  ]" } else { "]" }).await;
            }
            out.write("\n}").await;
            Ok(())
        }))
    }

    async fn status(&self) -> Answer {
        let queues = listing::queues(&self.app, usize::MAX).await?;
        let (mut queued_jobs, mut idle_workers) =
            (BTreeMap::from([(MAIN, 0)]), BTreeMap::from([(MAIN, 0)]));
        for queue in &queues {
            queued_jobs.insert(&queue.name, queue.counts.ready);
            idle_workers.insert(&queue.name, queue.waiting);
        }
        let cpu_count = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let system = System { pid: std::process::id(), cpu_count };
        let status = Status {
            name: "dispenserd",
            version: "0.0.3",
            status: "ok",
            timestamp: timestamp(Timestamp::now()),
            payload: Figures { system, queued_jobs, idle_workers },
        };
        Ok(reply::ok(JSON, json::indented(&status)))
    }
}

#[derive(Serialize)]
struct Status<'a> {
    name: &'static str,
    version: &'static str,
    status: &'static str,
    timestamp: String,
    payload: Figures<'a>,
}

#[derive(Serialize)]
struct Figures<'a> {
    system: System,
    queued_jobs: BTreeMap<&'a str, u64>,
    idle_workers: BTreeMap<&'a str, usize>,
}

#[derive(Serialize)]
struct System {
    pid: u32,
    cpu_count: usize,
}

#[derive(Serialize)]
struct Listed<'a> {
    job_num: u64,
    hash: String,
    timestamp: String,
    lane: &'a str,
    priority: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<&'a str>,
    /// In place of a message that is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    message_base64: Option<String>,
}

impl<'a> Listed<'a> {
    fn new(job: &'a Job) -> Self {
        let digest = Sha256::digest(format!("{} {}", job.id, job.created));
        let message = str::from_utf8(&job.content.body).ok();
        Self {
            job_num: job.id,
            hash: hex(&digest[..20]),
            timestamp: timestamp(reply::time(job.created)),
            lane: &job.queue,
            priority: job.priority,
            message,
            message_base64: message.is_none().then(|| BASE64_STANDARD.encode(&job.content.body)),
        }
    }
}
