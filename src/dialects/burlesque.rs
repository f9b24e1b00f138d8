//! Burlesque: publish, and long polls over several queues.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::response::Response;
use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use super::asked::{Asked, queue_name};
use super::reply::{self, Commas, HTML, JSON_UTF8, NO_PAGE, TEXT};
use super::site::{Answer, Dialect, Request, status_or_500};
use super::{json, listing};
use crate::app::App;
use crate::store::{Hold, NewJob, QueueName, StoreError, Take};
use crate::web::Problem;

/// The release whose behaviour we follow.
const VERSION: &str = "1.2.5";

pub struct Burlesque {
    app: Arc<App>,
    published: Flow,
    delivered: Flow,
}

/// What has gone through this listener since the start.
#[derive(Default)]
struct Flow {
    messages: AtomicU64,
    bytes: AtomicU64,
}

impl Flow {
    fn count(&self, bytes: usize) {
        self.messages.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }
}

#[derive(Serialize)]
struct Status {
    messages: u64,
    subscriptions: usize,
    #[serde(flatten)]
    rates: Option<Rates>,
}

#[derive(Serialize)]
struct Rates {
    in_rate: u64,
    out_rate: u64,
    in_rate_history: Vec<u64>,
    out_rate_history: Vec<u64>,
}

impl Dialect for Burlesque {
    const NAME: &'static str = "burlesque";
    const ROUTES: &'static [&'static str] =
        &["publish", "subscribe", "status", "flush", "debug", "dashboard"];
    const REFUSES_SILENTLY: bool = true;

    async fn answer(&self, request: Request) -> Answer {
        if request.uri().path() == "/subscribe" {
            // The Go client takes any response to a poll for a message, whatever its status.
            return Ok(self.subscribe(request).await.unwrap_or_else(reply::hang_up));
        }
        let asked = Asked::opaque(&self.app, request).await?;
        match asked.path() {
            "/publish" => self.publish(&asked).await,
            "/status" => self.status(asked.query().bytes("rates").is_some()).await,
            "/flush" => self.flush(queues_of(&asked)).await,
            "/debug" => self.debug().await,
            "/debug/vars" => Ok(self.counters()),
            "/dashboard" => self.dashboard().await,
            _ => Ok(reply::with(StatusCode::NOT_FOUND, TEXT, NO_PAGE)),
        }
    }

    fn refuse(problem: &Problem) -> Response {
        let status = match problem.code {
            "invalid_queue" | "invalid_parameter" => StatusCode::INTERNAL_SERVER_ERROR,
            _ => status_or_500(problem),
        };
        reply::with(status, TEXT, "FAIL\n")
    }
}

/// A name that no queue can have is left out, as it will never hold a message.
fn queues_of(asked: &Asked) -> Vec<QueueName> {
    let list = asked.query().bytes("queues").unwrap_or_default();
    let names = list.split(|byte| *byte == b',').filter_map(|name| str::from_utf8(name).ok());
    let mut seen = HashSet::new();
    names.filter(|name| seen.insert(*name)).filter_map(|name| QueueName::new(name).ok()).collect()
}

impl Burlesque {
    pub fn new(app: &Arc<App>) -> Self {
        Self { app: Arc::clone(app), published: Flow::default(), delivered: Flow::default() }
    }

    async fn publish(&self, asked: &Asked) -> Answer {
        let queue = queue_name(&asked.parameter("queue")?.unwrap_or_default())?;
        let in_query = asked.query().bytes("msg").filter(|_| asked.body.is_empty());
        let message = in_query.map_or(asked.body.clone(), |msg| Bytes::from(msg.into_owned()));
        let size = message.len();
        self.app.queues.push(NewJob::new(queue, message)).await?;
        self.published.count(size);
        Ok(reply::ok(TEXT, "OK"))
    }

    async fn subscribe(&self, request: Request) -> Option<Response> {
        let app = &self.app;
        let queues = queues_of(&Asked::opaque(app, request).await.ok()?);
        let take = Take { create_queues: false, ..Take::new(queues, Hold::Remove) };
        let deadline = app.config.dialects.burlesque_poll_limit.map(|limit| Instant::now() + limit);
        let waiting = app.queues.wait_and_take(take, deadline);
        let jobs = app.stop.run_until_cancelled(waiting).await?.ok()?;
        let job = jobs.first()?;
        let queue = HeaderValue::from_bytes(job.queue.as_bytes()).ok()?;
        let body = job.content.body.clone();
        let kind = if str::from_utf8(&body).is_ok() { TEXT } else { "application/octet-stream" };
        self.delivered.count(body.len());
        let mut response = reply::carrying(app, kind, body, jobs).ok()?;
        response.headers_mut().insert("queue", queue);
        Some(response)
    }

