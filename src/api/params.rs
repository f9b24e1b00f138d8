//! What may be said about a job, a take or a settlement, in a query or in JSON.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use http::{HeaderMap, HeaderValue};

use crate::base::trace;
use crate::base::units::{self, whole};
use crate::store::{
    Attributes, Content, DEFAULT_PRIORITY, Hold, JobState, Lease, Millis, Nack, NewJob, Place,
    QueueName, Start, Take, Trace, attribute_bytes,
};
use crate::web::json::Fields;
use crate::web::{MAX_CONTENT_TYPE, Params, Problem, parameters};

pub const MAX_ATTRIBUTES: usize = 64;
const MAX_ATTRIBUTE_BYTES: usize = 16 * 1024;
/// Attributes are measured before they are parsed. This is ample for any that are allowed.
const MAX_ATTRIBUTES_JSON: usize = 128 * 1024;
/// A longer reason is cut, since failing to nack would be worse than a short story.
const MAX_REASON: usize = 4096;

/// The fields that [`content`] reads.
pub const CONTENT: &[&str] = &["body", "body_base64", "content_type"];
/// The fields of a job that a single push has as headers.
pub const HEADERS: &[&str] = &["attributes", "traceparent", "tracestate"];

parameters! {
    pub struct JobParams {
        /// Lowest first; 512 by default
        priority: u32 = whole(0..=u32::MAX),
        /// Keep the job back for this duration
        delay: Duration = units::duration,
        /// Keep the job back until this time: Unix seconds, or RFC 3339
        at: Millis = units::time,
        /// Drop the job this long after the push
        ttl: Duration = units::positive_duration,
        /// What takers can filter by
        label: String,
        /// Groups take turns, and the jobs of one run in order
        group: String,
        /// While a job with this key is in the queue, add no other. On a call, another name for `id`
        unique: String,
        /// Deliveries before the job is dead; 0 is unlimited. The queue's setting by default
        max_attempts: u32 = whole(0..=u32::MAX),
        /// The longest that one attempt may last; 0 is unlimited. The queue's setting by default
        timeout: Duration = units::duration,
    }
}

impl JobParams {
    pub fn into_job(
        self,
        max_key: usize,
        queue: QueueName,
        content: Content,
        attributes: Attributes,
    ) -> Result<NewJob, Problem> {
        let start = match (self.delay, self.at) {
            (Some(_), Some(_)) => return Err(Problem::invalid("at", "give delay or at, not both")),
            (delay, at) => delay.map(Start::After).or(at.map(Start::At)),
        };
        if attributes.len() > MAX_ATTRIBUTES || attribute_bytes(&attributes) > MAX_ATTRIBUTE_BYTES {
            let limit = format!("at most {MAX_ATTRIBUTES}, of {MAX_ATTRIBUTE_BYTES} bytes in all");
            return Err(Problem::invalid("attributes", limit));
        } else if attributes.contains_key("") {
            return Err(Problem::invalid("attributes", "a name is empty"));
        }
        Ok(NewJob {
            content,
            priority: self.priority.unwrap_or(DEFAULT_PRIORITY),
            start,
            ttl: self.ttl,
            label: name(max_key, "label", self.label)?,
            unique: name(max_key, "unique", self.unique)?,
            group: name(max_key, "group", self.group)?,
            attributes,
            max_attempts: self.max_attempts,
            timeout: self.timeout,
            ..NewJob::new(queue, "")
        })
    }
}

/// The job that a JSON object describes.
pub fn job(max_key: usize, queue: QueueName, fields: &Fields<'_>) -> Result<NewJob, Problem> {
    let invalid = |cause| Problem::invalid("attributes", cause);
    let attributes = match fields.raw("attributes") {
        None => Attributes::new(),
        Some(raw) if raw.len() > MAX_ATTRIBUTES_JSON => return Err(invalid("too large")),
        Some(raw) => {
            serde_json::from_str(raw).map_err(|_| invalid("expected an object of strings"))?
        }
    };
    let job = JobParams::read(fields)?.into_job(max_key, queue, content(fields)?, attributes)?;
    let text = |name| fields.text(name).ok().flatten();
    Ok(NewJob { trace: trace(text("traceparent"), || text("tracestate")), ..job })
}

/// What is invalid is dropped: a job is worth more than its trace.
pub fn trace(parent: Option<String>, state: impl FnOnce() -> Option<String>) -> Option<Trace> {
    let parent = parent.filter(|parent| trace::is_parent(parent))?;
    let state = state().map(|state| state.trim().to_owned());
    Some(Trace { parent, state: state.filter(|state| trace::is_state(state)) })
}

/// The attributes in the headers whose names start with `prefix`.
pub fn attributes(headers: &HeaderMap, prefix: &str) -> Result<Attributes, Problem> {
    let mut attributes = Attributes::new();
    for (name, value) in headers {
        let Some(short) = name.as_str().strip_prefix(prefix) else { continue };
        let value = str::from_utf8(value.as_bytes());
        let value = value.map_err(|_| Problem::invalid(name, "not UTF-8"))?;
        if attributes.insert(short.to_owned(), value.to_owned()).is_some() {
            return Err(Problem::invalid(name, "sent twice"));
        }
    }
    Ok(attributes)
}

