//! `/rsub/{key}`: stored replies.

use axum::response::{IntoResponse, Response};
use http::{HeaderName, Request, StatusCode};
use tokio::time::Instant;

use super::keyed::{self, Keyed};
use super::sub;
use crate::api::input::refuse_parameters;
use crate::api::timer::Timer;
use crate::base::units;
use crate::dispatch::stored::{Cursor, Found, Interrupted};
use crate::jobs::is_answer_key;
use crate::replies::Holder;
use crate::store::TokenDigest;
use crate::web::server::{RequestBody, ResponseFuture};
use crate::web::{Params, Problem, Query, body};

pub const SEQ: HeaderName = HeaderName::from_static("esub-seq");

/// Read the oldest stored reply after a sequence number
#[utoipa::path(get, path = "/rsub/{key}", operation_id = "rsub", tag = "replies",
    params(
        ("key" = String, Path),
        ("token" = Option<String>, Query, description = "The token that the reply was sent with; or the header `Esub-Token`"),
        ("after" = Option<u64>, Query, description = "The `Esub-Seq` of the last reply read"),
        ("wait" = Option<String>, Query, description = "With none stored, wait this long as a sub"),
    ),
    responses(
        (status = 200, description = "The reply, which stays stored", content(("*/*")), headers(("Esub-Seq"))),
        (status = 204, description = "`wait` ran out"),
        (status = 404, description = "`Unknown key`: nothing is stored", body = String),
    ),
)]
pub fn read(request: Request<RequestBody>, mut timer: Timer) -> ResponseFuture {
    Box::pin(async move {
        let response = find(request, &mut timer).await;
        timer.stop(response.unwrap_or_else(Problem::plain))
    })
}

async fn find(request: Request<RequestBody>, timer: &mut Timer) -> Result<Response, Problem> {
    // Owned, so that a long wait keeps nothing of the request.
    let (key, token, after, patience) = {
        let (head, ignored) = request.into_parts();
        let body = body::read(ignored, &timer.app.config.limits, &timer.app.budget).await?;
        refuse_parameters(&body.joined(), &["token", "after", "wait"])?;
        let request = Request::from_parts(head, ());
        let Keyed { key, token, query } = Keyed::of(&request, timer)?;
        (key.into_owned(), token.into_owned(), after(query)?, query.parse("wait", units::duration)?)
    };
    let (app, cursor) = (&timer.app, Cursor { key: &key, token: TokenDigest::of(&token), after });
    let deadline = Instant::now() + patience.unwrap_or_default();
    let found = match app.replay.stored(cursor, Instant::now()).await? {
        Some(found) => Some(found),
        None if patience.is_none() => return Err(nothing_stored()),
        // A call's reply is always stored, and any number of callers may wait for it.
        None if is_answer_key(&key) => {
            let waiting = app.stop.run_until_cancelled(app.replay.stored(cursor, deadline));
            waiting.await.ok_or_else(Problem::shutting_down)??
        }
        None => {
            let subscription = app.replies.subscribe(&key, &token)?;
            app.replay.stored_or_live(cursor, subscription, deadline).await?
        }
    };
    let Some(Found { mut reply, seq }) = found else { return Ok(sub::respond(Ok(None), timer)) };
    if seq.is_some() {
        reply.payload = app.budget.hold(reply.payload.joined())?.into();
    }
    let mut response = sub::respond(Ok(Some(reply)), timer);
    response.headers_mut().extend(seq.map(|seq| (SEQ, seq.into())));
    Ok(response)
}

/// Drop the stored replies of a key and token
#[utoipa::path(delete, path = "/rsub/{key}", operation_id = "delete_replies", tag = "replies",
    params(("key" = String, Path), ("token" = Option<String>, Query, description = "Or the header `Esub-Token`")),
    responses(
        (status = 204, description = "None is left"),
    ),
)]
pub fn delete(mut request: Request<RequestBody>, mut timer: Timer) -> ResponseFuture {
    Box::pin(async move {
        let dropped = async {
            let body = body::read(request.body_mut(), &timer.app.config.limits, &timer.app.budget);
            refuse_parameters(&body.await?.joined(), &["token"])?;
            let Keyed { key, token, .. } = Keyed::of(&request, &mut timer)?;
            timer.app.queues.delete_replies(&key, TokenDigest::of(&token)).await?;
            Ok(StatusCode::NO_CONTENT.into_response())
        };
        let response = dropped.await.unwrap_or_else(Problem::plain);
        timer.stop(response)
    })
}

/// Find a stored reply, or a reader that waits for one
#[utoipa::path(head, path = "/rsub/{key}", operation_id = "locate_rsub", tag = "replies",
    params(("key" = String, Path), ("token" = Option<String>, Query)),
    responses(
        (status = 200, description = "The key is there", headers(("Location", description = "This route on the node that has it"))),
        (status = 404, description = "It is not"),
    ),
)]
pub fn locate(request: Request<RequestBody>, mut timer: Timer) -> ResponseFuture {
    Box::pin(async move {
        let stored = async {
            let Keyed { key, token, query } = Keyed::of(&request, &mut timer)?;
            let cursor = Cursor { key: &key, token: TokenDigest::of(&token), after: after(query)? };
            Ok(timer.app.replay.stored(cursor, Instant::now()).await?.and_then(|found| found.seq))
        };
        match stored.await {
            Ok(Some(seq)) => {
                let found = ([(SEQ, seq)], keyed::found_at(&timer.app.node.url, &request));
                timer.stop(found.into_response())
            }
            Ok(None) => keyed::locate(request, Holder::Sub, timer).await,
            Err(problem) => timer.stop(Problem::plain(problem)),
        }
    })
}

fn after(query: Query<'_>) -> Result<u64, Problem> {
    let number = |text: &str| text.parse().map_err(|_| "expected the Esub-Seq of a reply");
    Ok(query.parse("after", number)?.unwrap_or(0))
}

fn nothing_stored() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "unknown_key", "Unknown key")
}

impl From<Interrupted> for Problem {
    fn from(interrupted: Interrupted) -> Self {
        match interrupted {
            Interrupted::Dismissed(dismissal) => dismissal.into(),
            Interrupted::Failed(error) => error.into(),
        }
    }
}
