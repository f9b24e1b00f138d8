//! `esubd queues` and `workers`, and the commands that act on a whole queue.

use std::time::Duration;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use serde_json::{Value, json};

use super::client::{Request, given, seconds, segment};
use super::console::{print, print_line};
use super::failure::Failure;
use super::session::Session;
use super::view::{self, Pages};
use crate::base::units;

pub const STATES: [&str; 4] = ["ready", "delayed", "leased", "dead"];
const COUNTS: [&str; 5] = ["ready", "delayed", "leased", "dead", "waiting"];
const SETTINGS: &[&str] = &[
    "lease",
    "timeout",
    "delay",
    "retention",
    "max_attempts",
    "backoff",
    "max_backoff",
    "max_jobs",
    "concurrency",
    "group_concurrency",
    "rate",
];

#[derive(Debug, Args)]
pub struct Queues {
    /// Show only this queue
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    queue: Option<String>,
}

impl Queues {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let titles = COUNTS.iter().chain(&["oldest", "state"]).map(|title| title.to_uppercase());
        let titles = view::row(titles, "QUEUE");
        let Some(name) = self.queue else {
            let pages =
                Pages { request: Request::get("/queues".to_owned()), list: "queues", limit: None };
            return pages.print(session, &titles, row).await;
        };
        let queue: Value =
            session.client.send(&Request::get(Named { name }.path(""))).await?.json()?;
        match session.console.json {
            true => print_line(queue).await,
            false => print((titles + &row(&queue)).into()).await,
        }
    }
}

fn row(queue: &Value) -> String {
    let mut cells: Vec<_> = COUNTS.iter().map(|count| view::text(&queue[count])).collect();
    let has_ready = queue["ready"] != 0;
    cells.push(queue["oldest_age"].as_f64().filter(|_| has_ready).map_or("-".into(), view::age));
    let state = match queue["held_back"].as_str() {
        _ if queue["paused"] == true => "paused",
        Some("concurrency") => "at limit",
        Some("rate") => "at rate",
        Some(_) => "in order",
        None => "active",
    };
    cells.push(state.to_owned());
    view::row(cells, &view::text(&queue["name"]))
}

#[derive(Debug, Args)]
pub struct Workers {}

impl Workers {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let row = |it: &Value| {
            let cells = [
                view::text(&it["processed"]),
                view::text(&it["failed"]),
                view::since(&it["last_seen"]),
            ];
            let queues: Vec<_> =
                it["queues"].as_array().into_iter().flatten().map(view::text).collect();
            view::row(cells, &format!("{}  [{}]", view::text(&it["name"]), queues.join(",")))
        };
        let pages =
            Pages { request: Request::get("/workers".to_owned()), list: "workers", limit: None };
        pages.print(session, &view::row(["DONE", "FAILED", "SEEN"], "WORKER  [QUEUES]"), row).await
    }
}

#[derive(Debug, Args)]
pub struct Named {
    /// The queue
    #[arg(value_name = "QUEUE", value_parser = NonEmptyStringValueParser::new())]
    pub name: String,
}

impl Named {
    pub fn path(&self, rest: &str) -> String {
        format!("/queues/{}{rest}", segment(&self.name))
    }

    /// For requests that create the queue, where a mistyped name would otherwise look like success.
    async fn warn_if_new(&self, session: &Session) {
        let found = session.client.send(&Request::get(self.path(""))).await;
        if found.is_err_and(|error| error.code() == Some("unknown_queue")) {
            session.console.warn(format!("there was no queue {:?}; creating it", self.name));
        }
    }

    pub async fn pause(self, session: &Session) -> Result<(), Failure> {
        self.warn_if_new(session).await;
        session.act(Request::post(self.path("/pause"), "").repeatable(true)).await
    }

    pub async fn resume(self, session: &Session) -> Result<(), Failure> {
        session.act(Request::get(self.path(""))).await?;
        session.act(Request::post(self.path("/resume"), "").repeatable(true)).await
    }

    pub async fn redrive(self, session: &Session) -> Result<(), Failure> {
        session.act(Request::post(self.path("/redrive"), "").patient()).await
    }

    pub async fn delete(self, session: &Session) -> Result<(), Failure> {
        session.act(Request::delete(self.path("")).patient()).await
    }
}

#[derive(Debug, Args)]
pub struct Purge {
    #[command(flatten)]
    queue: Named,
    /// Remove the jobs in this state
    #[arg(long, value_parser = STATES, required_unless_present = "all")]
    state: Option<String>,
    /// Remove them all
    #[arg(long, conflicts_with = "state")]
    all: bool,
}

impl Purge {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let request = Request::post(self.queue.path("/purge"), "").param("state", self.state);
        session.act(request.patient()).await
    }
}

#[derive(Debug, Args)]
pub struct Configure {
    #[command(flatten)]
    queue: Named,
    /// The lease of takes that name none
    #[arg(long, value_name = "DURATION", value_parser = units::positive_duration)]
    lease: Option<Duration>,
    /// The longest that one attempt may last; 0 is no limit
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    timeout: Option<Duration>,
    /// The delay of pushes that name none
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    delay: Option<Duration>,
    /// Drop jobs this long after their push; 0 is never
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    retention: Option<Duration>,
    /// Deliveries before a failing job is dead; 0 is no limit
    #[arg(long, value_name = "N")]
    max_attempts: Option<u32>,
    /// The pause after a job's first failure, which then doubles
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    backoff: Option<Duration>,
    /// The longest such pause
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    max_backoff: Option<Duration>,
    /// The most jobs that may be ready, delayed or leased; 0 is no limit
    #[arg(long, value_name = "N")]
    max_jobs: Option<u64>,
    /// The most jobs that may be leased, in the whole fleet; 0 is no limit
    #[arg(long, value_name = "N")]
    concurrency: Option<u32>,
    /// The same for each group
    #[arg(long, value_name = "N")]
    group_concurrency: Option<u32>,
    /// The most deliveries, as in 10/1s or 600/1m; 0 is no limit
    #[arg(long, value_name = "JOBS/DURATION", value_parser = rate)]
    rate: Option<Value>,
}

fn rate(text: &str) -> Result<Value, String> {
    if text == "0" {
        return Ok(Value::Null);
    }
    let (jobs, per) = text.split_once('/').ok_or("expected JOBS/DURATION, as in 10/1s, or 0")?;
    let per = units::positive_duration(per)?.as_secs_f64();
    Ok(json!({ "jobs": units::count(jobs)?, "per": per }))
}

impl Configure {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let mut change = given(json!({
            "lease": seconds(self.lease),
            "timeout": seconds(self.timeout),
            "delay": seconds(self.delay),
            "retention": seconds(self.retention),
            "max_attempts": self.max_attempts,
            "backoff": seconds(self.backoff),
            "max_backoff": seconds(self.max_backoff),
            "max_jobs": self.max_jobs,
            "concurrency": self.concurrency,
            "group_concurrency": self.group_concurrency,
        }));
        if let Some(rate) = self.rate {
            change["rate"] = rate;
        }
        let request = if change == json!({}) {
            Request::get(self.queue.path(""))
        } else {
            self.queue.warn_if_new(session).await;
            Request::put(self.queue.path(""), change.to_string())
        };
        let queue: Value = session.client.send(&request).await?.json()?;
        view::record(session, &queue["settings"], SETTINGS).await
    }
}