pub fn content(fields: &Fields<'_>) -> Result<Content, Problem> {
    let body = match (fields.string("body")?, fields.string("body_base64")?) {
        (Some(_), Some(_)) => {
            return Err(Problem::invalid("body", "give body or body_base64, not both"));
        }
        (_, Some(encoded)) => {
            BASE64.decode(&*encoded).map_err(|cause| Problem::invalid("body_base64", cause))?
        }
        (text, None) => text.unwrap_or_default().into_owned().into_bytes(),
    };
    let content_type = fields.text("content_type")?.filter(|kind| !kind.is_empty());
    let fits = |kind: &str| {
        kind.len() <= MAX_CONTENT_TYPE && HeaderValue::from_bytes(kind.as_bytes()).is_ok()
    };
    if !content_type.as_deref().is_none_or(fits) {
        return Err(Problem::invalid("content_type", "expected a media type"));
    }
    Ok(Content { content_type, body: body.into() })
}

parameters! {
    pub struct TakerParams {
        /// Take only jobs with this label
        label: String,
        /// The taker's name, for `/workers`
        worker: String,
    }
}

impl TakerParams {
    /// A take of one job.
    pub fn into_take(
        self,
        max_key: usize,
        queues: Vec<QueueName>,
        hold: Hold,
    ) -> Result<Take, Problem> {
        let label = name(max_key, "label", self.label)?;
        Ok(Take { label, worker: name(max_key, "worker", self.worker)?, ..Take::new(queues, hold) })
    }
}

parameters! {
    pub struct TakeParams {
        /// How long to wait for a job; 0 by default
        wait: Duration = units::duration,
        /// How long the job is the taker's; the queue's setting by default
        lease: Duration = units::positive_duration,
        /// `auto` removes the job as it is taken
        ack: () = |mode| (mode == "auto").then_some(()).ok_or("expected auto"),
    }
}

impl TakeParams {
    pub fn hold(&self) -> Result<Hold, Problem> {
        match (self.ack, self.lease) {
            (Some(()), Some(_)) => Err(Problem::invalid("lease", "a take with ack=auto has none")),
            (Some(()), None) => Ok(Hold::Remove),
            (None, lease) => Ok(Hold::Timed(lease)),
        }
    }
}

parameters! {
    pub struct NackParams {
        /// Keep the job back for this duration, or with `backoff` for the queue's growing one
        delay: Option<Duration> = |text| (text != "backoff").then(|| units::duration(text)).transpose(),
        /// Make the job dead now
        r#final: bool = units::switch,
        /// With 0, this delivery is no attempt
        count: bool = units::switch,
        /// `back` (the default) or `front`
        to: Place = place,
    }
}

impl NackParams {
    pub fn into_nack(self, reason: &[u8]) -> Result<Nack, Problem> {
        let (is_final, counts) = (self.r#final == Some(true), self.count != Some(false));
        if is_final && !counts {
            return Err(Problem::invalid("final", "a final failure counts as an attempt"));
        }
        let reason = String::from_utf8_lossy(reason.get(..MAX_REASON).unwrap_or(reason));
        Ok(Nack {
            delay: self.delay.flatten().unwrap_or_default(),
            backoff: self.delay == Some(None),
            is_final,
            counts,
            reason: Some(reason.into_owned()).filter(|text| !text.is_empty()),
            ..Nack::to(self.to.unwrap_or(Place::Back))
        })
    }
}

/// Checks a label, a unique key, or the name of a worker or a call. An empty one is absent.
pub fn name(max: usize, what: &str, value: Option<String>) -> Result<Option<String>, Problem> {
    match value {
        Some(value) if value.len() > max => {
            Err(Problem::invalid(what, format!("longer than {max} bytes (ESUB_MAX_KEY)")))
        }
        Some(value) if value.contains(char::is_control) => {
            Err(Problem::invalid(what, "it has a control character"))
        }
        _ => Ok(value.filter(|value| !value.is_empty())),
    }
}

pub fn lease(text: &str) -> Result<Lease, Problem> {
    const EXPECTED: &str = "Invalid lease: expected the Esub-Lease of a take";
    text.parse().map_err(|()| Problem::bad_request("invalid_lease", EXPECTED))
}

fn place(text: &str) -> Result<Place, &'static str> {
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

pub fn state_name(state: JobState) -> &'static str {
    match state {
        JobState::Ready => "ready",
        JobState::Delayed => "delayed",
        JobState::Leased => "leased",
        JobState::Dead => "dead",
    }
}

pub fn queue(name: &str) -> Result<QueueName, Problem> {
    QueueName::new(name).map_err(bad_queue)
}

pub fn bad_queue(cause: impl std::fmt::Display) -> Problem {
    Problem::bad_request("invalid_queue", format!("Invalid queue: {cause}"))
}
