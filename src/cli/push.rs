//! `esubd push`, and the description of a job that it shares with `call`.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use http::{HeaderName, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::client::{Request, given, seconds, segment, with_compact_body};
use super::console::{Body, print};
use super::failure::{Exit, Failure};
use super::lines::Lines;
use super::session::Session;
use crate::base::units;
use crate::jobs::headers::ATTRIBUTE_PREFIX;

const MAX_BATCH: usize = 1000;

#[derive(Debug, Args)]
pub struct NewJob {
    /// The queue; first use creates it
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    pub queue: String,
    #[command(flatten)]
    pub body: Body,
    /// Lowest first [default: 512]
    #[arg(long, value_name = "N")]
    priority: Option<u32>,
    /// Keep the job back this long
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    delay: Option<Duration>,
    /// Keep it back until this time: Unix seconds, or as in 2027-01-01T09:00:00+01:00
    #[arg(long, value_name = "TIME", conflicts_with = "delay", value_parser = NonEmptyStringValueParser::new())]
    at: Option<String>,
    /// Deliveries before a failing job is dead; 0 is no limit [default: the queue's]
    #[arg(long, value_name = "N")]
    max_attempts: Option<u32>,
    /// The longest that one attempt may last [default: the queue's]
    #[arg(long, value_name = "DURATION", value_parser = units::positive_duration)]
    timeout: Option<Duration>,
    /// Drop the job this long after the push
    #[arg(long, value_name = "DURATION", value_parser = units::positive_duration)]
    ttl: Option<Duration>,
    /// What workers can filter by
    #[arg(long)]
    label: Option<String>,
    /// Jobs of one group run in order, and groups take turns
    #[arg(long, value_name = "KEY", value_parser = NonEmptyStringValueParser::new())]
    group: Option<String>,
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
    fn parameters(&self) -> Value {
        given(json!({
            "priority": self.priority,
            "delay": seconds(self.delay),
            "at": self.at,
            "max_attempts": self.max_attempts,
            "timeout": seconds(self.timeout),
            "ttl": seconds(self.ttl),
            "label": self.label,
            "group": self.group,
        }))
    }

    pub async fn request(&self, path: String) -> Result<Request, Failure> {
        let request = Request::post(path, self.body.read().await?)
            .content_type(self.body.content_type.as_deref())
            .params(&self.parameters());
        let attributes = self.attributes.iter().cloned();
        Ok(attributes.fold(request, |request, (name, value)| request.header(name, value)))
    }

    /// The same, as the fields of a job in a batch.
    pub fn fields(&self) -> Value {
        let attributes = self.attributes.iter();
        let attributes: BTreeMap<_, _> = attributes
            .filter_map(|(name, value)| {
                Some((name.as_str().strip_prefix(ATTRIBUTE_PREFIX)?, value))
            })
            .collect();
        let mut fields = self.parameters();
        fields["content_type"] = json!(self.body.content_type);
        fields["attributes"] = json!(attributes);
        fields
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
                    lines.iter().map(|line| with_compact_body(fields.clone(), line)).collect();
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
