//! HTML pages that are one document each, with their style and script inside.
//!
//! A page holds no data, so it is also the body of its own 401: a browser cannot add a bearer
//! token to a navigation, but the page can ask for one and send it with its requests.

use std::sync::LazyLock;

use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use http::{Method, Request, StatusCode};
use sha2::{Digest, Sha256};

use super::{dashboard, openapi};
use crate::web::Problem;

pub struct Page {
    html: String,
    policy: String,
}

impl Page {
    /// The scripts share one scope, and run in this order after `common.js`.
    pub fn new(title: &str, main: &str, style: &str, scripts: &[&str]) -> Self {
        let style = [include_str!("common.css"), style].concat();
        let script = [&[include_str!("common.js")], scripts].concat().join("\n");
        // Browsers hash what they have parsed, and parsing drops carriage returns.
        let hash = |text: &str| BASE64.encode(Sha256::digest(text.replace("\r\n", "\n")));
        let policy = format!(
            "default-src 'none'; script-src 'sha256-{}'; style-src 'sha256-{}'; img-src data:; \
             connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
             require-trusted-types-for 'script'",
            hash(&script),
            hash(&style),
        );
        let html = include_str!("frame.html")
            .replace("{title}", title)
            .replace("{main}", main)
            .replace("{style}", &style)
            .replace("{script}", &script);
        Self { html, policy }
    }

    pub fn respond(&'static self) -> Response {
        let headers = [
            (CONTENT_TYPE, "text/html; charset=utf-8"),
            (CONTENT_SECURITY_POLICY, self.policy.as_str()),
            (CACHE_CONTROL, "no-store"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        (headers, self.html.as_str()).into_response()
    }
}

/// What answers in place of `refusal`, if the request is for a page and lacks only the token.
pub fn locked<B>(request: &Request<B>, refusal: &Problem) -> Option<Response> {
    let page: &'static LazyLock<Page> = match request.uri().path() {
        "/dashboard" => &dashboard::PAGE,
        "/docs" => &openapi::PAGE,
        _ => return None,
    };
    let applies = refusal.status == StatusCode::UNAUTHORIZED && request.method() == Method::GET;
    applies
        .then(|| (refusal.status, [(WWW_AUTHENTICATE, "Bearer")], page.respond()).into_response())
}
