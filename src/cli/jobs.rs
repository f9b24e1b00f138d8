//! `esubd jobs`, `job`, `cancel` and `retry`.

use std::num::NonZeroUsize;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use serde_json::Value;

use super::call;
use super::client::{JsonBody, Request, segment};
use super::console::print_body;
use super::failure::Failure;
use super::queues::{Named, STATES};
use super::session::{KeyToken, Session};
use super::view::{self, Pages};
use crate::base::units;

/// Of a body or a reason, in a row.
const PREVIEW: usize = 60;
const FIELDS: &[&str] = &[
    "id",
    "queue",
    "state",
    "ahead",
    "call_id",
    "attempts",
    "max_attempts",
    "timeout",
    "priority",
    "label",
    "group",
    "unique",
    "worker",
    "created",
    "due",
    "expires",
    "failed",
    "attributes",
    "content_type",
    "size",
    "reason",
    "body",
    "body_base64",
];

#[derive(Debug, Args)]
pub struct Jobs {
    #[command(flatten)]
    queue: Named,
    /// Which jobs
    #[arg(long, default_value = "ready", value_parser = STATES)]
    state: String,
    /// List no more than this many [default: all]
    #[arg(short = 'n', long, value_name = "N", value_parser = units::count)]
    limit: Option<NonZeroUsize>,
}

impl Jobs {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let request = Request::get(self.queue.path("/jobs")).param("state", Some(&self.state));
        let request = request.param("preview", (!session.console.json).then_some(PREVIEW));
        let pages = Pages { request, list: "jobs", limit: self.limit };
        let row = |job: &Value| {
            let cells = [
                view::text(&job["id"]),
                view::text(&job["attempts"]),
                view::since(&job["created"]),
            ];
            let size = job["size"].as_u64().unwrap_or_default();
            let mut gist = match job["body"].as_str() {
                Some(body) if (body.len() as u64) < size => format!("{body}…"),
                Some(body) => body.trim_end().to_owned(),
                None => format!("({size} bytes)"),
            };
            // A reason ends with its cause.
            if let Some(cause) = job["reason"].as_str().and_then(|it| it.trim_end().lines().last())
            {
                gist += &format!("  [{cause:.PREVIEW$}]");
            }
            view::row(cells, &gist)
        };
        pages
            .print(session, &view::row(["ID", "ATTEMPTS", "AGE"], "BODY  [LAST FAILURE]"), row)
            .await
    }
}

#[derive(Debug, Args)]
pub struct OneJob {
    #[command(flatten)]
    queue: Named,
    /// The id that `push` or `jobs` printed
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    id: String,
}

impl OneJob {
    fn path(&self, action: &str) -> String {
        self.queue.path(&format!("/jobs/{}{action}", segment(&self.id)))
    }

    pub async fn retry(self, session: &Session) -> Result<(), Failure> {
        session.act(Request::post(self.path("/retry"), "")).await
    }
}

#[derive(Debug, Args)]
pub struct Show {
    #[command(flatten)]
    job: OneJob,
    /// Print only the body's exact bytes
    #[arg(long, conflicts_with = "json")]
    body: bool,
}

impl Show {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let response = session.client.send(&Request::get(self.job.path(""))).await?;
        if self.body {
            return print_body(response.json::<JsonBody>()?.into_bytes()?).await;
        }
        view::record(session, &response.json()?, FIELDS).await
    }
}

#[derive(Debug, Args)]
pub struct Cancel {
    #[command(flatten)]
    job: OneJob,
    /// ID is a call's, which needs no admin token
    #[arg(long)]
    call: bool,
    #[command(flatten)]
    token: KeyToken,
}

impl Cancel {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let Self { job, call, token } = self;
        if call {
            let path = call::path(&job.queue.name, &job.id);
            return session.act(Request::delete(path).token(token.bytes())).await;
        }
        session.act(Request::delete(job.path(""))).await.map_err(|mut failure| {
            if job.id.parse::<u64>().is_err() {
                failure.message += " (for a call's id, add --call)";
            }
            failure
        })
    }
}
