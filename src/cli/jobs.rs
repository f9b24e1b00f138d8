//! `esubd push` and `esubd call`.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use http::{HeaderName, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::Instant;
use uuid::Uuid;

use super::console::{Body, print, with_body};
use super::failure::{Exit, Failure};
use super::lines::Lines;
use super::session::{KeyToken, Session, time_until};
use crate::base::units;
use crate::cli::client::{Request, segment};

/// Below the usual limits of proxies, and short enough to notice a frozen server.
const LONGEST_POLL: Duration = Duration::from_secs(50);
const MAX_BATCH: usize = 1000;
const ATTRIBUTE_PREFIX: &str = "esub-attr-";

#[derive(Debug, Args)]
struct NewJob {
    /// The queue; first use creates it
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    queue: String,
    #[command(flatten)]
    body: Body,
    /// Lowest first [default: 512]
    #[arg(long, value_name = "N")]
    priority: Option<u32>,
    /// Keep the job back this long
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    delay: Option<Duration>,
    /// Drop the job this long after the push
    #[arg(long, value_name = "DURATION", value_parser = units::positive_duration)]
    ttl: Option<Duration>,
    /// What workers can filter by
    #[arg(long)]
    label: Option<String>,
    /// An attribute; repeat it for more
    #[arg(long = "attr", value_name = "NAME=VALUE", value_parser = attribute)]
    attributes: Vec<(HeaderName, String)>,
}

fn attribute(text: &str) -> Result<(HeaderName, String), &'static str> {
    const EXPECTED: &str = "expected NAME=VALUE, with letters, digits, - and _ in the name";
    let (name, value) =
        text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or(EXPECTED)?;
    Ok((format!("{ATTRIBUTE_PREFIX}{name}").parse().map_err(|_| EXPECTED)?, value.to_owned()))
}

impl NewJob {
    async fn request(&self, path: String) -> Result<Request, Failure> {
        let request = Request::post(path, self.body.read().await?)
            .content_type(self.body.content_type.as_deref())
            .param("priority", self.priority)
            .duration("delay", self.delay)
            .duration("ttl", self.ttl)
            .param("label", self.label.as_ref());
        let attributes = self.attributes.iter().cloned();
        Ok(attributes.fold(request, |request, (name, value)| request.header(name, value)))
    }

    /// The same, as the fields of a job in a batch.
    fn fields(&self) -> Value {
        let attributes = self.attributes.iter();
        let attributes: BTreeMap<_, _> = attributes
            .filter_map(|(name, value)| {
                Some((name.as_str().strip_prefix(ATTRIBUTE_PREFIX)?, value))
            })
            .collect();
        json!({
            "content_type": self.body.content_type,
            "priority": self.priority,
            "delay": self.delay.map(|delay| delay.as_secs_f64()),
            "ttl": self.ttl.map(|ttl| ttl.as_secs_f64()),
            "label": self.label,
            "attributes": attributes,
        })
    }
}

#[derive(Debug, Args)]
pub struct Push {
    #[command(flatten)]
    job: NewJob,
    /// Add nothing while a job with this key is in the queue
    #[arg(long, value_name = "KEY", value_parser = NonEmptyStringValueParser::new())]
    unique: Option<String>,
    /// Push a job for each line of standard input that is not blank
    #[arg(long, conflicts_with_all = ["data", "unique"])]
    lines: bool,
    /// Drop the spaces and tabs around each line
    #[arg(long, requires = "lines")]
    trim: bool,
}

#[derive(Deserialize, Serialize)]
struct Pushed {
    id: String,
    #[serde(default)]
    created: bool,
}

impl Push {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        if self.lines {
            return self.push_lines(session).await;
        }
        let path = format!("/queues/{}/jobs", segment(&self.job.queue));
        let request = self.job.request(path).await?.param("unique", self.unique.as_ref());
        let response = session.client.send(&request.repeatable(self.unique.is_some())).await?;
        let created = response.status == StatusCode::CREATED;
        print(listing(session, &[Pushed { created, ..response.json()? }])).await
    }

    /// A batch is whatever has arrived, so a file goes quickly and a trickle is not held up.
    async fn push_lines(&self, session: &Session) -> Result<(), Failure> {
        #[derive(Deserialize)]
        struct Batch {
            jobs: Vec<Pushed>,
        }
        let path = format!("/queues/{}/batch/push", segment(&self.job.queue));
        let (fields, mut input) = (self.job.fields(), Lines::new(tokio::io::stdin(), self.trim));
        while let Some(arrived) = input.next().await? {
            arrived.doubts.iter().for_each(|doubt| session.console.warn(doubt));
            for lines in arrived.lines.chunks(MAX_BATCH) {
                let jobs: Vec<_> =
                    lines.iter().map(|line| with_body(fields.clone(), line)).collect();
                let batch = json!({ "jobs": jobs }).to_string();
                let response = session.client.send(&Request::post(path.clone(), batch)).await?;
                match print(listing(session, &response.json::<Batch>()?.jobs)).await {
                    // Stopping here would report success with jobs left out.
                    Err(Failure { exit: Exit::Success, .. }) => {}
                    printed => printed?,
                }
            }
        }
        Ok(())
    }
}

fn listing(session: &Session, jobs: &[Pushed]) -> Bytes {
    let line = |job: &Pushed| match session.console.json {
        true => format!("{}\n", json!(job)),
        false => format!("{}\n", job.id),
    };
    jobs.iter().map(line).collect::<String>().into()
}

#[derive(Debug, Args)]
pub struct Call {
    #[command(flatten)]
    job: NewJob,
    /// How long to wait for the reply
    #[arg(short, long, value_name = "DURATION", default_value = "30", value_parser = units::duration)]
    wait: Duration,
    /// The same id again joins the call, or prints its stored reply [default: random]
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    id: Option<String>,
    #[command(flatten)]
    token: KeyToken,
}

impl Call {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        // Chosen here, so that every repeat is the same call whatever the server has heard.
        let id = self.id.unwrap_or_else(|| Uuid::new_v4().simple().to_string());
        let request = self.job.request(format!("/call/{}", segment(&self.job.queue))).await?;
        let request = request.param("id", Some(&id)).token(self.token.bytes());
        let deadline = Instant::now() + self.wait;
        let poll = || request.clone().wait(Some(time_until(deadline).min(LONGEST_POLL)));
        loop {
            let error = match session.insist(Some(deadline), poll).await {
                Ok(response) => return session.console.reply(response, json!({ "id": id })).await,
                Err(error) => error,
            };
            let (exit, message) = match error.code() {
                Some("call_pending") if Instant::now() < deadline => continue,
                Some("call_pending") => {
                    (Exit::TimedOut, format!("no reply yet; the job goes on as --id {id}"))
                }
                Some("call_failed") => (Exit::CallFailed, format!("the call failed: {error}")),
                _ if error.is_transient() => {
                    (Exit::Unavailable, format!("{error}; the job may go on as --id {id}"))
                }
                _ => return Err(error.into()),
            };
            return Err(Failure::new(exit, message));
        }
    }
}
