//! psqlqueue: declared queues with timed leases, and topics, under `/v1`.

mod input;
mod messages;
mod queues;
mod topics;

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode};
use serde::Serialize;

use super::asked::Asked;
use super::json;
use super::reply::{self, HTML, JSON_UTF8, NO_PAGE};
use super::site::{Answer, Dialect, Request, status_or_500};
use crate::app::App;
use crate::web::Problem;

const ROUTES_PAGE: &str = "<!doctype html><title>psqlqueue</title>
<p>This is esubd, speaking psqlqueue. Its routes, under <code>/v1</code>:<pre>
GET POST        /queues, /topics, /subscriptions
GET PUT DELETE  /queues/{id}
GET             /queues/{id}/stats
PUT             /queues/{id}/purge, /queues/{id}/cleanup
GET POST        /queues/{id}/messages
PUT             /queues/{id}/messages/{id}/ack, /queues/{id}/messages/{id}/nack
GET DELETE      /topics/{id}, /subscriptions/{id}
POST            /topics/{id}/messages
GET             /healthz
</pre>
";

pub struct PsqlQueue(pub Arc<App>);

impl Dialect for PsqlQueue {
    const NAME: &'static str = "psqlqueue";
    const ROUTES: &'static [&'static str] = &[
        "queues",
        "stats",
        "purge",
        "cleanup",
        "messages",
        "ack",
        "nack",
        "topics",
        "subscriptions",
        "healthz",
    ];

    /// Fixed words and ids take turns.
    fn route_word(path: &str) -> &str {
        path.trim_end_matches('/').split('/').step_by(2).last().unwrap_or_default()
    }

    async fn answer(&self, request: Request) -> Answer {
        let (app, asked) = (&*self.0, &Asked::read(&self.0, request).await?);
        let path = asked.path().strip_prefix("/v1/").unwrap_or_default();
        let segments: Vec<_> = path.strip_suffix('/').unwrap_or(path).splitn(6, '/').collect();
        match (asked.head.method.clone(), segments.as_slice()) {
            (Method::POST, ["queues"]) => queues::create(app, asked).await,
            (Method::GET, ["queues"]) => queues::list(app, asked).await,
            (Method::PUT, ["queues", q]) => queues::update(app, q, asked).await,
            (Method::GET, ["queues", q]) => queues::show(app, q).await,
            (Method::DELETE, ["queues", q]) => queues::delete(app, q).await,
            (Method::GET, ["queues", q, "stats"]) => queues::stats(app, q).await,
            (Method::PUT, ["queues", q, "purge"]) => queues::purge(app, q).await,
            (Method::PUT, ["queues", q, "cleanup"]) => queues::clean_up(app, q).await,
            (Method::POST, ["queues", q, "messages"]) => messages::publish(app, q, asked).await,
            (Method::GET, ["queues", q, "messages"]) => messages::fetch(app, q, asked).await,
            (Method::PUT, ["queues", q, "messages", id, "ack"]) => messages::ack(app, q, id).await,
            (Method::PUT, ["queues", q, "messages", id, "nack"]) => {
                messages::nack(app, q, id, asked).await
            }
            (Method::POST, ["topics"]) => topics::create(app, asked).await,
            (Method::GET, ["topics"]) => topics::list(app, asked).await,
            (Method::GET, ["topics", t]) => topics::show(app, t).await,
            (Method::DELETE, ["topics", t]) => topics::delete(app, t).await,
            (Method::POST, ["topics", t, "messages"]) => {
                messages::publish_to_topic(app, t, asked).await
            }
            (Method::POST, ["subscriptions"]) => topics::subscribe(app, asked).await,
            (Method::GET, ["subscriptions"]) => topics::subscriptions(app, asked).await,
            (Method::GET, ["subscriptions", s]) => topics::subscription(app, s).await,
            (Method::DELETE, ["subscriptions", s]) => topics::unsubscribe(app, s).await,
            (Method::GET, ["healthz"]) => match app.queues.trouble().await {
                None => Ok(reply::ok(JSON_UTF8, r#"{"success":true}"#)),
                Some(cause) => Err(Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "down", cause)),
            },
            (Method::GET, ["swagger", "index.html"]) => Ok(reply::ok(HTML, ROUTES_PAGE)),
            _ => Ok(reply::with(StatusCode::NOT_FOUND, "text/plain", NO_PAGE.trim_end())),
        }
    }

    fn refuse(problem: &Problem) -> Response {
        #[derive(Serialize)]
        struct Error<'a> {
            code: u8,
            message: &'static str,
            #[serde(skip_serializing_if = "Option::is_none")]
            details: Option<&'a str>,
        }
        let (bad, missing) = (StatusCode::BAD_REQUEST, StatusCode::NOT_FOUND);
        let (status, code, message) = match problem.code {
            "validation" => (bad, 3, "request validation failed"),
            "queue_exists" => (bad, 4, "queue already exists"),
            "unknown_queue" => (missing, 5, "queue not found"),
            "unknown_message" => (missing, 6, "message not found"),
            "topic_exists" => (bad, 7, "topic already exists"),
            "unknown_topic" => (missing, 8, "topic not found"),
            "subscription_exists" => (bad, 9, "subscription already exists"),
            "unknown_subscription" => (missing, 10, "subscription not found"),
            "topic_full" => (StatusCode::INTERNAL_SERVER_ERROR, 1, "internal server error"),
            _ if status_or_500(problem).is_client_error() => {
                (problem.status, 2, "malformed request body")
            }
            _ => (status_or_500(problem), 1, "internal server error"),
        };
        let details = (code == 3).then_some(&*problem.detail);
        reply::with(status, JSON_UTF8, json::compact(&Error { code, message, details }))
    }
}

fn ok(value: &impl Serialize) -> Answer {
    Ok(reply::ok(JSON_UTF8, json::compact(value)))
}

fn created(value: &impl Serialize) -> Answer {
    Ok(reply::with(StatusCode::CREATED, JSON_UTF8, json::compact(value)))
}

fn no_content() -> Answer {
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// `code` is one of those that [`PsqlQueue::refuse`] knows.
fn not_found(code: &'static str) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, code, "Not found")
}
