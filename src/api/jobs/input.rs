//! Reading a request: queue names, parameters, the body, and the job or take that they describe.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use http::request::Parts;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use tokio::time::Instant;

use crate::app::App;
use crate::base::units;
use crate::jobs::headers::ATTRIBUTE_PREFIX;
use crate::store::{
    Attributes, BadQueueName, Content, DEFAULT_PRIORITY, Hold, JobState, Lease, Millis, NewJob,
    Place, QueueName, Start, Take,
};
use crate::web::{Problem, Query, body};

/// The most jobs in one batch, page or prefetch.
pub const MAX_JOBS: usize = 1000;
pub const MAX_ATTRIBUTES: usize = 64;
const MAX_ATTRIBUTE_BYTES: usize = 16 * 1024;
const MAX_QUEUES_PER_TAKE: usize = 100;
/// A longer reason is cut, since failing to nack would be worse than a short story.
const MAX_REASON: usize = 4096;

/// A request that has been read to its end, so that a hang-up during a wait is noticed.
pub struct Input {
    pub head: Parts,
    pub body: Bytes,
}

impl Input {
    /// Refuses a query parameter that is not in `known`.
    pub async fn read(app: &App, request: Request<Body>, known: &[&str]) -> Result<Self, Problem> {
        let (head, body) = request.into_parts();
        let payload = body::read(body, &app.config.limits, &app.budget).await?;
        Query::of(&head.uri).allow_only(known)?;
        Ok(Self { head, body: payload.into_whole(&app.budget)? })
    }

    pub fn query(&self) -> Query<'_> {
        Query::of(&self.head.uri)
    }

    pub fn segment(&self, index: usize) -> &str {
        self.head.uri.path().split('/').nth(index).unwrap_or_default()
    }

    pub fn queue(&self) -> Result<QueueName, Problem> {
        let name = percent_decode_str(self.segment(2)).decode_utf8().map_err(|_| BadQueueName);
        name.and_then(|name| QueueName::new(&name)).map_err(bad_queue)
    }

    pub fn queues(&self) -> Result<Vec<QueueName>, Problem> {
        queues(self.head.uri.path())
    }

    pub fn lease(&self) -> Result<Lease, Problem> {
        lease(self.segment(4))
    }

    pub fn content(&self) -> Result<Content, Problem> {
        let kind = body::content_type(&self.head.headers)?;
        let content_type = kind.map(|kind| String::from_utf8(kind.into())).transpose();
        let invalid = |_| Problem::bad_request("invalid_content_type", "Content-Type is not UTF-8");
        Ok(Content { content_type: content_type.map_err(invalid)?, body: self.body.clone() })
    }

    /// The body as JSON, whatever its content type. An empty one is `{}`.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Problem> {
        super::json::parse(if self.body.trim_ascii().is_empty() { b"{}" } else { &self.body })
    }

    /// The job that a push or a call describes.
    pub fn job(&self, app: &App) -> Result<NewJob, Problem> {
        let query = self.query();
        let fields = JobFields {
            priority: query.parse("priority", whole(0..=u32::MAX))?,
            delay: query.parse("delay", units::duration)?,
            at: query.parse("at", unix_time)?,
            ttl: query.parse("ttl", units::positive_duration)?,
            label: query.parse("label", text)?,
            unique: query.parse("unique", text)?,
            attributes: self.attributes()?,
        };
        fields.into_job(app, self.queue()?, self.content()?)
    }

    fn attributes(&self) -> Result<Attributes, Problem> {
        let mut attributes = Attributes::new();
        for (name, value) in &self.head.headers {
            let Some(short) = name.as_str().strip_prefix(ATTRIBUTE_PREFIX) else { continue };
            let value = str::from_utf8(value.as_bytes()).map_err(|_| invalid(name, "not UTF-8"))?;
            if attributes.insert(short.to_owned(), value.to_owned()).is_some() {
                return Err(invalid(name, "sent twice"));
            }
        }
        Ok(attributes)
    }
}

/// The list of queues in the second segment of `path`.
pub fn queues(path: &str) -> Result<Vec<QueueName>, Problem> {
    let list = percent_decode_str(path.split('/').nth(2).unwrap_or_default()).decode_utf8();
    let list = list.map_err(|_| bad_queue(BadQueueName))?;
    if list.split(',').count() > MAX_QUEUES_PER_TAKE {
        return Err(bad_queue(format!("expected at most {MAX_QUEUES_PER_TAKE} names")));
    }
    list.split(',').map(|name| QueueName::new(name).map_err(bad_queue)).collect()
}

fn bad_queue(cause: impl Display) -> Problem {
    Problem::bad_request("invalid_queue", format!("Invalid queue: {cause}"))
}

pub fn invalid(name: impl Display, cause: impl Display) -> Problem {
    Problem::bad_request("invalid_parameter", format!("Invalid {name}: {cause}"))
}

/// What may be said about a new job, in a query or in JSON.
pub struct JobFields {
    pub priority: Option<u32>,
    pub delay: Option<Duration>,
    pub at: Option<Millis>,
    pub ttl: Option<Duration>,
    pub label: Option<String>,
    pub unique: Option<String>,
    pub attributes: Attributes,
}

