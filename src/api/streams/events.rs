//! A call's events: its worker emits them, and its callers read them.

use std::sync::Arc;

use axum::response::Response;
use http::StatusCode;

use super::read::{ReadParams, Reading};
use crate::api::errors::emission;
use crate::api::input::Input;
use crate::api::params;
use crate::app::App;
use crate::base::units::whole;
use crate::store::Output;
use crate::streams::{Source, events};
use crate::web::{Params, Problem};

/// Add output to a call's events
#[utoipa::path(post, path = "/queues/{q}/leases/{lease}/emit", tag = "streams",
    params(
        ("q" = String, Path),
        ("lease" = String, Path),
        ("seq" = Option<String>, Query, description = "Counts the lease's emits from 0, which makes each safe to repeat"),
    ),
    request_body(description = "Any bytes", content(("application/octet-stream"))),
    responses(
        (status = 204, description = "Stored. The output of a plain job or a live call is dropped"),
        (status = 409, description = "Not the job's current lease, or `seq` skips ahead"),
        (status = 413, description = "The call's events would pass `ESUB_MAX_OUTPUT`"),
    ),
)]
pub async fn emit(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let (queues, lease) = (input.queues()?, params::lease(&input.segment(4).unwrap_or_default())?);
    let seq = input.query().parse("seq", whole(0..=u64::from(u32::MAX)))?;
    let event = events::output(&input.content()?);
    drop(input);
    let (events, max_bytes) = (vec![app.budget.hold(event)?], app.config.store.max_output as u64);
    emission(app.queues.emit(queues, Output { lease, seq, events, max_bytes }).await?)?;
    Ok(StatusCode::NO_CONTENT)
}

/// A call's output and outcome, as a JSON stream
#[utoipa::path(get, path = "/call/{q}/{id}/events", operation_id = "call_events", tag = "streams",
    params(
        ("q" = String, Path),
        ("id" = String, Path, description = "The `Esub-Call-Id`"),
        ("token" = Option<String>, Query, description = "The call's token; or the header `Esub-Token`"),
        ReadParams,
    ),
    responses(
        (status = 200, description = "Events of the types `output` and `retry`, and last `reply` or `failed`", content(("*/*")),
            headers(("Stream-Next-Offset"), ("Stream-Up-To-Date"), ("Stream-Closed"), ("ETag"))),
        (status = 204, description = "Nothing came in time, or the last event has been read"),
        (status = 404, description = "There is no such call"),
    ),
)]
pub async fn read(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let ((key, token), reading) = (input.call(app)?, Reading::of(&input)?);
    drop(input);
    reading.answer(app, Source::Call(key, token)).await
}
