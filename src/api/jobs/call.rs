//! `POST /call/{q}`: send work to the fleet and wait for the answer.

use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::LOCATION;
use http::{HeaderMap, StatusCode};
use percent_encoding::{percent_encode, utf8_percent_encode};
use tokio::time::Instant;
use uuid::Uuid;

use super::params::{self, JobParams};
use super::single::new_job;
use crate::api::input::{self, Input};
use crate::app::App;
use crate::base::units;
use crate::jobs::Call;
use crate::jobs::headers::{ID, RESERVED};
use crate::store::{CallKey, CallOutcome, CallState, TokenDigest};
use crate::web::{Params, Problem, body};

const DEFAULT_WAIT: Duration = Duration::from_secs(30);

/// Push a job and wait for its worker's reply
#[utoipa::path(post, path = "/call/{q}", tag = "queues",
    params(
        ("q" = String, Path),
        ("wait" = Option<String>, Query, description = "How long to wait for the reply; 30 s by default"),
        ("id" = Option<String>, Query, description = "The same id again joins the call, or returns its stored reply"),
        ("token" = Option<String>, Query, description = "Guards the call and its reply; or the header `Esub-Token`"),
        JobParams,
    ),
    request_body(description = "Any bytes", content(("application/octet-stream"))),
    responses(
        (status = 200, description = "The reply, with its own content type", content(("*/*")), headers(("Esub-Id"), ("Esub-Call-Id"))),
        (status = 403, description = "The id is in use with another token"),
        (status = 502, description = "The job is dead, expired or purged; `detail` is the reason"),
        (status = 504, description = "`wait` ran out and the job goes on",
            headers(("Location", description = "Where the reply will be"), ("Esub-Id"), ("Esub-Call-Id"))),
    ),
)]
pub async fn call(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let deadline =
        Instant::now() + input.query().parse("wait", units::duration)?.unwrap_or(DEFAULT_WAIT);
    let (call, id, location) = describe(app, &input)?;
    let (key, token) = (call.key.clone(), call.token);
    let begun = app.queues.begin_call(call).await?;
    drop(input);

    let mut headers = HeaderMap::new();
    headers.insert(ID, begun.job.into());
    if let Ok(id) = utf8_percent_encode(&id, RESERVED).to_string().try_into() {
        headers.insert("esub-call-id", id);
    }
    let waiting = app.queues.wait_for_call(&key, token, begun, Some(deadline));
    let response = match app.stop.run_until_cancelled(waiting).await {
        Some(state) => state.map_err(Problem::from).and_then(|state| respond(app, state)),
        None => Err(Problem::shutting_down()),
    };
    let may_yet_come = response.as_ref().is_err_and(|it| it.status != StatusCode::BAD_GATEWAY);
    headers.extend(location.try_into().ok().filter(|_| may_yet_come).map(|it| (LOCATION, it)));
    Ok((headers, response).into_response())
}

/// The call, its id, and where its reply will be.
fn describe(app: &App, input: &Input) -> Result<(Call, String, String), Problem> {
    let (query, mut job) = (input.query(), new_job(app, input)?);
    let id = match (
        params::name(app.config.limits.max_key, "id", query.text("id")?)?,
        job.unique.take(),
    ) {
        (Some(_), Some(_)) => {
            return Err(Problem::invalid("unique", "on a call it is another name for id"));
        }
        (id, unique) => id.or(unique).unwrap_or_else(|| Uuid::new_v4().simple().to_string()),
    };
    let key = CallKey::new(&job.queue, &id);
    let mut location = format!("/rsub/{}", key.as_str());
    // A token that came in a header is kept out of URLs.
    if let Some(token) = &query.bytes("token") {
        location = format!("{location}?token={}", percent_encode(token, RESERVED));
    }
    let token = input::token(query, &input.head.headers);
    input::check_key(key.as_str(), &token, app.config.limits.max_key)?;
    Ok((Call { key, id: id.clone(), token: TokenDigest::of(&token), job }, id, location))
}

fn respond(app: &App, state: CallState) -> Result<Response, Problem> {
    match state.outcome {
        Some(CallOutcome::Reply(reply)) => {
            let bytes = app.budget.hold(reply.body)?;
            Ok(body::relay(bytes.into(), reply.content_type.map(Bytes::from)))
        }
        Some(CallOutcome::Failed(reason)) => {
            Err(Problem::new(StatusCode::BAD_GATEWAY, "call_failed", reason))
        }
        Some(CallOutcome::Cancelled) => {
            Err(Problem::new(StatusCode::BAD_GATEWAY, "call_cancelled", "The call was cancelled"))
        }
        None => {
            const PENDING: &str = "No reply yet; the job goes on. Collect it from Location";
            Err(Problem::new(StatusCode::GATEWAY_TIMEOUT, "call_pending", PENDING))
        }
    }
}
