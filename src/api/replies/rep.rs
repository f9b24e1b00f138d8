//! `POST /rep/{key}`: send one reply.

use std::time::Instant;

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, Request, StatusCode};

use super::keyed::Keyed;
use super::rsub::SEQ;
use crate::api::errors::verdict;
use crate::api::timer::Timer;
use crate::dispatch::Report;
use crate::replies::{Address, Outcome, Reply};
use crate::web::server::{RequestBody, ResponseFuture};
use crate::web::{Problem, body};

/// Send a reply to the sub or psub on a key
#[utoipa::path(post, path = "/rep/{key}", operation_id = "rep", tag = "replies",
    params(
        ("key" = String, Path),
        ("token" = Option<String>, Query, description = "The holder's token; or the header `Esub-Token`"),
        ("psub" = Option<bool>, Query, description = "Look for a psub only"),
        ("store" = Option<bool>, Query, description = "Store the reply for `/rsub`, whether or not it is delivered"),
    ),
    request_body(description = "Any bytes", content(("application/octet-stream"))),
    responses(
        (status = 200, description = "`OK`", body = String),
        (status = 202, description = "Stored, but not delivered", body = String, headers(("Esub-Stored"), ("Esub-Seq"))),
        (status = 403, description = "`Invalid token`", body = String),
        (status = 404, description = "`Unknown key` or `No listeners remain`", body = String),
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
    let (sending, must_store) = {
        let Keyed { key, token, query } = Keyed::of(request, timer)?;
        let to =
            Address { key: &key, token: &token, psub_only: query.switch("psub")? == Some(true) };
        let must_store = query.switch("store")? == Some(true);
        let reply = Reply::new(payload, body::content_type(request.headers())?, Instant::now());
        (timer.app.dispatcher.send(to, Reply { kept: must_store, ..reply }), must_store)
    };
    let report = sending.await?;
    timer.labels.confirmed = report.outcome == Outcome::Confirmed;
    Ok(respond(report, must_store))
}

fn respond(Report { outcome, stored }: Report, must_store: bool) -> Response {
    let is_stored = matches!(stored, Some(Ok(_))) || outcome == Outcome::Stranded;
    let mut response = match (verdict(outcome), &stored) {
        (_, Some(Err(cause))) if must_store => Problem::from(cause.clone()).plain(),
        (Ok(()), _) => "OK".into_response(),
        (Err(_), _) if must_store && is_stored => (StatusCode::ACCEPTED, "Stored").into_response(),
        (Err(problem), _) => problem.plain(),
    };
    if is_stored {
        response.headers_mut().insert("esub-stored", HeaderValue::from_static("1"));
    }
    if let Some(Ok(seq)) = stored {
        response.headers_mut().insert(SEQ, seq.into());
    }
    response
}
