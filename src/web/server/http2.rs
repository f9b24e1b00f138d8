//! HTTP/2 connections: many waiting requests on one socket.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::response::IntoResponse;
use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{Request, StatusCode};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;

use super::{Endpoint, RequestBody, ResponseFuture, Server, Transport};

/// hyper's default of 200 would let 200 long polls fill a connection.
const STREAMS_PER_CONNECTION: u32 = 65_536;
/// How long an idle client has to acknowledge that we are closing.
const GOODBYE: Duration = Duration::from_secs(2);
/// hyper lets go of a body once it has the last frame, however much of that is unsent. Small frames
/// keep a request open, and its progress visible, until the client has nearly all of it.
const FRAME: usize = 64 * 1024;

/// What a connection's streams tell its watchdog.
struct Activity {
    server: Arc<Server>,
    open: AtomicUsize,
    opened: AtomicU64,
    /// Complete responses that the client has yet to take.
    sending: AtomicUsize,
    frames_sent: AtomicU64,
}

/// Runs a connection's streams. They end soon after it, and shutdown waits for what they hold.
#[derive(Clone)]
struct Tracked(TaskTracker);

impl<F: Future<Output: Send> + Send + 'static> hyper::rt::Executor<F> for Tracked {
    fn execute(&self, stream: F) {
        self.0.spawn(stream);
    }
}

pub async fn serve(transport: Transport, server: &Arc<Server>, endpoint: &Arc<Endpoint>) {
    let activity = Arc::new(Activity {
        server: Arc::clone(server),
        open: AtomicUsize::new(0),
        opened: AtomicU64::new(0),
        sending: AtomicUsize::new(0),
        frames_sent: AtomicU64::new(0),
    });
    let service = service_fn(|request| answer(request, &activity, endpoint));
    let connection = Builder::new(Tracked(server.tasks.clone()))
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        // Callers that give up together reset many streams that we have not looked at yet.
        .max_pending_accept_reset_streams(STREAMS_PER_CONNECTION as usize)
        .max_header_list_size(u32::try_from(server.limits.max_headers).unwrap_or(u32::MAX))
        .serve_connection(TokioIo::new(transport), service);
    let mut connection = pin!(connection);
    let stop = server.stop.child_token();
    let grace = tokio::select! {
        _ = connection.as_mut() => return,
        () = stop.cancelled() => Duration::MAX,
        idle = activity.stalled() => if idle { GOODBYE } else { return },
    };
    connection.as_mut().graceful_shutdown();
    // A request can cross our goodbye, and may wait as long as any other.
    while timeout(grace, connection.as_mut()).await.is_err() && activity.open.load(Relaxed) > 0 {}
}

fn answer(
    request: Request<Incoming>,
    activity: &Arc<Activity>,
    endpoint: &Endpoint,
) -> impl Future<Output = Result<http::Response<ResponseBody>, Infallible>> + use<> {
    let is_head = request.method() == http::Method::HEAD;
    let mut stream = Stream { activity: Arc::clone(activity), sending: false };
    activity.open.fetch_add(1, Relaxed);
    activity.opened.fetch_add(1, Relaxed);
    let server = &activity.server;
    let handler: ResponseFuture =
        if server.streams.fetch_add(1, Relaxed) < server.limits.max_streams.get() {
            endpoint.site.respond(request.map(|incoming| RequestBody { incoming, body_end: None }))
        } else {
            const FULL: &str = "Too many open requests (ESUB_MAX_STREAMS)";
            let full = (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")], FULL);
            Box::pin(std::future::ready(full.into_response()))
        };
    async move {
        let (head, body) = handler.await.into_parts();
        let body = if is_head { axum::body::Body::empty() } else { body };
        // A body of unknown length is a stream that may rightly be silent.
        if body.size_hint().exact().is_some() {
            stream.sending = true;
            stream.activity.sending.fetch_add(1, Relaxed);
        }
        Ok(http::Response::from_parts(head, ResponseBody { body, rest: Bytes::new(), stream }))
    }
}

impl Activity {
    /// Resolves to true once no request has been open for the header timeout, and to false once the
    /// client has taken nothing of its responses for the write timeout.
    async fn stalled(&self) -> bool {
        let limits = &self.server.limits;
        let (mut opened, mut frames_sent) = (0, 0);
        let (mut idle_since, mut blocked_since) = (Instant::now(), Instant::now());
        loop {
            sleep(limits.header_timeout.min(limits.write_timeout) / 4).await;
            let now = Instant::now();
            let before = (opened, frames_sent);
            (opened, frames_sent) = (self.opened.load(Relaxed), self.frames_sent.load(Relaxed));
            if self.open.load(Relaxed) > 0 || opened != before.0 {
                idle_since = now;
            } else if now - idle_since >= limits.header_timeout {
                return true;
            }
            if self.sending.load(Relaxed) == 0 || frames_sent != before.1 {
                blocked_since = now;
            } else if now - blocked_since >= limits.write_timeout {
                return false;
            }
        }
    }
}

/// Counts a request as open until its response has been handed over.
struct Stream {
    activity: Arc<Activity>,
    sending: bool,
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.activity.open.fetch_sub(1, Relaxed);
        self.activity.sending.fetch_sub(self.sending.into(), Relaxed);
        self.activity.server.streams.fetch_sub(1, Relaxed);
    }
}

struct ResponseBody {
    body: axum::body::Body,
    /// What is left of the body's latest frame.
    rest: Bytes,
    stream: Stream,
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        self.stream.activity.frames_sent.fetch_add(1, Relaxed);
        if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(cx)?).map(Frame::into_data) {
                Some(Ok(data)) => self.rest = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let length = self.rest.len().min(FRAME);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.body.size_hint().exact().map(|unread| unread + self.rest.len() as u64);
        length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
