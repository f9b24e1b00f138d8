//! A request that has been read to its end, so that a hang-up during a wait is noticed.

use std::borrow::Cow;

use bytes::Bytes;
use http::request::Parts;
use percent_encoding::percent_decode_str;

use super::site::Request;
use crate::app::App;
use crate::base::text;
use crate::store::{BadQueueName, QueueName};
use crate::web::{Params, Problem, Query, body, coding};

pub struct Asked {
    pub head: Parts,
    pub body: Bytes,
}

impl Asked {
    /// For a body that is JSON, which means nothing until its `Content-Encoding` is undone.
    pub async fn read(app: &App, request: Request) -> Result<Self, Problem> {
        let Self { head, body } = Self::opaque(app, request).await?;
        let body =
            coding::decode(&head.headers, body, app.config.limits.max_body, &app.budget).await?;
        Ok(Self { head, body })
    }

    /// For protocols that carry bytes from a sender to a receiver, who may have agreed on a coding.
    pub async fn opaque(app: &App, request: Request) -> Result<Self, Problem> {
        let (head, body) = request.into_parts();
        let payload = body::read(body, &app.config.limits, &app.budget).await?;
        Ok(Self { head, body: payload.into_whole(&app.budget)? })
    }

    pub fn path(&self) -> &str {
        self.head.uri.path()
    }

    pub fn query(&self) -> Query<'_> {
        Query::of(&self.head.uri)
    }

    /// A query parameter. An empty one is absent.
    pub fn parameter(&self, name: &str) -> Result<Option<String>, Problem> {
        self.query().parse(name, str::parse::<String>)
    }

    /// The body as the text of a JSON document, without the byte-order mark that Windows tools
    /// add, and decoded if that mark says UTF-16.
    pub fn text(&self) -> Result<Cow<'_, str>, Problem> {
        let text = text::decode(&self.body);
        text.ok_or_else(|| Problem::bad_request("invalid_json", "the body is not UTF-8"))
    }
}

pub fn queue_name(name: &str) -> Result<QueueName, Problem> {
    QueueName::new(name).map_err(bad_name)
}

/// A part of a path, percent-decoded.
pub fn decoded(part: &str) -> Result<Cow<'_, str>, Problem> {
    percent_decode_str(part).decode_utf8().map_err(|_| bad_name(BadQueueName))
}

fn bad_name(cause: BadQueueName) -> Problem {
    Problem::bad_request("invalid_queue", cause.to_string())
}

/// Bounds a label, a unique key or a worker's name.
pub fn short(app: &App, what: &str, value: Option<String>) -> Result<Option<String>, Problem> {
    let max = app.config.limits.max_key;
    if value.as_ref().is_some_and(|value| value.len() > max) {
        let detail = format!("{what} is longer than {max} bytes (ESUB_MAX_KEY)");
        return Err(Problem::bad_request("invalid_parameter", detail));
    }
    Ok(value)
}
