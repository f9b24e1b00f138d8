//! `GET /sub/{key}`: wait for one reply.

use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::header::CACHE_CONTROL;
use http::{Request, StatusCode};
use hyper::body::Body;

use super::keyed::Keyed;
use crate::api::timer::Timer;
use crate::base::units;
use crate::metrics::{Event, Labels, Tally};
use crate::replies::{Dismissal, Reply, Sub};
use crate::web::server::{RequestBody, ResponseFuture};
use crate::web::{Params, Problem, body};

/// Wait for the next reply on a key
#[utoipa::path(get, path = "/sub/{key}", operation_id = "sub", tag = "replies",
    params(
        ("key" = String, Path),
        ("token" = Option<String>, Query, description = "What a replier must present; or the header `Esub-Token`"),
        ("wait" = Option<String>, Query, description = "Give up after this duration; by default never"),
    ),
    responses(
        (status = 200, description = "The reply, with its own content type", content(("*/*"))),
        (status = 204, description = "`wait` ran out"),
        (status = 403, description = "The key is held with another token", body = String),
        (status = 409, description = "A newer sub took the key over", body = String),
    ),
)]
pub fn wait(request: Request<RequestBody>, timer: Timer) -> ResponseFuture {
    if request.body().is_end_stream() {
        return register(&request, timer);
    }
    // A hang-up would go unnoticed behind an unread body.
    Box::pin(async move {
        let (head, ignored) = request.into_parts();
        match body::read(ignored, &timer.app.config.limits, &timer.app.budget).await.map(drop) {
            Ok(()) => register(&Request::from_parts(head, ()), timer),
            Err(problem) => timer.answer(problem.plain()),
        }
        .await
    })
}

/// The future keeps nothing of the request: with many subs waiting, its size is the server's.
fn register<B>(request: &Request<B>, mut timer: Timer) -> ResponseFuture {
    match subscribe(request, &mut timer) {
        Ok((mut subscription, patience)) => Box::pin(async move {
            let response = respond(subscription.reply(patience).await, &timer);
            timer.stop(response)
        }),
        Err(problem) => timer.answer(problem.plain()),
    }
}

fn subscribe<B>(
    request: &Request<B>,
    timer: &mut Timer,
) -> Result<(Sub, Option<Duration>), Problem> {
    let Keyed { key, token, query } = Keyed::of(request, timer)?;
    let patience = query.parse("wait", units::duration)?;
    Ok((timer.app.replies.subscribe(&key, &token)?, patience))
}

pub fn respond(woken: Result<Option<Reply>, Dismissal>, timer: &Timer) -> Response {
    match woken {
        Ok(Some(reply)) => {
            let labels =
                Labels { event: Event::SubReply, method: "", success: true, ..timer.labels };
            let held = Tally::of(reply.received.elapsed());
            timer.app.metrics.record(labels, timer.key.as_deref(), held);
            body::relay(reply.payload, reply.content_type)
        }
        Ok(None) => (StatusCode::NO_CONTENT, [(CACHE_CONTROL, "no-store")]).into_response(),
        Err(dismissal) => Problem::from(dismissal).plain(),
    }
}
