//! `POST /rep/{key}`: send one reply.

use std::time::Instant;

use axum::response::{IntoResponse, Response};
use http::Request;

use super::keyed::{Keyed, verdict};
use super::timer::Timer;
use crate::replies::{Address, Outcome, Reply};
use crate::server::{RequestBody, ResponseFuture};
use crate::web::{Problem, body};

/// Send a reply to the sub or psub on a key
#[utoipa::path(post, path = "/rep/{key}", operation_id = "rep", tag = "replies",
    params(
        ("key" = String, Path),
        ("token" = Option<String>, Query, description = "The holder's token; or the header `Esub-Token`"),
        ("psub" = Option<bool>, Query, description = "Look for a psub only"),
    ),
    request_body(description = "Any bytes", content(("application/octet-stream"))),
    responses(
        (status = 200, description = "`OK`", body = String),
        (status = 403, description = "`Invalid token`", body = String),
        (status = 404, description = "`Unknown key` or `No listeners remain`", body = String),
        (status = "default", description = "The cause", body = String),
    ),
)]
pub fn reply(mut request: Request<RequestBody>, mut timer: Timer) -> ResponseFuture {
    Box::pin(async move {
        let response = send(&mut request, &mut timer).await;
        timer.stop(response.unwrap_or_else(Problem::plain))
    })
}

async fn send(request: &mut Request<RequestBody>, timer: &mut Timer) -> Result<Response, Problem> {
    // Only a whole body may take the sub: an upload that breaks off leaves it waiting.
    let payload =
        body::read(request.body_mut(), &timer.app.config.limits, &timer.app.budget).await?;
    let delivery = {
        let Keyed { key, token, query } = Keyed::of(request, timer)?;
        let to =
            Address { key: &key, token: &token, psub_only: query.switch("psub")? == Some(true) };
        let content_type = body::content_type(request.headers())?;
        timer.app.replies.deliver(to, Reply { payload, content_type, received: Instant::now() })
    };
    let outcome = delivery.await;
    timer.labels.confirmed = outcome == Outcome::Confirmed;
    verdict(outcome)?;
    Ok("OK".into_response())
}
