//! A refused request: its status, a stable code, and the cause in words.

use std::borrow::Cow;
use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCEPT_ENCODING, CONTENT_TYPE, RETRY_AFTER, SEC_WEBSOCKET_VERSION, UPGRADE, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, StatusCode};
use serde::Serialize;

use crate::base::budget::Exhausted;

/// Answers as `application/problem+json`, or through [`Problem::plain`] as text.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct Problem {
    #[serde(serialize_with = "as_number")]
    #[schema(value_type = u16)]
    pub status: StatusCode,
    /// Stable: programs may match on it.
    pub code: &'static str,
    #[schema(value_type = String)]
    pub detail: Cow<'static, str>,
    /// Present if a lease was lost because its job was cancelled.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cancelled: bool,
}

impl Problem {
    pub fn new(
        status: StatusCode,
        code: &'static str,
        detail: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self { status, code, detail: detail.into(), cancelled: false }
    }

    pub fn bad_request(code: &'static str, detail: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, detail)
    }

    pub fn invalid(name: impl Display, cause: impl Display) -> Self {
        Self::bad_request("invalid_parameter", format!("Invalid {name}: {cause}"))
    }

    /// Says which part of the input the problem is in.
    pub fn within(self, part: impl Display) -> Self {
        Self { detail: format!("{part}: {}", self.detail).into(), ..self }
    }

    pub fn shutting_down() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "shutting_down", "Shutting down")
    }

    pub fn method_not_allowed() -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", "Method not allowed")
    }

    /// The form that the esub routes use.
    pub fn plain(self) -> Response {
        with_headers((self.status, self.detail).into_response())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        #[derive(Serialize)]
        struct Titled<'a> {
            title: Option<&'static str>,
            #[serde(flatten)]
            problem: &'a Problem,
        }
        let body = axum::Json(Titled { title: self.status.canonical_reason(), problem: &self });
        let kind = [(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"))];
        with_headers((self.status, kind, body).into_response())
    }
}

impl From<Exhausted> for Problem {
    fn from(_: Exhausted) -> Self {
        const BUSY: &str = "Too much data in flight (ESUB_MAX_BUFFERED)";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "busy", BUSY)
    }
}

fn with_headers(mut response: Response) -> Response {
    let implied = match response.status() {
        StatusCode::UNAUTHORIZED => vec![(WWW_AUTHENTICATE, "Bearer")],
        StatusCode::UNSUPPORTED_MEDIA_TYPE => vec![(ACCEPT_ENCODING, "gzip, deflate")],
        StatusCode::UPGRADE_REQUIRED => vec![(UPGRADE, "websocket"), (SEC_WEBSOCKET_VERSION, "13")],
        StatusCode::SERVICE_UNAVAILABLE => vec![(RETRY_AFTER, "1")],
        _ => Vec::new(),
    };
    for (name, value) in implied.into_iter().chain([(X_CONTENT_TYPE_OPTIONS, "nosniff")]) {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn as_number<S: serde::Serializer>(status: &StatusCode, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u16(status.as_u16())
}
