//! Getting taken jobs to a client over HTTP.

use std::borrow::Cow;
use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::response::Response;
use bytes::Bytes;
use http::header::HOST;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use hyper::body::{Body, Frame, SizeHint};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::time::Instant;

use crate::app::App;
use crate::budget::SMALL;
use crate::queues::Delivery;
use crate::store::{Content, Job, Take};
use crate::web::{Problem, body};

/// Everything but the characters that are safe in any part of a URL.
pub const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
pub const ATTRIBUTE_PREFIX: &str = "esub-attr-";
pub const ID: HeaderName = HeaderName::from_static("esub-id");
const QUEUE: HeaderName = HeaderName::from_static("esub-queue");
const LEASE: HeaderName = HeaderName::from_static("esub-lease");
const ATTEMPTS: HeaderName = HeaderName::from_static("esub-attempts");
const LABEL: HeaderName = HeaderName::from_static("esub-label");
const REPLY_TO: HeaderName = HeaderName::from_static("esub-reply-to");

/// The connection asks for the next piece only when it has room, so the last one is asked for
/// when nearly all has been written.
const PIECE: usize = 64 * 1024;

/// Takes jobs, waiting for them if there is a deadline.
pub async fn fetch(
    app: &App,
    take: Take,
    deadline: Option<Instant>,
) -> Result<Vec<Delivery>, Problem> {
    if deadline.is_none() {
        return Ok(app.queues.take(take).await?);
    }
    let waiting = Box::pin(app.queues.wait_and_take(take, deadline));
    Ok(app.stop.run_until_cancelled(waiting).await.ok_or_else(Problem::shutting_down)??)
}

/// Counts a large body against the budget for as long as it is held.
pub fn charged(app: &App, bytes: Bytes) -> Result<Bytes, Problem> {
    if bytes.len() <= SMALL {
        return Ok(bytes);
    }
    let mut charge = app.budget.charge();
    // One that is larger than the whole budget still gets its turn, alone.
    if app.budget.used() > SMALL {
        charge.grow(bytes.len())?;
    }
    Ok(charge.attach(bytes))
}

/// A 200 with this content. The jobs count as sent once the connection has taken all of it, and
/// go back if it ends before.
pub fn respond(app: &App, content: Content, jobs: Vec<Delivery>) -> Result<Response, Problem> {
    let rest = charged(app, content.body)?;
    let head = body::relay(Bytes::new().into(), content.content_type.map(Bytes::from));
    let mut body = Handover { rest, jobs };
    // An empty body is never asked for.
    body.check_sent();
    Ok(head.map(|_| axum::body::Body::new(body)))
}

struct Handover {
    rest: Bytes,
    jobs: Vec<Delivery>,
}

impl Handover {
    fn check_sent(&mut self) {
        if self.rest.is_empty() {
            self.jobs.drain(..).for_each(|mut job| job.sent());
        }
    }
}

impl Body for Handover {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let length = self.rest.len().min(PIECE);
        let piece = self.rest.split_to(length);
        self.check_sent();
        Poll::Ready((length > 0).then(|| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.rest.len() as u64)
    }
}

/// This server's address as one taker reaches it, which behind a proxy only its request tells.
pub struct ReplyBase(String);

impl ReplyBase {
    pub fn of(app: &App, uri: &Uri, headers: &HeaderMap) -> Self {
        let in_header = || Authority::try_from(headers.get(HOST)?.as_bytes()).ok();
        let Some(host) = uri.authority().cloned().or_else(in_header) else {
            return Self(app.node.url.clone());
        };
        let proxied_tls = headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let scheme = if proxied_tls || app.config.tls_cert.is_some() { "https" } else { "http" };
        Self([scheme, "://", host.as_str()].concat())
    }

    pub fn url(&self, job: &Job) -> Option<String> {
        let to = job.reply_to.as_ref()?;
        Some(format!("{}/rep/{}?token={}", self.0, to.key.as_str(), to.secret))
    }
}

/// Adds the headers that describe `job`.
pub fn describe(headers: &mut HeaderMap, job: &Job, reply_to: Option<String>) {
    headers.insert(ID, job.id.into());
    headers.insert(ATTEMPTS, job.attempts.into());
    let texts = [
        (QUEUE, Some(Cow::from(utf8_percent_encode(&job.queue, RESERVED)))),
        (LEASE, job.lease.map(|lease| lease.to_string().into())),
        (LABEL, job.label.as_deref().map(Cow::from)),
        (REPLY_TO, reply_to.map(Cow::from)),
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
    if text.contains(char::is_control) {
        return utf8_percent_encode(text, RESERVED).to_string().try_into().ok();
    }
    HeaderValue::from_bytes(text.as_bytes()).ok()
}
