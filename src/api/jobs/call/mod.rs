//! `/call`: send work to the fleet and wait for the answer; follow it; cancel it.

mod making;
pub mod socket;

use std::sync::Arc;

use axum::Json;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use http::header::LOCATION;
use percent_encoding::utf8_percent_encode;
use serde::Serialize;
use tokio::time::Instant;
use utoipa::ToSchema;

use self::making::{Order, location, may_yet_come};
use super::messages::CallParams;
use super::single::new_job;
use crate::api::granted::Granted;
use crate::api::input::{self, Input};
use crate::api::params::{self, JobParams};
use crate::api::streams::read::Reading;
use crate::app::App;
use crate::base::units;
use crate::jobs::headers::{CALL_ID, ID, RESERVED};
use crate::store::{CallCancel, CallStatus, CallTicket, Content};
use crate::streams::{Source, StreamError};
use crate::web::{Params, Problem, body};

/// Push a job and wait for its worker's reply
#[utoipa::path(post, path = "/call/{q}", tag = "queues",
    params(("q" = String, Path), CallParams, ("stream" = Option<bool>, Query, description = "Answer with the call's events, as server-sent events"), ("token" = Option<String>, Query, description = "Guards the call and its reply; or the header `Esub-Token`"), JobParams),
    request_body(description = "Any bytes", content(("application/octet-stream"))),
    responses(
        (status = 200, description = "The reply, with its own content type", content(("*/*")), headers(("Esub-Id"), ("Esub-Call-Id"))),
        (status = 403, description = "The id is in use with another token"),
        (status = 502, description = "The job is dead, expired, purged or cancelled; `detail` is the reason"),
        (status = 504, description = "`wait` ran out. A live call is cancelled, and any other goes on",
            headers(("Location", description = "Where the reply will be"), ("Esub-Id"), ("Esub-Call-Id"))),
    ),
)]
pub async fn call(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let streams = input.query().switch("stream")? == Some(true);
    let (order, named) = {
        let (query, job) = (input.query(), new_job(app, &input)?);
        let token = input::token(query, &input.head.headers);
        let granted = Granted::of(&input.head.extensions);
        let params = CallParams::read(&query)?;
        if streams && (params.live == Some(true) || params.wait.is_some()) {
            return Err(Problem::invalid("stream", "it cannot be combined with live or wait"));
        }
        let order = Order::new(app, &granted, job, params, &token, Instant::now())?;
        let named = order.ticket.clone().map(|it| (it, query.bytes("token").map(Vec::from)));
        (order, named)
    };
    drop(input);
    if let Some((ticket, _)) = named.as_ref().filter(|_| streams) {
        return Box::pin(stream(app, order, ticket)).await;
    }
    let mut job_id = None;
    let result = order.carry_out(app, app.stop.cancelled(), &mut job_id).await;
    // The reply to a live call was charged when it arrived.
    let result =
        result.and_then(|it| if named.is_some() { charge(app, it) } else { Ok(it) }).map(relay);
    let is_open = result.as_ref().is_err_and(may_yet_come);
    let mut response = result.into_response();
    if let Some(((ticket, token), job_id)) = named.zip(job_id) {
        let id = utf8_percent_encode(&ticket.id, RESERVED).to_string();
        let location = is_open.then(|| location(&ticket, token.as_deref()));
        let headers = response.headers_mut();
        headers.insert(ID, job_id.into());
        headers.extend(id.try_into().ok().map(|id| (CALL_ID, id)));
        headers.extend(location.and_then(|it| it.try_into().ok()).map(|it| (LOCATION, it)));
    }
    Ok(response)
}

async fn stream(app: &App, order: Order, ticket: &CallTicket) -> Result<Response, Problem> {
    let job = order.begin(app, ticket).await?;
    let events = Reading::WHOLE.answer(app, Source::Call(ticket.key.clone(), ticket.token)).await;
    let id = utf8_percent_encode(&ticket.id, RESERVED).to_string();
    Ok(([(ID, job.to_string()), (CALL_ID, id)], events).into_response())
}

fn charge(app: &App, reply: Content) -> Result<Content, Problem> {
    Ok(Content { body: app.budget.hold(reply.body)?, ..reply })
}

fn relay(Content { content_type, body }: Content) -> Response {
    body::relay(body.into(), content_type.map(Bytes::from))
}

#[derive(Serialize, ToSchema)]
struct CallProgress {
    /// The id of its job.
    id: String,
    /// `ready`, `delayed` or `leased`.
    state: &'static str,
    /// For a ready job, the jobs before it, counted up to 1,000.
    #[serde(skip_serializing_if = "Option::is_none")]
    ahead: Option<u32>,
    attempts: u32,
}

/// A call's reply, or how far it has got
#[utoipa::path(get, path = "/call/{q}/{id}", operation_id = "call_status", tag = "queues",
    params(
        ("q" = String, Path),
        ("id" = String, Path, description = "The `Esub-Call-Id`"),
        ("wait" = Option<String>, Query, description = "How long to wait for the outcome; 0 by default"),
        ("token" = Option<String>, Query, description = "The call's token; or the header `Esub-Token`"),
    ),
    responses(
        (status = 200, description = "The reply, with its own content type", content(("*/*")), headers(("Esub-Id"))),
        (status = 202, description = "It has no outcome yet", body = CallProgress),
        (status = 404, description = "There is no such call"),
        (status = 502, description = "The job is dead, expired, purged or cancelled; `detail` is the reason"),
    ),
)]
pub async fn status(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let (key, token) = input.call(app)?;
    let wait = input.query().parse("wait", units::duration)?.unwrap_or_default();
    drop(input);
    let following = app.queues.follow_call(&key, token, Instant::now() + wait);
    let status =
        app.stop.run_until_cancelled(following).await.ok_or_else(Problem::shutting_down)?;
    let CallStatus { call, job } = status?.ok_or(StreamError::UnknownCall)?;
    let response = match call.outcome {
        Some(outcome) => {
            making::reply(outcome).and_then(|it| charge(app, it)).map(relay).into_response()
        }
        None => {
            // With no job, it was taken with `ack=auto`, and its taker is still at work.
            let progress = CallProgress {
                id: call.job.to_string(),
                state: job.map_or("leased", |job| params::state_name(job.state)),
                ahead: job.and_then(|job| job.ahead),
                attempts: job.map_or(1, |job| job.attempts),
            };
            (StatusCode::ACCEPTED, [("cache-control", "no-store")], Json(progress)).into_response()
        }
    };
    Ok(([(ID, call.job)], response).into_response())
}

/// Cancel a call
#[utoipa::path(delete, path = "/call/{q}/{id}", operation_id = "cancel_call", tag = "queues",
    params(
        ("q" = String, Path),
        ("id" = String, Path, description = "The `Esub-Call-Id`"),
        ("token" = Option<String>, Query, description = "The call's token; or the header `Esub-Token`"),
    ),
    responses(
        (status = 204, description = "Cancelled: its callers get 502, and its worker is told"),
        (status = 404, description = "There is no such call"),
        (status = 409, description = "It has an outcome already"),
    ),
)]
pub async fn cancel(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let (key, token) = input.call(app)?;
    match app.queues.store().cancel_call(key, token).await? {
        CallCancel::Done => Ok(StatusCode::NO_CONTENT),
        CallCancel::Unknown => Err(StreamError::UnknownCall.into()),
        CallCancel::HasOutcome => {
            Err(Problem::new(StatusCode::CONFLICT, "call_ended", "The call has an outcome already"))
        }
    }
}
