//! What the routes that take a key have in common: reading it, HEAD, and the words of each answer.

use std::borrow::Cow;

use axum::response::{IntoResponse, Response};
use http::header::{HeaderName, LOCATION};
use http::{Request, StatusCode};
use percent_encoding::percent_decode_str;

use crate::api::timer::Timer;
use crate::base::budget::Exhausted;
use crate::dispatch::stored::NotStored;
use crate::replies::{Dismissal, Holder, Outcome, Refusal};
use crate::web::server::{RequestBody, ResponseFuture};
use crate::web::{Problem, Query};

static TOKEN_HEADER: HeaderName = HeaderName::from_static("esub-token");

pub struct Keyed<'a> {
    pub key: Cow<'a, str>,
    pub token: Cow<'a, [u8]>,
    pub query: Query<'a>,
}

impl<'a> Keyed<'a> {
    /// The key is all of the path after the route's name, slashes included.
    pub fn of<B>(request: &'a Request<B>, timer: &mut Timer) -> Result<Self, Problem> {
        let encoded = request.uri().path().splitn(3, '/').nth(2).unwrap_or_default();
        let key = percent_decode_str(encoded)
            .decode_utf8()
            .map_err(|_| Problem::bad_request("invalid_key", "Key is not UTF-8"))?;
        let query = Query::of(request.uri());
        let in_header = || Some(request.headers().get(&TOKEN_HEADER)?.as_bytes().into());
        let token = query.bytes("token").or_else(in_header).unwrap_or_default();
        check(&key, &token, timer.app.config.limits.max_key)?;
        timer.describe(&key, &token);
        Ok(Self { key, token, query })
    }
}

pub fn check(key: &str, token: &[u8], max: usize) -> Result<(), Problem> {
    let too_long = |code, what| {
        Err(Problem::bad_request(code, format!("{what} longer than {max} bytes (ESUB_MAX_KEY)")))
    };
    match (key.len(), token.len()) {
        (0, _) => Err(Problem::new(StatusCode::NOT_FOUND, "invalid_key", "Missing key")),
        (length, _) if length > max => too_long("invalid_key", "Key"),
        (_, length) if length > max => too_long("invalid_token", "Token"),
        _ => Ok(()),
    }
}

/// HEAD: where the key is held. It registers, displaces and consumes nothing.
pub fn locate(request: Request<RequestBody>, holder: Holder, mut timer: Timer) -> ResponseFuture {
    Box::pin(async move {
        let node = find(&request, holder, &mut timer).await;
        timer.stop(node.map_or_else(Problem::plain, |node| found_at(&node, &request)))
    })
}

async fn find(
    request: &Request<RequestBody>,
    holder: Holder,
    timer: &mut Timer,
) -> Result<String, Problem> {
    let Keyed { key, token, query } = Keyed::of(request, timer)?;
    let psub_only = holder == Holder::Either && query.switch("psub")? == Some(true);
    let (app, holder) = (&timer.app, if psub_only { Holder::Psub } else { holder });
    let found = match (&app.cluster, app.replies.probe(holder, &key, &token)) {
        (Some(cluster), _) => cluster.locate(holder, &key, &token).await,
        (None, Some(true)) => Ok(app.node.url.clone()),
        (None, Some(false)) => Err(Outcome::InvalidToken),
        (None, None) => Err(Outcome::UnknownKey),
    };
    found.or_else(|miss| verdict(miss).map(|()| app.node.url.clone()))
}

pub fn found_at<B>(node_url: &str, request: &Request<B>) -> Response {
    [(LOCATION, format!("{node_url}{}", request.uri().path()))].into_response()
}

/// The error that a replier is told, over HTTP and on a prep alike.
pub fn verdict(outcome: Outcome) -> Result<(), Problem> {
    let (status, code, detail) = match outcome {
        Outcome::Delivered | Outcome::Confirmed => return Ok(()),
        Outcome::UnknownKey => (StatusCode::NOT_FOUND, "unknown_key", "Unknown key"),
        Outcome::NoListeners | Outcome::Stranded => {
            (StatusCode::NOT_FOUND, "no_listeners", "No listeners remain")
        }
        Outcome::InvalidToken => (StatusCode::FORBIDDEN, "invalid_token", "Invalid token"),
        Outcome::Unreachable => {
            return Err(crate::api::cluster::down(
                "Cannot reach Redis or the node that holds the key",
            ));
        }
        Outcome::Busy => return Err(Exhausted.into()),
        Outcome::ShuttingDown => return Err(Problem::shutting_down()),
    };
    Err(Problem::new(status, code, detail))
}

impl From<NotStored> for Problem {
    fn from(cause: NotStored) -> Self {
        const FULL: &str = "No room for the reply (ESUB_REPLAY_MAX_BYTES)";
        match cause {
            NotStored::Full => Self::new(StatusCode::INSUFFICIENT_STORAGE, "replies_full", FULL),
            NotStored::Busy => Exhausted.into(),
            NotStored::Failed(error) => (*error).into(),
        }
    }
}

impl From<Dismissal> for Problem {
    fn from(dismissal: Dismissal) -> Self {
        match dismissal {
            Dismissal::Replaced => {
                Self::new(StatusCode::CONFLICT, "replaced", "Replaced by a newer sub")
            }
            Dismissal::Refused => Refusal::TokenMismatch.into(),
            Dismissal::ShuttingDown => Self::shutting_down(),
        }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (code, detail) = match refusal {
            Refusal::TokenMismatch => ("token_mismatch", "Sub already exists, token mismatch"),
            Refusal::SharingMismatch => ("shared_mismatch", "Sub already exists, shared mismatch"),
            Refusal::ShuttingDown => return Self::shutting_down(),
        };
        Self::new(StatusCode::FORBIDDEN, code, detail)
    }
}
