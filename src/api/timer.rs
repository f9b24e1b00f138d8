//! Times a request, and records it even when the client leaves first.

use std::sync::Arc;
use std::time::Instant;

use axum::response::Response;
use http::{Method, StatusCode};
use tracing::{Level, debug, enabled};

use crate::app::App;
use crate::metrics::{Event, Labels, Tally};
use crate::web::server::ResponseFuture;

pub struct Timer {
    pub app: Arc<App>,
    pub started: Instant,
    pub labels: Labels,
    /// Kept only when a tag or a log line will use it.
    pub key: Option<Box<str>>,
    pub is_counted: bool,
    status: Option<StatusCode>,
}

impl Timer {
    pub fn start(app: &Arc<App>, route: &'static str, method: &Method) -> Self {
        let method = match *method {
            Method::GET => "GET",
            Method::POST => "POST",
            Method::PUT => "PUT",
            Method::HEAD => "HEAD",
            Method::DELETE => "DELETE",
            _ => "other",
        };
        let event = Event::Request;
        let labels = Labels { event, route, method, success: false, auth: false, confirmed: false };
        let (app, started) = (Arc::clone(app), Instant::now());
        Self { app, started, labels, key: None, is_counted: true, status: None }
    }

    pub fn describe(&mut self, key: &str, token: &[u8]) {
        self.labels.auth = !token.is_empty();
        if self.app.metrics.tags_keys() || enabled!(Level::DEBUG) {
            self.key = Some(key.into());
        }
    }

    /// Records this status, whatever the response says.
    pub fn refused(mut self, status: StatusCode) -> Self {
        self.status = Some(status);
        self
    }

    pub fn stop(mut self, response: Response) -> Response {
        self.status.get_or_insert(response.status());
        response
    }

    pub fn answer(self, response: Response) -> ResponseFuture {
        Box::pin(std::future::ready(self.stop(response)))
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if !self.is_counted {
            return;
        }
        let (key, elapsed) = (self.key.as_deref(), self.started.elapsed());
        let status = self.status.map(|status| status.as_u16());
        let labels = Labels { success: status.is_some_and(|status| status < 400), ..self.labels };
        self.app.metrics.record(labels, key, Tally::of(elapsed));
        let (Labels { method, route, .. }, ms) = (labels, elapsed.as_secs_f64() * 1e3);
        match status {
            Some(status) => debug!(method, route, key, status, ms, "answered"),
            None => debug!(method, route, key, ms, "client left"),
        }
    }
}
