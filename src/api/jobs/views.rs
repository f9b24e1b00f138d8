//! The JSON forms that several routes share.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use bytes::Bytes;
use serde::Serialize;
use utoipa::ToSchema;

use crate::api::handover::ReplyBase;
use crate::store::{Attributes, Job, Millis};
use crate::web::Problem;

pub fn encode(value: &impl Serialize) -> Bytes {
    // Our forms have only string keys, so this cannot fail.
    serde_json::to_vec(value).unwrap_or_default().into()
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
    lease: Option<String>,
    /// Deliveries so far.
    attempts: u32,
    priority: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unique: Option<&'a str>,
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
    /// For a call: a URL that takes the reply.
    #[serde(skip_serializing_if = "Option::is_none")]
    reply_to: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<&'a str>,
    /// The length of the whole body.
    size: u64,
    /// The body, if it is UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    /// The body, if it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
}

impl<'a> JobView<'a> {
    pub fn new(job: &'a Job) -> Self {
        let bytes = &job.content.body[..];
        let was_cut = (bytes.len() as u64) < job.size;
        let body = match str::from_utf8(bytes) {
            Err(error) if was_cut && error.error_len().is_none() => {
                bytes.utf8_chunks().next().map(|chunk| chunk.valid())
            }
            text => text.ok(),
        };
        Self {
            id: job.id.to_string(),
            queue: &job.queue,
            lease: job.lease.map(|lease| lease.to_string()),
            attempts: job.attempts,
            priority: job.priority,
            label: job.label.as_deref(),
            unique: job.unique.as_deref(),
            attributes: &job.attributes,
            created: seconds(job.created),
            due: job.due.map(seconds),
            expires: job.expires.map(seconds),
            worker: job.worker.as_deref(),
            reason: job.reason.as_deref(),
            reply_to: None,
            content_type: job.content.content_type.as_deref(),
            size: job.size,
            body,
            body_base64: body.is_none().then(|| BASE64.encode(bytes)),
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
    lease: String,
    ok: bool,
    /// The code that the single route would have answered with.
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    detail: Option<Cow<'static, str>>,
}

impl Settlement {
    pub fn new(lease: String, result: Result<(), Problem>) -> Self {
        let (code, detail) = result.err().map(|problem| (problem.code, problem.detail)).unzip();
        Self { lease, ok: code.is_none(), code, detail }
    }
}