impl JobFields {
    pub fn into_job(
        self,
        app: &App,
        queue: QueueName,
        content: Content,
    ) -> Result<NewJob, Problem> {
        let start = match (self.delay, self.at) {
            (Some(_), Some(_)) => return Err(invalid("at", "give delay or at, not both")),
            (delay, at) => delay.map(Start::After).or(at.map(Start::At)),
        };
        check_attributes(&self.attributes)?;
        Ok(NewJob {
            content,
            priority: self.priority.unwrap_or(DEFAULT_PRIORITY),
            start,
            ttl: self.ttl,
            label: name(app, "label", self.label)?,
            unique: name(app, "unique", self.unique)?,
            attributes: self.attributes,
            ..NewJob::new(queue, Bytes::new())
        })
    }
}

fn check_attributes(attributes: &Attributes) -> Result<(), Problem> {
    let size: usize = attributes.iter().map(|(name, value)| name.len() + value.len()).sum();
    if attributes.len() > MAX_ATTRIBUTES || size > MAX_ATTRIBUTE_BYTES {
        let limit = format!("at most {MAX_ATTRIBUTES}, of {MAX_ATTRIBUTE_BYTES} bytes in all");
        return Err(invalid("attributes", limit));
    }
    if attributes.contains_key("") {
        return Err(invalid("attributes", "a name is empty"));
    }
    Ok(())
}

/// Checks a label, a unique key, or the name of a worker or a call. An empty one is absent.
pub fn name(app: &App, what: &str, value: Option<String>) -> Result<Option<String>, Problem> {
    let max = app.config.limits.max_key;
    match value {
        Some(value) if value.len() > max => {
            Err(invalid(what, format!("longer than {max} bytes (ESUB_MAX_KEY)")))
        }
        Some(value) if value.contains(char::is_control) => {
            Err(invalid(what, "it has a control character"))
        }
        _ => Ok(value.filter(|value| !value.is_empty())),
    }
}

/// A take of one job by the parameters `label` and `worker`.
pub fn take(
    app: &App,
    query: Query<'_>,
    queues: Vec<QueueName>,
    hold: Hold,
) -> Result<Take, Problem> {
    let label = name(app, "label", query.parse("label", text)?)?;
    let worker = name(app, "worker", query.parse("worker", text)?)?;
    Ok(Take { label, worker, ..Take::new(queues, hold) })
}

/// The hold that the parameters `lease` and `ack` ask for.
pub fn hold(query: Query<'_>) -> Result<Hold, Problem> {
    let auto = query.parse("ack", |mode| (mode == "auto").then_some(()).ok_or("expected auto"))?;
    match (auto, query.parse("lease", units::positive_duration)?) {
        (Some(()), Some(_)) => Err(invalid("lease", "a take with ack=auto has none")),
        (Some(()), None) => Ok(Hold::Remove),
        (None, lease) => Ok(Hold::Timed(lease)),
    }
}

/// When the parameter `wait` runs out, if it is given.
pub fn deadline(query: Query<'_>) -> Result<Option<Instant>, Problem> {
    let wait = query.parse("wait", units::duration)?.filter(|wait| !wait.is_zero());
    Ok(wait.map(|wait| Instant::now() + wait))
}

pub fn lease(text: &str) -> Result<Lease, Problem> {
    const EXPECTED: &str = "Invalid lease: expected the Esub-Lease of a take";
    text.parse().map_err(|()| Problem::bad_request("invalid_lease", EXPECTED))
}

pub fn reason(bytes: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(bytes.get(..MAX_REASON).unwrap_or(bytes));
    Some(text.into_owned()).filter(|text| !text.is_empty())
}

pub fn text(text: &str) -> Result<String, &'static str> {
    Ok(text.to_owned())
}

pub fn whole<T>(range: RangeInclusive<T>) -> impl FnOnce(&str) -> Result<T, String>
where
    T: FromStr + PartialOrd + Display,
{
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            format!("expected a whole number from {} to {}", range.start(), range.end())
        })
    }
}

/// The bound refuses a time in milliseconds, which would otherwise wait for millennia.
pub fn unix_time(text: &str) -> Result<Millis, &'static str> {
    let seconds = text.parse::<f64>().ok().filter(|seconds| (0.0..1e11).contains(seconds));
    seconds.map(|seconds| (seconds * 1e3).round() as Millis).ok_or("expected Unix time in seconds")
}

pub fn place(text: &str) -> Result<Place, &'static str> {
    match text {
        "front" => Ok(Place::Front),
        "back" => Ok(Place::Back),
        _ => Err("expected front or back"),
    }
}

pub fn state(text: &str) -> Result<JobState, &'static str> {
    match text {
        "ready" => Ok(JobState::Ready),
        "delayed" => Ok(JobState::Delayed),
        "leased" => Ok(JobState::Leased),
        "dead" => Ok(JobState::Dead),
        _ => Err("expected ready, delayed, leased or dead"),
    }
}
