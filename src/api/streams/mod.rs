//! `/v1/stream/{name}`, in the Durable Streams protocol, and a call's events.

pub mod events;
pub mod read;
pub mod write;

use axum::response::{IntoResponse, Response};
use http::header::X_CONTENT_TYPE_OPTIONS;
use http::{HeaderName, HeaderValue, StatusCode};
use percent_encoding::percent_decode_str;

use super::input::Input;
use crate::app::App;
use crate::streams::{Offset, StreamError};
use crate::web::Problem;

/// A stream's name is all the rest of the path.
pub const ROOT: &str = "/v1/stream/";

const NEXT_OFFSET: HeaderName = HeaderName::from_static("stream-next-offset");
const CLOSED: HeaderName = HeaderName::from_static("stream-closed");
const TTL: HeaderName = HeaderName::from_static("stream-ttl");
const EXPIRES_AT: HeaderName = HeaderName::from_static("stream-expires-at");
const KEEP: HeaderName = HeaderName::from_static("esub-keep");

impl From<StreamError> for Problem {
    fn from(error: StreamError) -> Self {
        let (status, code) = match error {
            StreamError::Unknown => (StatusCode::NOT_FOUND, "unknown_stream"),
            StreamError::UnknownCall => (StatusCode::NOT_FOUND, "unknown_call"),
            StreamError::Differs => (StatusCode::CONFLICT, "stream_exists"),
            StreamError::TooMany(_) => (StatusCode::INSUFFICIENT_STORAGE, "too_many_streams"),
            StreamError::NotJson(_) => (StatusCode::BAD_REQUEST, "invalid_json"),
            StreamError::Empty => (StatusCode::BAD_REQUEST, "empty_append"),
            StreamError::Gone => (StatusCode::GONE, "offset_gone"),
            StreamError::BadOffset => (StatusCode::BAD_REQUEST, "invalid_parameter"),
            StreamError::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            StreamError::ShuttingDown => return Self::shutting_down(),
            StreamError::Store(error) => return error.into(),
        };
        Self::new(status, code, error.to_string())
    }
}

fn not_implemented(what: &str) -> Problem {
    let detail = format!("This server does not implement {what}");
    Problem::new(StatusCode::NOT_IMPLEMENTED, "not_implemented", detail)
}

fn name(app: &App, input: &Input) -> Result<String, Problem> {
    let name = input.head.uri.path().strip_prefix(ROOT).unwrap_or_default();
    let name = percent_decode_str(name).decode_utf8().unwrap_or_default();
    if name.split('/').any(|segment| segment == "__ds") {
        return Err(not_implemented("subscriptions (__ds)"));
    }
    let max = app.config.limits.max_key;
    if name.is_empty() || name.len() > max {
        let expected = format!("expected 1 to {max} bytes of UTF-8 (ESUB_MAX_KEY)");
        return Err(Problem::invalid("name", expected));
    }
    Ok(name.into_owned())
}

/// A header that the request may have, read by `parse`.
fn header<T, E: std::fmt::Display>(
    input: &Input,
    name: &str,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Result<Option<T>, Problem> {
    let Some(value) = input.head.headers.get(name) else { return Ok(None) };
    let text = str::from_utf8(value.as_bytes()).map_err(|_| Problem::invalid(name, "not UTF-8"))?;
    parse(text).map(Some).map_err(|cause| Problem::invalid(name, cause))
}

fn set(response: &mut Response, name: HeaderName, value: impl ToString) {
    if let Ok(value) = value.to_string().into_bytes().try_into() {
        response.headers_mut().insert(name, value);
    }
}

/// A response with the headers that say where a stream, or its reader, stands.
fn standing(response: impl IntoResponse, next: Offset, is_closed: bool) -> Response {
    let mut response = guarded(response);
    set(&mut response, NEXT_OFFSET, next);
    if is_closed {
        set(&mut response, CLOSED, true);
    }
    response
}

/// A stream holds what strangers sent, so no page may embed it or guess at its type.
fn guarded(response: impl IntoResponse) -> Response {
    let mut response = response.into_response();
    let headers = response.headers_mut();
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
    response
}
