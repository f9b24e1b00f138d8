//! The JSON forms that several routes share.

use std::borrow::Cow;

use utoipa::ToSchema;

use crate::api::handover::ReplyBase;
pub use crate::base::body_view::BodyView;
use crate::jobs::live::is_live;
use crate::store::{Attributes, Job, JobId, Lease, Millis};
use crate::web::Problem;
use crate::web::json::Object;

pub fn write_body(body: &BodyView<'_>, to: &mut Object<'_>) {
    to.text("body", body.body);
    to.text("body_base64", body.body_base64.as_deref());
}

pub fn write_lease(lease: Lease, to: &mut Object<'_>) {
    lease.as_ascii(|text| to.word("lease", text));
}

/// Unix time, as all JSON here gives it.
pub fn seconds(time: Millis) -> f64 {
    time as f64 / 1e3
}

/// A job. Fields that it does not have are left out.
#[derive(ToSchema)]
#[schema(as = Job)]
pub struct JobView<'a> {
    #[schema(value_type = String)]
    id: JobId,
    queue: &'a str,
    #[schema(value_type = Option<String>)]
    lease: Option<Lease>,
    /// Deliveries so far.
    attempts: u32,
    /// The limit in force; 0 is unlimited.
    max_attempts: u32,
    /// The longest that an attempt may last, in seconds.
    timeout: Option<f64>,
    priority: u32,
    label: Option<&'a str>,
    unique: Option<&'a str>,
    group: Option<&'a str>,
    traceparent: Option<&'a str>,
    tracestate: Option<&'a str>,
    #[schema(value_type = BTreeMap<String, String>)]
    attributes: &'a Attributes,
    created: f64,
    /// When its delay or its lease ends.
    due: Option<f64>,
    expires: Option<f64>,
    worker: Option<&'a str>,
    /// Why the last attempt failed.
    reason: Option<&'a str>,
    /// When the last attempt failed.
    failed: Option<f64>,
    /// For a durable call.
    call_id: Option<&'a str>,
    /// Present for a live call, whose lease ends with its socket.
    #[schema(required = false)]
    live: bool,
    /// For a call: a URL that takes the reply.
    reply_to: Option<String>,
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
            id: job.id,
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

    pub fn write(&self, to: &mut Object<'_>) {
        to.word("id", itoa::Buffer::new().format(self.id).as_bytes());
        to.text("queue", self.queue);
        self.lease.into_iter().for_each(|lease| write_lease(lease, to));
        to.whole("attempts", self.attempts);
        to.whole("max_attempts", self.max_attempts);
        to.optional("timeout", self.timeout);
        to.whole("priority", self.priority);
        to.text("label", self.label);
        to.text("unique", self.unique);
        to.text("group", self.group);
        to.text("traceparent", self.traceparent);
        to.text("tracestate", self.tracestate);
        match self.attributes.is_empty() {
            true => to.raw("attributes", "{}"),
            false => to.value("attributes", self.attributes),
        }
        to.value("created", self.created);
        to.optional("due", self.due);
        to.optional("expires", self.expires);
        to.text("worker", self.worker);
        to.text("reason", self.reason);
        to.optional("failed", self.failed);
        to.text("call_id", self.call_id);
        to.flag("live", self.live);
        to.text("reply_to", self.reply_to.as_deref());
        to.text("content_type", self.content_type);
        to.whole("size", self.size);
        write_body(&self.body, to);
    }
}

/// What became of one ack or nack.
#[derive(ToSchema)]
#[schema(as = Receipt)]
pub struct Settlement {
    #[schema(value_type = String)]
    lease: LeaseText,
    ok: bool,
    /// The code that the single route would have answered with.
    code: Option<&'static str>,
    #[schema(value_type = Option<String>)]
    detail: Option<Cow<'static, str>>,
    /// Present if the job was cancelled.
    #[schema(required = false)]
    cancelled: bool,
}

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

    pub fn write(&self, to: &mut Object<'_>) {
        match &self.lease {
            LeaseText::Parsed(lease) => write_lease(*lease, to),
            LeaseText::Given(text) => to.text("lease", &**text),
        }
        to.raw("ok", if self.ok { "true" } else { "false" });
        to.text("code", self.code);
        to.text("detail", self.detail.as_deref());
        to.flag("cancelled", self.cancelled);
    }
}
