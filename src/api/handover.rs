//! Getting taken jobs to a client over HTTP.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::OnceLock;
use std::task::{Context, Poll};

use axum::response::Response;
use bytes::Bytes;
use http::header::HOST;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, Uri};
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::Instant;

use crate::app::App;
use crate::config::node::NodeId;
use crate::jobs::{Delivery, live};
use crate::store::{Content, Job, Take};
use crate::web::{Problem, body};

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

/// A 200 with these headers and this content. The jobs count as sent once the connection has taken
/// all of it, and go back if it ends before.
pub fn respond(
    app: &App,
    mut headers: HeaderMap,
    content: Content,
    jobs: Vec<Delivery>,
) -> Result<Response, Problem> {
    body::describe_relayed(&mut headers, content.content_type.map(Bytes::from));
    let mut body = Handover { rest: app.budget.hold(content.body)?, jobs };
    // An empty body is never asked for.
    body.check_sent();
    let mut response = Response::new(axum::body::Body::new(body));
    *response.headers_mut() = headers;
    Ok(response)
}

/// [`respond`], with a JSON object.
pub fn respond_json(app: &App, body: Bytes, jobs: Vec<Delivery>) -> Result<Response, Problem> {
    let content = Content { content_type: Some("application/json".to_owned()), body };
    respond(app, HeaderMap::new(), content, jobs)
}

struct Handover {
    rest: Bytes,
    jobs: Vec<Delivery>,
}

impl Handover {
    fn check_sent(&mut self) {
        if self.rest.is_empty() {
            self.jobs.iter_mut().for_each(Delivery::sent);
            self.jobs.clear();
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
pub struct ReplyBase {
    url: String,
    node: NodeId,
    /// The URL of a live call, up to its token.
    live: OnceLock<String>,
}

impl ReplyBase {
    pub fn of(app: &App, uri: &Uri, headers: &HeaderMap) -> Self {
        static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
        let in_header = || Authority::try_from(headers.get(HOST)?.as_bytes()).ok();
        let host = uri.authority().cloned().or_else(in_header);
        let proxied_tls = headers.get(&FORWARDED_PROTO).is_some_and(|scheme| scheme == "https");
        let scheme = if proxied_tls || app.config.tls_cert.is_some() { "https" } else { "http" };
        let url = host.map(|host| [scheme, "://", host.as_str()].concat());
        let url = url.unwrap_or_else(|| app.node.url.clone());
        Self { url, node: app.node.id, live: OnceLock::new() }
    }

    pub fn join(&self, path: &str) -> String {
        [&self.url, path].concat()
    }

    pub fn url(&self, job: &Job) -> Option<String> {
        let url = |key: &str, token: &str| [&self.url, "/rep/", key, "?token=", token].concat();
        if live::is_live(job.id) {
            let start = self.live.get_or_init(|| url(&live::answer_key(self.node), ""));
            return Some(job.lease?.as_text(|token| [start, token].concat()));
        }
        job.reply_to.as_ref().map(|to| url(to.key.as_str(), &to.secret))
    }
}
