//! A job as HTTP headers, for takers and webhooks alike.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::store::Job;

/// Everything but the characters that are safe in any part of a URL.
pub const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
pub const ATTRIBUTE_PREFIX: &str = "esub-attr-";
pub const ID: HeaderName = HeaderName::from_static("esub-id");
pub const CALL_ID: HeaderName = HeaderName::from_static("esub-call-id");
pub const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
pub const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");
const GROUP: HeaderName = HeaderName::from_static("esub-group");
const QUEUE: HeaderName = HeaderName::from_static("esub-queue");
const LEASE: HeaderName = HeaderName::from_static("esub-lease");
const ATTEMPTS: HeaderName = HeaderName::from_static("esub-attempts");
const LABEL: HeaderName = HeaderName::from_static("esub-label");
const REPLY_TO: HeaderName = HeaderName::from_static("esub-reply-to");

/// Adds the headers that describe `job`.
pub fn describe(headers: &mut HeaderMap, job: &Job, reply_to: Option<String>) {
    headers.insert(ID, job.id.into());
    headers.insert(ATTEMPTS, job.attempts.into());
    let texts = [
        (QUEUE, Some(Cow::from(utf8_percent_encode(&job.queue, RESERVED)))),
        (LEASE, job.lease.map(|lease| lease.to_string().into())),
        (LABEL, job.label.as_deref().map(Cow::from)),
        (GROUP, job.group.as_deref().map(Cow::from)),
        (TRACEPARENT, job.trace.as_ref().map(|trace| Cow::from(&trace.parent))),
        (TRACESTATE, job.trace.as_ref().and_then(|trace| trace.state.as_deref()).map(Cow::from)),
        (REPLY_TO, reply_to.map(Cow::from)),
        (CALL_ID, job.call_id.as_deref().map(|id| utf8_percent_encode(id, RESERVED).into())),
    ];
    for (name, text) in texts {
        if let Some(value) = text.as_deref().and_then(value) {
            headers.insert(name, value);
        }
    }
    for (name, text) in &job.attributes {
        let plain = HeaderName::try_from(format!("{ATTRIBUTE_PREFIX}{name}"));
        let encoded =
            |_| format!("{ATTRIBUTE_PREFIX}{}", utf8_percent_encode(name, RESERVED)).try_into();
        if let (Ok(name), Some(value)) = (plain.or_else(encoded), value(text)) {
            // Only a job from another protocol can have more attributes than a map has room for.
            drop(headers.try_append::<HeaderName>(name, value));
        }
    }
}

/// The text as it is if a header can carry it, else percent-encoded.
fn value(text: &str) -> Option<HeaderValue> {
    // HTTP/1 drops outer spaces, and HTTP/2 forbids them.
    if text.contains(char::is_control) || text.starts_with(' ') || text.ends_with(' ') {
        return utf8_percent_encode(text, RESERVED).to_string().try_into().ok();
    }
    HeaderValue::from_bytes(text.as_bytes()).ok()
}
