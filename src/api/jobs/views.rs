//! The JSON forms that several routes share.

use std::borrow::Cow;

use bytes::Bytes;
use serde::Serialize;
use utoipa::ToSchema;

use crate::api::handover::ReplyBase;
pub use crate::base::body_view::BodyView;
use crate::jobs::live::is_live;
use crate::store::{Attributes, Job, Lease, Millis};
use crate::web::Problem;

pub fn encode(value: &impl Serialize) -> Bytes {
    let mut text = Vec::with_capacity(768);
    // Our forms have only string keys, so this cannot fail.
    drop(serde_json::to_writer(&mut text, value));
    text.into()
}

/// Unix time, as all JSON here gives it.
pub fn seconds(time: Millis) -> f64 {
    time as f64 / 1e3
}

/// A job. Fields that it does not have are left out.
#[derive(Serialize, ToSchema)]
#[schema(as = Job)]
pub struct JobView<'a> {
    id: String,
    queue: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    lease: Option<Lease>,
    /// Deliveries so far.
    attempts: u32,
    /// The limit in force; 0 is unlimited.
    max_attempts: u32,
    /// The longest that an attempt may last, in seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    timeout: Option<f64>,
    priority: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unique: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    traceparent: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tracestate: Option<&'a str>,
    #[schema(value_type = BTreeMap<String, String>)]
    attributes: &'a Attributes,
    created: f64,
    /// When its delay or its lease ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    due: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    worker: Option<&'a str>,
    /// Why the last attempt failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    /// When the last attempt failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    failed: Option<f64>,
    /// For a durable call.
    #[serde(skip_serializing_if = "Option::is_none")]
    call_id: Option<&'a str>,
    /// Present for a live call, whose lease ends with its socket.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    live: bool,
    /// For a call: a URL that takes the reply.
    #[serde(skip_serializing_if = "Option::is_none")]
    reply_to: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<&'a str>,
    /// The length of the whole body.
    size: u64,
    #[serde(flatten)]
    body: BodyView<'a>,
}

impl<'a> JobView<'a> {
    pub fn new(job: &'a Job) -> Self {
        let bytes = &job.content.body[..];
        Self {
            id: job.id.to_string(),
            queue: &job.queue,
            lease: job.lease,
            max_attempts: job.max_attempts,
            timeout: job.timeout.map(|timeout| timeout.as_secs_f64()),
            failed: job.failed.map(seconds),
            call_id: job.call_id.as_deref(),
            live: is_live(job.id),
            attempts: job.attempts,
            priority: job.priority,
            label: job.label.as_deref(),
            unique: job.unique.as_deref(),
            group: job.group.as_deref(),
            traceparent: job.trace.as_ref().map(|trace| trace.parent.as_str()),
            tracestate: job.trace.as_ref().and_then(|trace| trace.state.as_deref()),
            attributes: &job.attributes,
            created: seconds(job.created),
            due: job.due.map(seconds),
            expires: job.expires.map(seconds),
            worker: job.worker.as_deref(),
            reason: job.reason.as_deref(),
            reply_to: None,
            content_type: job.content.content_type.as_deref(),
            size: job.size,
            body: BodyView::new(bytes, (bytes.len() as u64) < job.size),
        }
    }

    pub fn taken(job: &'a Job, base: &ReplyBase) -> Self {
        Self { reply_to: base.url(job), ..Self::new(job) }
    }
}

/// What became of one ack or nack.
#[derive(Serialize, ToSchema)]
#[schema(as = Receipt)]
pub struct Settlement {
    #[schema(value_type = String)]
    lease: LeaseText,
    ok: bool,
    /// The code that the single route would have answered with.
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    detail: Option<Cow<'static, str>>,
    /// Present if the job was cancelled.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    cancelled: bool,
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum LeaseText {
    Parsed(Lease),
    /// As the client wrote it, which may be no lease at all.
    Given(String),
}

impl Settlement {
    pub fn new(lease: LeaseText, result: Result<(), Problem>) -> Self {
        let cancelled = result.as_ref().is_err_and(|problem| problem.cancelled);
        let (code, detail) = result.err().map(|problem| (problem.code, problem.detail)).unzip();
        Self { lease, ok: code.is_none(), code, detail, cancelled }
    }
}
