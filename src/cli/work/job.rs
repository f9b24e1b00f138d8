//! A job that this worker holds, from a take or from the socket.

use std::borrow::Cow;
use std::collections::BTreeMap;

use bytes::Bytes;
use http::{HeaderName, StatusCode};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::cli::client::{Error, JsonBody, Request, Response, segment};
use crate::jobs::headers::ATTRIBUTE_PREFIX;

#[derive(Deserialize)]
pub struct Job {
    pub id: String,
    pub queue: String,
    pub lease: String,
    pub attempts: u32,
    #[serde(skip)]
    pub body: Bytes,
    #[serde(skip)]
    pub is_call: bool,
    /// A live call, which lasts only as long as the socket that brought it.
    #[serde(default, rename = "live")]
    pub is_live: bool,
    label: Option<String>,
    group: Option<String>,
    traceparent: Option<String>,
    tracestate: Option<String>,
    content_type: Option<String>,
    #[serde(default)]
    attributes: BTreeMap<String, String>,
}

/// A job on the socket.
#[derive(Deserialize)]
pub struct Sent {
    #[serde(flatten)]
    job: Job,
    #[serde(flatten)]
    body: JsonBody,
    reply_to: Option<String>,
}

impl Job {
    /// The job in the response to a take, if there was one.
    pub fn taken(taken: Response) -> Result<Option<Self>, Error> {
        if taken.status == StatusCode::NO_CONTENT {
            return Ok(None);
        }
        let header =
            |name| taken.header(name).ok_or_else(|| Error::Unexpected(format!("no {name} header")));
        let attributes = taken.headers.iter().filter_map(|(name, value)| {
            let name = name.as_str().strip_prefix(ATTRIBUTE_PREFIX)?;
            Some((name.to_owned(), String::from_utf8_lossy(value.as_bytes()).into()))
        });
        Ok(Some(Self {
            id: header("esub-id")?.to_owned(),
            queue: percent_decode_str(header("esub-queue")?).decode_utf8_lossy().into_owned(),
            lease: header("esub-lease")?.to_owned(),
            attempts: header("esub-attempts")?.parse().unwrap_or_default(),
            body: taken.body.clone(),
            is_call: taken.headers.contains_key("esub-reply-to"),
            is_live: false,
            label: taken.header("esub-label").map(str::to_owned),
            group: taken.header("esub-group").map(str::to_owned),
            traceparent: taken.header("traceparent").map(str::to_owned),
            tracestate: taken.header("tracestate").map(str::to_owned),
            content_type: taken.header("content-type").map(str::to_owned),
            attributes: attributes.collect(),
        }))
    }

    pub fn sent(Sent { job, body, reply_to }: Sent) -> Result<Self, Error> {
        // As in a take's headers, so that a command sees the same either way.
        let as_header = |name: String| match HeaderName::try_from(&name) {
            Ok(_) => name,
            Err(_) => segment(&name).to_string(),
        };
        let attributes = job.attributes.into_iter().map(|(name, value)| (as_header(name), value));
        let is_call = job.is_live || reply_to.is_some();
        Ok(Self { body: body.into_bytes()?, is_call, attributes: attributes.collect(), ..job })
    }

    /// An ack, a nack or an extension.
    pub fn request(&self, action: &str, body: impl Into<Bytes>) -> Request {
        let (queue, lease) = (segment(&self.queue), segment(&self.lease));
        Request::post(format!("/queues/{queue}/leases/{lease}/{action}"), body)
    }

    /// What the command is told. A job chooses no name without our prefix, so it cannot set `PATH`.
    pub fn variables(&self) -> impl Iterator<Item = (String, String)> {
        let own = [
            ("ID", Cow::from(&self.id)),
            ("QUEUE", Cow::from(&self.queue)),
            ("ATTEMPTS", self.attempts.to_string().into()),
            ("LABEL", self.label.as_deref().unwrap_or_default().into()),
            ("GROUP", self.group.as_deref().unwrap_or_default().into()),
            (
                "CONTENT_TYPE",
                self.content_type.as_deref().unwrap_or("application/octet-stream").into(),
            ),
        ];
        let own = own.map(|(name, value)| (format!("ESUB_JOB_{name}"), variable(&value)));
        let attributes = self.attributes.iter().map(|(name, value)| {
            let name = name.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            (format!("ESUB_JOB_ATTR_{name}"), variable(value))
        });
        // Where OpenTelemetry looks for a parent process's span.
        let trace = [("TRACEPARENT", &self.traceparent), ("TRACESTATE", &self.tracestate)];
        let trace = trace.map(|(name, it)| Some((name.to_owned(), variable(it.as_deref()?))));
        own.into_iter().chain(attributes).chain(trace.into_iter().flatten())
    }
}

/// Control characters are encoded as in a header. With a NUL, no command could be started.
fn variable(text: &str) -> String {
    if text.contains(char::is_control) { segment(text).to_string() } else { text.to_owned() }
}
