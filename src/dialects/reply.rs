//! Responses that several dialects make.

use std::io;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use jiff::Timestamp;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::site::Answer;
use crate::api::handover;
use crate::app::App;
use crate::base::budget::{Budget, Charge, Exhausted, SMALL};
use crate::jobs::Delivery;
use crate::store::{Content, Millis};
use crate::web::Problem;

pub const JSON: &str = "application/json";
pub const JSON_UTF8: &str = "application/json; charset=utf-8";
pub const TEXT: &str = "text/plain; charset=utf-8";
pub const HTML: &str = "text/html; charset=utf-8";

/// What Go's router says.
pub const NO_PAGE: &str = "404 page not found\n";

pub fn with(status: StatusCode, kind: &'static str, body: impl Into<Body>) -> Response {
    (status, [(CONTENT_TYPE, kind)], body.into()).into_response()
}

pub fn ok(kind: &'static str, body: impl Into<Body>) -> Response {
    with(StatusCode::OK, kind, body)
}

/// A 200 that carries `jobs`. They go back if the connection ends before it has taken the body.
pub fn carrying(app: &App, kind: &str, body: impl Into<Bytes>, jobs: Vec<Delivery>) -> Answer {
    let content = Content { content_type: Some(kind.to_owned()), body: body.into() };
    handover::respond(app, http::HeaderMap::new(), content, jobs)
}

/// Closes an HTTP/1 connection without a byte of response: hyper drops the head that it has
/// buffered when the body fails at once.
pub fn hang_up() -> Response {
    let failing = stream::iter([Err::<Bytes, _>(io::Error::other("hanging up"))]);
    (StatusCode::SERVICE_UNAVAILABLE, Body::from_stream(failing)).into_response()
}

/// Where a long response is written piece by piece.
pub struct Pieces {
    sender: mpsc::Sender<Piece>,
    budget: Arc<Budget>,
    /// The size of an offer that was refused, and the room that has since been found for it.
    room: Option<(usize, Charge)>,
}

#[derive(Default)]
struct Piece {
    text: Bytes,
    jobs: Vec<Delivery>,
    _bodies: Option<Charge>,
}

impl Pieces {
    /// For text whose size does not depend on any job.
    pub async fn write(&mut self, text: impl Into<String>) {
        self.send(Piece { text: text.into().into(), ..Piece::default() }).await;
    }

    /// Writes within the memory budget; `jobs` count as sent once the connection has taken the text.
    /// If there is no room, lets both go and returns false when there is: load them again.
    #[must_use]
    pub async fn offer(&mut self, text: String, jobs: Vec<Delivery>) -> bool {
        let size = text.len() + jobs.iter().map(|job| job.content.body.len()).sum::<usize>();
        let (mut text, mut charge) = (Bytes::from(text.into_bytes().into_boxed_slice()), None);
        if size > SMALL {
            let room = self.room.take().filter(|(room, _)| *room >= size);
            let room = room.map_or_else(|| self.budget.reserve(size), |(_, room)| Ok(room));
            match room.and_then(|mut room| Ok((room.attach(text)?, room))) {
                Ok((charged, rest)) => (text, charge) = (charged, Some(rest)),
                Err(Exhausted) => {
                    drop(jobs);
                    self.room = Some((size, self.budget.wait_for(size).await));
                    return false;
                }
            }
        }
        self.send(Piece { text, jobs, _bodies: charge }).await;
        true
    }

    async fn send(&mut self, piece: Piece) {
        self.room = None;
        // With the receiver gone, the writer is about to be aborted.
        drop(self.sender.send(piece).await);
    }
}

/// A 200 whose length depends on the backlog, so that it is never held whole. `write` runs only as
/// fast as the client reads. If it fails, the response is cut off.
pub fn streamed<F>(
    app: &Arc<App>,
    kind: &'static str,
    write: impl FnOnce(Arc<App>, Pieces) -> F,
) -> Response
where
    F: Future<Output = Result<(), Problem>> + Send + 'static,
{
    let (sender, mut receiver) = mpsc::channel(1);
    let out = Pieces { sender, budget: Arc::clone(&app.budget), room: None };
    // Polled by the body alone, a writer that waits for room could hold up the budget's whole line.
    let writer = AbortOnDropHandle::new(tokio::spawn(write(Arc::clone(app), out)));
    let failure = stream::once(writer).filter_map(|outcome| async {
        let cause = outcome
            .map_or_else(|error| Some(error.to_string()), |it| Some(it.err()?.detail.into()));
        cause.map(|cause| Err(io::Error::other(cause)))
    });
    let pieces =
        stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(|Piece { text, jobs, .. }| {
            jobs.into_iter().for_each(|mut job| job.sent());
            Ok(text)
        });
    ok(kind, Body::from_stream(pieces.chain(failure)))
}

/// Yields nothing the first time and a comma from then on.
#[derive(Clone, Copy, Default)]
pub struct Commas(bool);

impl Commas {
    pub fn next(&mut self) -> &'static str {
        if std::mem::replace(&mut self.0, true) { "," } else { "" }
    }
}

/// Displays as RFC 3339, in UTC.
pub fn time(time: Millis) -> Timestamp {
    Timestamp::from_millisecond(time).unwrap_or_default()
}