    async fn statuses(&self) -> Result<BTreeMap<QueueName, Status>, Problem> {
        let status = |messages, subscriptions| Status { messages, subscriptions, rates: None };
        let signals = self.app.queues.store().signals();
        let awaited = signals.awaited_queues().into_iter();
        let mut all: BTreeMap<_, _> =
            awaited.map(|name| (name.clone(), status(0, signals.waiting(&name)))).collect();
        let stored = listing::queues(&self.app, usize::MAX).await?.into_iter();
        all.extend(stored.map(|queue| (queue.name, status(queue.counts.ready, queue.waiting))));
        Ok(all)
    }

    async fn status(&self, with_rates: bool) -> Answer {
        let statuses = self.statuses().await?;
        if !with_rates {
            let by_name: BTreeMap<&str, _> =
                statuses.iter().map(|(name, it)| (&**name, it)).collect();
            return Ok(reply::ok(JSON_UTF8, json::compact(&by_name)));
        }
        Ok(reply::streamed(&self.app, JSON_UTF8, |app, mut out| async move {
            let mut commas = Commas::default();
            out.write("{").await;
            for (name, status) in statuses {
                let status = Status { rates: Some(rates(&app, name.clone()).await?), ..status };
                let (name, status) = (json::compact(&&*name), json::compact(&status));
                out.write(format!("{}{name}:{status}", commas.next())).await;
            }
            out.write("}").await;
            Ok(())
        }))
    }

    async fn flush(&self, names: Vec<QueueName>) -> Answer {
        #[derive(Serialize)]
        struct Flushed<'a> {
            queue: &'a str,
            message: &'a str,
        }
        let (app, mut queues) = (&self.app, Vec::new());
        for name in names {
            queues.extend(app.queues.store().queue(name).await?);
        }
        Ok(reply::streamed(app, JSON_UTF8, |app, mut out| async move {
            let mut commas = Commas::default();
            out.write("[").await;
            for queue in queues {
                // Counting down ends the flush even if publishers keep up with it.
                let mut left = queue.counts.ready;
                while left > 0 {
                    let jobs = app.queues.drain(queue.name.clone()).await?;
                    let rest =
                        if jobs.is_empty() { 0 } else { left.saturating_sub(jobs.len() as u64) };
                    let (jobs, mut after) = (app.queues.keep_text(jobs).await?, commas);
                    let entries = jobs.iter().map(|job| {
                        let entry = Flushed { queue: &job.queue, message: &job.text() };
                        after.next().to_owned() + &json::compact(&entry)
                    });
                    let text = entries.collect();
                    if out.offer(text, jobs).await {
                        (commas, left) = (after, rest);
                    }
                }
            }
            out.write("]").await;
            Ok(())
        }))
    }

    async fn debug(&self) -> Answer {
        let runtime = tokio::runtime::Handle::current().metrics();
        let count = self.app.queues.store().summary().await?.counts.ready;
        let debug = json!({
            "gomaxprocs": runtime.num_workers(),
            "goroutines": runtime.num_alive_tasks(),
            // Old monitors want these keys. Only the count has a meaning here.
            "kyoto_cabinet": {"count": count, "path": "-", "realtype": 16, "size": 0, "type": 16},
            "version": VERSION,
        });
        Ok(reply::ok(JSON_UTF8, json::compact(&debug)))
    }

    fn counters(&self) -> Response {
        let counters = json!({"counters": {
            "PubCount": self.published.messages.load(Relaxed),
            "PubBs": self.published.bytes.load(Relaxed),
            "SubCount": self.delivered.messages.load(Relaxed),
            "SubBs": self.delivered.bytes.load(Relaxed),
        }});
        reply::ok(JSON_UTF8, json::compact(&counters))
    }

    async fn dashboard(&self) -> Answer {
        let mut page = "<!doctype html><title>Queues</title>\n\
            <table><tr><th>Queue<th>Messages<th>Subscriptions\n"
            .to_owned();
        for (name, Status { messages, subscriptions, .. }) in self.statuses().await? {
            let name = name.replace('&', "&amp;").replace('<', "&lt;");
            page += &format!("<tr><td>{name}<td>{messages}<td>{subscriptions}\n");
        }
        Ok(reply::ok(HTML, page + "</table>\n"))
    }
}

async fn rates(app: &App, queue: QueueName) -> Result<Rates, Problem> {
    let history = match app.queues.store().history(queue).await {
        Err(StoreError::NoSuchQueue(_)) => Vec::new(),
        history => history?,
    };
    let last = history.last().copied().unwrap_or_default();
    let (in_rate_history, out_rate_history) =
        history.iter().map(|it| (it.pushed, it.taken)).unzip();
    Ok(Rates { in_rate: last.pushed, out_rate: last.taken, in_rate_history, out_rate_history })
}
