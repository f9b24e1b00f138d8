//! presque: queues of JSON jobs, with delays, pausing and statistics.

mod jobs;
mod reports;

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode};
use serde::Serialize;
use serde_json::json;

use super::asked::{Asked, decoded, queue_name, short};
use super::json;
use super::reply::{self, HTML, JSON};
use super::site::{Answer, Dialect, Request};
use crate::app::App;
use crate::store::{QueueChange, QueueName};
use crate::web::Problem;

const HOME: &str = "<!doctype html><title>presque</title>\n\
    <p>This is esubd, speaking presque. See the <a href=\"status/\">queues</a> and the \
    <a href=\"w/\">workers</a>.\n";

pub struct Presque(pub Arc<App>);

impl Dialect for Presque {
    const NAME: &'static str = "presque";
    const ROUTES: &'static [&'static str] = &["q", "qb", "status", "j", "control", "w"];

    async fn answer(&self, request: Request) -> Answer {
        let (app, asked) = (&self.0, &Asked::read(&self.0, request).await?);
        let path = asked.path().strip_prefix('/').unwrap_or_default();
        let (route, name) = path.split_once('/').unwrap_or((path, ""));
        let queue = || match name {
            "" => Err(not_found("queue name is missing")),
            name => queue_name(&decoded(name)?),
        };
        match (route, asked.head.method.clone()) {
            ("q", Method::POST) => jobs::insert(app, queue()?, asked).await,
            ("q", Method::PUT) => jobs::insert_failed(app, queue()?, asked).await,
            ("q", Method::GET) => jobs::fetch(app, queue()?, asked).await,
            ("q", Method::DELETE) => jobs::delete(app, queue()?).await,
            ("qb", Method::POST) => jobs::insert_batch(app, queue()?, asked).await,
            ("qb", Method::GET) => jobs::fetch_batch(app, queue()?, asked).await,
            ("qb", method @ (Method::PUT | Method::DELETE)) => {
                queue().and(Err(bad_request(format!("{method} is not supported in batch mode"))))
            }
            ("status", Method::GET) if name.is_empty() => reports::queues(app).await,
            ("status", Method::GET) => reports::queue(app, queue()?, asked).await,
            ("j", Method::GET) => reports::counters(app, queue()?).await,
            ("control", Method::GET) => reports::openness(app, queue()?).await,
            ("control", Method::POST) => control(app, queue()?, asked).await,
            ("w", Method::GET) => reports::workers(app, asked).await,
            ("w", Method::POST) => register(app, queue()?, asked).await,
            ("w", Method::DELETE) => unregister(app, queue()?, asked).await,
            ("", Method::GET) => Ok(reply::ok(HTML, HOME)),
            _ if route.is_empty() || Self::ROUTES.contains(&route) => {
                Err(Problem::method_not_allowed())
            }
            _ => Err(not_found("not found")),
        }
    }

    fn refuse(problem: &Problem) -> Response {
        reply::with(problem.status, JSON, json::compact(&json!({ "error": problem.detail })))
    }
}

fn not_found(text: &'static str) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "not_found", text)
}

fn bad_request(text: impl Into<String>) -> Problem {
    Problem::bad_request("bad_request", text.into())
}

fn ok(value: &impl Serialize) -> Answer {
    Ok(reply::ok(JSON, json::compact(value)))
}

/// A parameter that Perl would take for true.
fn given(asked: &Asked, name: &str) -> Result<Option<String>, Problem> {
    Ok(asked.parameter(name)?.filter(|value| value != "0"))
}

fn worker_of(app: &App, asked: &Asked) -> Result<Option<String>, Problem> {
    let header = asked.head.headers.get("x-presque-workerid").filter(|id| !id.is_empty());
    let header = header.map(|id| String::from_utf8(id.as_bytes().to_vec())).transpose();
    let header = header.map_err(|_| bad_request("worker_id is not UTF-8"))?;
    short(app, "worker_id", header.or(asked.parameter("worker_id")?))
}

async fn control(app: &App, queue: QueueName, asked: &Asked) -> Answer {
    if asked.body.is_empty() {
        return Err(bad_request("content is missing"));
    }
    let text = asked.text()?;
    let [status] = json::fields(&text, ["status"])?;
    let paused = match status.string().ok().flatten().as_deref().or(status.raw()) {
        Some("start") => Some(false),
        Some("stop") => Some(true),
        other => return Err(bad_request(format!("invalid status {:.200}", other.unwrap_or("")))),
    };
    app.queues
        .store()
        .configure(queue.clone(), QueueChange { paused, ..Default::default() })
        .await?;
    ok(&json!({ "response": "updated", "queue": *queue }))
}

async fn register(app: &App, queue: QueueName, asked: &Asked) -> Answer {
    let mut worker = worker_of(app, asked)?;
    if worker.is_none() && !asked.body.is_empty() {
        let text = asked.text()?;
        let [id] = json::fields(&text, ["worker_id"])?;
        // Perl's encoder writes a process id as a number.
        let id = match id.get::<u64>("") {
            Ok(number) => number.map(|number| number.to_string()),
            Err(_) => id.string()?,
        };
        worker = short(app, "worker_id", id.filter(|id| !id.is_empty()))?;
    }
    app.queues.store().register_worker(required(worker)?, queue).await?;
    Ok(StatusCode::CREATED.into_response())
}

async fn unregister(app: &App, queue: QueueName, asked: &Asked) -> Answer {
    app.queues.store().unregister_worker(required(worker_of(app, asked)?)?, queue).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

fn required(worker: Option<String>) -> Result<String, Problem> {
    worker.ok_or_else(|| bad_request("worker_id is missing"))
}
