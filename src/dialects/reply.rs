//! Responses that several dialects make.

use std::io;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use jiff::Timestamp;
use tokio::sync::mpsc;

use super::site::Answer;
use crate::api::handover;
use crate::app::App;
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
    handover::respond(app, Content { content_type: Some(kind.to_owned()), body: body.into() }, jobs)
}

/// Closes an HTTP/1 connection without a byte of response: hyper drops the head that it has
/// buffered when the body fails at once.
pub fn hang_up() -> Response {
    let failing = stream::iter([Err::<Bytes, _>(io::Error::other("hanging up"))]);
    (StatusCode::SERVICE_UNAVAILABLE, Body::from_stream(failing)).into_response()
}

/// Where a long response is written piece by piece.
pub struct Pieces(mpsc::Sender<(String, Option<Delivery>)>);

impl Pieces {
    pub async fn write(&self, piece: impl Into<String>) {
        self.write_job(piece.into(), None).await;
    }

    /// The job counts as sent once the connection has taken the piece.
    pub async fn write_job(&self, piece: String, job: Option<Delivery>) {
        // The receiver outlives the writer, since the body owns both.
        drop(self.0.send((piece, job)).await);
    }
}

/// A 200 whose length depends on the backlog, so that it is never held whole. `write` runs only as
/// fast as the client reads. If it fails, the response is cut off.
pub fn streamed<F>(kind: &'static str, write: impl FnOnce(Pieces) -> F) -> Response
where
    F: Future<Output = Result<(), Problem>> + Send + 'static,
{
    let (sender, mut receiver) = mpsc::channel(1);
    let failure = stream::once(write(Pieces(sender))).filter_map(|outcome| async {
        outcome.err().map(|problem| Err(io::Error::other(problem.detail)))
    });
    let pieces = stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(|(piece, job)| {
        job.into_iter().for_each(|mut job| job.sent());
        Ok(piece)
    });
    ok(kind, Body::from_stream(stream::select(pieces, failure)))
}

/// Yields nothing the first time and a comma from then on.
#[derive(Default)]
pub struct Commas(bool);

impl Commas {
    pub fn next(&mut self) -> &'static str {
        if std::mem::replace(&mut self.0, true) { "," } else { "" }
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Displays as RFC 3339, in UTC.
pub fn time(time: Millis) -> Timestamp {
    Timestamp::from_millisecond(time).unwrap_or_default()
}
