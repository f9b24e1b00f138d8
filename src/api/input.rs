//! A request that has been read to its end, so that a hang-up during a wait is noticed.

use std::borrow::Cow;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, StatusCode};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::params::{bad_queue, name, queue};
use crate::app::App;
use crate::base::split::split;
use crate::store::{CallKey, Content, QueueName, TokenDigest};
use crate::web::json::{self, Fields};
use crate::web::{Problem, Query, body};

const MAX_QUEUES_PER_TAKE: usize = 100;

/// Drop it before a wait: its headers pin the connection's read buffer, and hyper would make another.
pub struct Input {
    /// Boxed, since each future that an input passes through has a copy of it.
    pub head: Box<Parts>,
    pub body: Bytes,
}

impl Input {
    pub fn query(&self) -> Query<'_> {
        Query::of(&self.head.uri)
    }

    /// A segment of the path, decoded. The first has the index 1. `None` if it is not UTF-8.
    pub fn segment(&self, index: usize) -> Option<Cow<'_, str>> {
        let segment = split(self.head.uri.path(), b'/').nth(index).unwrap_or_default();
        percent_decode_str(segment).decode_utf8().ok()
    }

    pub fn queue(&self) -> Result<QueueName, Problem> {
        queue(&self.segment(2).unwrap_or_default())
    }

    /// A name that has the rules of a queue's.
    pub fn name(&self, index: usize, what: &str) -> Result<QueueName, Problem> {
        self.segment(index).and_then(|text| QueueName::new(&text).ok()).ok_or_else(|| {
            let rule = "1 to 200 bytes of UTF-8 with no comma or control character";
            Problem::bad_request("invalid_name", format!("Invalid {what}: expected {rule}"))
        })
    }

    pub fn queues(&self) -> Result<Vec<QueueName>, Problem> {
        let list = self.segment(2).unwrap_or_default();
        if split(&list, b',').count() > MAX_QUEUES_PER_TAKE {
            return Err(bad_queue(format!("expected at most {MAX_QUEUES_PER_TAKE} names")));
        }
        split(&list, b',').map(queue).collect()
    }

    /// The call that the path names, and the token given for it.
    pub fn call(&self, app: &App) -> Result<(CallKey, TokenDigest), Problem> {
        let id = self.segment(3).ok_or_else(|| Problem::invalid("id", "expected UTF-8"))?;
        name(app.config.limits.max_key, "id", Some(id.to_string()))?;
        let (key, token) =
            (CallKey::new(&self.queue()?, &id), token(self.query(), &self.head.headers));
        check_key(key.as_str(), &token, app.config.limits.max_key)?;
        Ok((key, TokenDigest::of(&token)))
    }

    pub fn content(&self) -> Result<Content, Problem> {
        let kind = body::content_type(&self.head.headers)?;
        let content_type = kind.map(|kind| String::from_utf8(kind.into())).transpose();
        let invalid = |_| Problem::bad_request("invalid_content_type", "Content-Type is not UTF-8");
        Ok(Content { content_type: content_type.map_err(invalid)?, body: self.body.clone() })
    }

    /// The body as JSON, whatever its content type. An empty one is `{}`.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Problem> {
        json::parse(if self.body.trim_ascii().is_empty() { b"{}" } else { &self.body })
    }

    /// The body as a JSON object with no field but these.
    pub fn fields(&self, known: &[&[&str]]) -> Result<Fields<'_>, Problem> {
        let fields: Fields<'_> = self.json()?;
        fields.allow_only(known).map(|()| fields)
    }
}

/// For a route that reads no body: refuses one that gives a name a value, as JSON and forms do,
/// since ignoring it would do something other than what was asked. A dummy such as `{}` passes.
pub fn refuse_parameters(body: &[u8], known: &[&str]) -> Result<(), Problem> {
    let start = &body[..body.len().min(4096)];
    let name = start.iter().position(|byte| b":=".contains(byte)).map(|end| &start[..end]);
    if !name.is_some_and(|name| name.iter().any(u8::is_ascii_alphabetic)) {
        return Ok(());
    }
    let detail = match known {
        [] => "This route reads no body, and takes no parameters".to_owned(),
        _ => format!("This route reads no body: give {} in the query", known.join(", ")),
    };
    Err(Problem::bad_request("unexpected_body", detail))
}

/// The token of a key or a call. An absent one is empty.
pub fn token<'a>(query: Query<'a>, headers: &'a HeaderMap) -> Cow<'a, [u8]> {
    static HEADER: HeaderName = HeaderName::from_static("esub-token");
    query
        .bytes("token")
        .or_else(|| Some(headers.get(&HEADER)?.as_bytes().into()))
        .unwrap_or_default()
}

pub fn check_key(key: &str, token: &[u8], max: usize) -> Result<(), Problem> {
    let too_long = |code, what| {
        Err(Problem::bad_request(code, format!("{what} longer than {max} bytes (ESUB_MAX_KEY)")))
    };
    match (key.len(), token.len()) {
        (0, _) => Err(Problem::new(StatusCode::NOT_FOUND, "invalid_key", "Missing key")),
        (length, _) if length > max => too_long("invalid_key", "Key"),
        (_, length) if length > max => too_long("invalid_token", "Token"),
        _ => Ok(()),
    }
}
