//! What the server and the routes know of each other.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use axum::response::Response;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, Request, StatusCode};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;

use super::Transport;

/// Dropped when the client leaves before it resolves. A long poll costs what this future holds.
pub type ResponseFuture = BoxFuture<'static, Response>;

pub trait Site: Send + Sync + 'static {
    fn respond(&self, request: Request<RequestBody>) -> ResponseFuture;

    /// Whether HTTP/1 headers go out as `Content-Type`, for clients that match them by case.
    fn wants_title_case(&self) -> bool {
        false
    }

    /// Whether a connection past the limit is closed without a 503, for clients that would take
    /// any response for a job.
    fn refuses_silently(&self) -> bool {
        false
    }
}

/// The entries of a header that holds a comma-separated list.
pub fn header_tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let values = headers.get_all(name).into_iter();
    values.flat_map(|value| value.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

pub fn has_header_token(headers: &HeaderMap, name: HeaderName, token: &str) -> bool {
    header_tokens(headers, name).any(|listed| listed.eq_ignore_ascii_case(token.as_bytes()))
}

/// A request's body, which tells its HTTP/1 connection when it has been read to the end.
pub struct RequestBody {
    pub(super) incoming: Incoming,
    pub(super) body_end: Option<BodyEnd>,
}

/// Where to note that the body of a connection's request of this number has been read.
pub(super) struct BodyEnd {
    pub received: Arc<AtomicU64>,
    pub request: u64,
}

impl BodyEnd {
    pub fn reach(self) {
        self.received.store(self.request, Relaxed);
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        let frame = ready!(Pin::new(&mut self.incoming).poll_frame(cx));
        if (frame.is_none() || self.incoming.is_end_stream())
            && let Some(body_end) = self.body_end.take()
        {
            body_end.reach();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}

/// The extension of a response whose body may go on for hours.
#[derive(Clone)]
pub struct Endless;

type Takeover = Box<dyn FnOnce(Transport, Option<Instant>) -> BoxFuture<'static, ()> + Send>;

/// The extension of a 101 response that says what runs on the connection afterwards. It is dropped
/// unused if the response cannot be written.
#[derive(Clone)]
pub struct Upgrade {
    run: Arc<Mutex<Option<Takeover>>>,
    /// When the right to the connection ends.
    pub expiry: Option<Instant>,
}

impl Upgrade {
    pub fn new(
        run: impl FnOnce(Transport, Option<Instant>) -> BoxFuture<'static, ()> + Send + 'static,
    ) -> Self {
        Self { run: Arc::new(Mutex::new(Some(Box::new(run)))), expiry: None }
    }

    pub(super) fn start(self, transport: Transport) -> Option<BoxFuture<'static, ()>> {
        let run = self.run.lock().take()?;
        Some(run(transport, self.expiry))
    }
}

/// The last words on a connection where there is no request for hyper to answer.
pub(super) fn closing_response(status: StatusCode, cause: &str) -> String {
    let retry = if status.is_server_error() { "retry-after: 1\r\n" } else { "" };
    format!(
        "HTTP/1.1 {status}\r\ncontent-type: text/plain; charset=utf-8\r\ncontent-length: {}\r\n\
         {retry}connection: close\r\n\r\n{cause}",
        cause.len()
    )
}
