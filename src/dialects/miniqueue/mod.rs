//! MiniQueue: topics that are work queues, consumed over a two-way stream.

mod command;
mod session;

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode};
use serde_json::json;

use super::asked::{Asked, decoded, queue_name};
use super::json;
use super::reply::{self, JSON, NO_PAGE, TEXT};
use super::site::{Answer, Dialect, Request, status_or_500};
use crate::app::App;
use crate::store::{NewJob, QueueName, StoreError};
use crate::web::Problem;

pub struct MiniQueue(pub Arc<App>);

impl Dialect for MiniQueue {
    const NAME: &'static str = "miniqueue";
    const ROUTES: &'static [&'static str] = &["publish", "subscribe", "delete"];

    fn route_word(path: &str) -> &str {
        path.trim_start_matches('/').split_once('/').map_or("delete", |(word, _)| word)
    }

    async fn answer(&self, request: Request) -> Answer {
        let (uri, method) = (request.uri().clone(), request.method().clone());
        let segments: Vec<_> = uri.path().splitn(4, '/').skip(1).collect();
        match (method, segments.as_slice()) {
            (_, [.., ""]) => Ok(reply::with(StatusCode::NOT_FOUND, TEXT, NO_PAGE)),
            (Method::POST, ["publish", topic]) => self.publish(topic_of(topic)?, request).await,
            (Method::POST, ["subscribe", topic]) => {
                session::start(&self.0, topic_of(topic)?, request.into_body()).await
            }
            (Method::DELETE, [topic]) => self.purge(topic_of(topic)?).await,
            (_, [_] | ["publish" | "subscribe", _]) => {
                Ok(StatusCode::METHOD_NOT_ALLOWED.into_response())
            }
            _ => Ok(reply::with(StatusCode::NOT_FOUND, TEXT, NO_PAGE)),
        }
    }

    fn refuse(problem: &Problem) -> Response {
        let (status, text) = match problem.code {
            "invalid_queue" => (problem.status, "invalid topic value"),
            "incomplete_body" => {
                (StatusCode::INTERNAL_SERVER_ERROR, "error reading the request body")
            }
            "body_too_large" | "body_timeout" => (problem.status, "error reading the request body"),
            "purge_failed" => (problem.status, "failed to purge topic"),
            "shutting_down" => (problem.status, session::NO_NEXT),
            _ => (status_or_500(problem), "error publishing to broker"),
        };
        reply::with(status, JSON, error_line(text))
    }
}

fn topic_of(segment: &str) -> Result<QueueName, Problem> {
    queue_name(&decoded(segment)?)
}

fn error_line(text: &str) -> String {
    json::compact(&json!({ "error": text })) + "\n"
}

impl MiniQueue {
    async fn publish(&self, topic: QueueName, request: Request) -> Answer {
        let asked = Asked::opaque(&self.0, request).await?;
        self.0.queues.push(NewJob::new(topic, asked.body.clone())).await?;
        Ok(StatusCode::CREATED.into_response())
    }

    async fn purge(&self, topic: QueueName) -> Answer {
        match self.0.queues.store().purge(topic).await {
            Ok(()) | Err(StoreError::NoSuchQueue(_)) => Ok(StatusCode::OK.into_response()),
            Err(error) => Err(Problem::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "purge_failed",
                error.to_string(),
            )),
        }
    }
}
