//! Requests from web pages.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, HOST,
    ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Request, StatusCode};

use crate::config::AccessSettings;

const METHODS: HeaderValue = HeaderValue::from_static("GET,HEAD,POST,PUT,DELETE,OPTIONS");

/// The request's origin, if the operator has listed it.
pub fn listed_origin(settings: &AccessSettings, headers: &HeaderMap) -> Option<HeaderValue> {
    settings.cors_origins.first()?;
    let origin = headers.get(ORIGIN)?.as_bytes();
    let lists = |listed: &String| listed == "*" || listed.as_bytes().eq_ignore_ascii_case(origin);
    // Copied, since the original pins the connection's read buffer.
    settings.cors_origins.iter().any(lists).then(|| HeaderValue::from_bytes(origin).ok())?
}

/// Whether a page that is neither ours nor listed sent the request.
pub fn is_foreign<B>(settings: &AccessSettings, request: &Request<B>) -> bool {
    let headers = request.headers();
    let Some(origin) = headers.get(ORIGIN) else { return false };
    let origin_host = origin.to_str().ok().and_then(|origin| Some(origin.split_once("://")?.1));
    let host = request.uri().authority().map(|authority| authority.as_str());
    let host = host.or_else(|| headers.get(HOST)?.to_str().ok());
    let is_ours = origin_host.zip(host).is_some_and(|(origin, host)| origin.eq_ignore_ascii_case(host))
        // Browsers vouch for this themselves, also behind a proxy that rewrites Host.
        || headers.get("sec-fetch-site").is_some_and(|site| site == "same-origin");
    !is_ours && listed_origin(settings, headers).is_none()
}

pub fn preflight(request: &HeaderMap, listed: Option<HeaderValue>) -> Response {
    let mut response = StatusCode::NO_CONTENT.into_response();
    let Some(origin) = listed else { return response };
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, METHODS);
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("7200"));
    if let Some(wanted) = request.get(ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, wanted.clone());
    }
    expose(response, origin)
}

/// Lets the page read the response, with every header it has: a job's attributes have no fixed names.
pub fn expose(mut response: Response, origin: HeaderValue) -> Response {
    let headers = response.headers_mut();
    let names = headers.keys().map(|name| name.as_str());
    let starts = ["esub-", "stream-", "producer-", "etag", "trace"];
    let ours = names.filter(|name| starts.iter().any(|start| name.starts_with(start)));
    let exposed = ours.chain(["location", "retry-after"]).collect::<Vec<_>>().join(",");
    if let Ok(exposed) = exposed.try_into() {
        headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
    }
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.append(VARY, HeaderValue::from_static("origin"));
    response
}
