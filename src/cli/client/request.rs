//! A request that can be sent to any server, and sent again.

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderName, Method};
use percent_encoding::percent_encode;
use serde_json::Value;

use crate::jobs::headers::RESERVED;

/// Any text as one segment of a path.
pub fn segment(text: &str) -> impl Display {
    percent_encode(text.as_bytes(), RESERVED)
}

#[derive(Clone)]
pub struct Request {
    pub(super) method: Method,
    pub(super) target: String,
    pub(super) headers: Vec<(HeaderName, Vec<u8>)>,
    pub(super) body: Bytes,
    /// How long the server may hold it; `None` is for ever.
    pub(super) wait: Option<Duration>,
    pub(super) is_repeatable: bool,
}

impl Request {
    pub fn get(path: String) -> Self {
        Self { method: Method::GET, is_repeatable: true, ..Self::post(path, Bytes::new()) }
    }

    pub fn post(path: String, body: impl Into<Bytes>) -> Self {
        Self {
            method: Method::POST,
            target: path,
            headers: Vec::new(),
            body: body.into(),
            wait: Some(Duration::ZERO),
            is_repeatable: false,
        }
    }

    pub fn put(path: String, body: impl Into<Bytes>) -> Self {
        Self { method: Method::PUT, is_repeatable: true, ..Self::post(path, body) }
    }

    pub fn delete(path: String) -> Self {
        Self { method: Method::DELETE, ..Self::post(path, Bytes::new()) }
    }

    /// For work that takes as long as the backlog makes it.
    pub fn patient(self) -> Self {
        self.wait(None)
    }

    /// Says whether sending it twice does no harm.
    pub fn repeatable(self, is_repeatable: bool) -> Self {
        Self { is_repeatable, ..self }
    }

    pub fn param(self, name: &str, value: Option<impl Display>) -> Self {
        match value {
            Some(value) => self.raw_param(name, value.to_string().as_bytes()),
            None => self,
        }
    }

    /// The members of a JSON object.
    pub fn params(self, members: &Value) -> Self {
        members.as_object().into_iter().flatten().fold(self, |request, (name, value)| match value {
            Value::String(text) => request.param(name, Some(text)),
            Value::Bool(is_on) => request.param(name, Some(u8::from(*is_on))),
            // JSON would give a small number an exponent.
            number => request.param(name, number.as_f64()),
        })
    }

    pub fn flag(self, name: &str, is_on: bool) -> Self {
        self.param(name, is_on.then_some(1))
    }

    pub fn duration(self, name: &str, value: Option<Duration>) -> Self {
        self.param(name, value.map(|value| value.as_secs_f64()))
    }

    /// Asks the server to hold the request this long, or with `None` for ever.
    pub fn wait(self, wait: Option<Duration>) -> Self {
        Self { wait, ..self }.duration("wait", wait)
    }

    pub fn header(mut self, name: HeaderName, value: impl Into<Vec<u8>>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn content_type(self, kind: Option<&str>) -> Self {
        match kind {
            Some(kind) => self.header(CONTENT_TYPE, kind),
            None => self,
        }
    }

    /// A key's token. It goes in a header when one can carry it, since proxies log URLs.
    pub fn token(self, token: &[u8]) -> Self {
        if token.is_empty() {
            self
        } else if token.iter().all(u8::is_ascii_graphic) {
            self.header(HeaderName::from_static("esub-token"), token)
        } else {
            self.raw_param("token", token)
        }
    }

    fn raw_param(mut self, name: &str, value: &[u8]) -> Self {
        let separator = if self.target.contains('?') { '&' } else { '?' };
        self.target += &format!("{separator}{name}={}", percent_encode(value, RESERVED));
        self
    }
}
