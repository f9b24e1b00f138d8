//! HTML pages that are one document each, with their style and script inside.

use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use sha2::{Digest, Sha256};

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
