//! mq-go: one queue, whose every message is pushed to every receiver.
//!
//! The queue is relayed to a topic of its name. A receiver is a subscription to that topic, with a
//! queue and a push consumer of its own.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::asked::{Asked, queue_name};
use super::json;
use super::reply::{self, HTML, JSON, NO_PAGE, TEXT};
use super::site::{Answer, Dialect, Request};
use crate::app::App;
use crate::jobs::Recorded;
use crate::jobs::topics::{Subscription, TopicError};
use crate::jobs::webhooks::{Form, Webhook};
use crate::store::{Expect, NewJob, QueueName, StoreError};
use crate::web::Problem;

/// The time that copies under way get to reach the queue of a receiver that has left.
const SETTLE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct LastId(i64);

impl Recorded for LastId {
    const KIND: &'static str = "mq-go-id";
}

/// Kept under its id.
#[derive(Serialize, Deserialize)]
struct Sender {}

impl Recorded for Sender {
    const KIND: &'static str = "mq-go-sender";
}

/// A receiver's queue that is still to be cleared away, kept under that queue's name.
#[derive(Serialize, Deserialize)]
struct Departed {
    /// No receiver was left to have a copy of what this one did not get.
    was_last: bool,
}

impl Recorded for Departed {
    const KIND: &'static str = "mq-go-departed";
}

/// Told apart by the path: only clients of the later one end it with a slash.
#[derive(Clone, Copy, PartialEq)]
enum Version {
    Documented,
    Later,
}

impl Version {
    fn reply(self, status: StatusCode, body: String) -> Answer {
        Ok(match self {
            Self::Documented => reply::with(status, JSON, body),
            Self::Later => reply::with(status, TEXT, body + "\n"),
        })
    }

    fn no_such_connection(self, status: StatusCode, id: i64) -> Answer {
        self.reply(status, format!(r#"{{"status":"Error: no such connection.", "id": {id}}}"#))
    }
}

#[derive(Clone)]
pub struct MqGo {
    app: Arc<App>,
    queue: QueueName,
}

impl Dialect for MqGo {
    const NAME: &'static str = "mqgo";
    const ROUTES: &'static [&'static str] = &["connect", "send", "disconnect", "dashboard"];

    async fn answer(&self, request: Request) -> Answer {
        let asked = Asked::read(&self.app, request).await?;
        let is_slashed = asked.path().matches('/').count() > 1;
        let version = if is_slashed { Version::Later } else { Version::Documented };
        let text = || asked.text().map(|text| json::without_trailing_commas(&text));
        match Self::route_word(asked.path()) {
            "connect" => self.connect(version, &text()?).await,
            "send" => self.send(version, &text()?).await,
            "disconnect" => self.disconnect(version, &text()?).await,
            "dashboard" => self.dashboard().await,
            _ => Ok(reply::with(StatusCode::NOT_FOUND, TEXT, NO_PAGE)),
        }
    }

    fn refuse(problem: &Problem) -> Response {
        let body = json!({ "status": format!("Error: {}", problem.detail) });
        reply::with(problem.status, JSON, json::compact(&body))
    }
}

impl MqGo {
    /// Also starts the relay, which runs until shutdown.
    pub fn start(app: &Arc<App>) -> Result<Self, String> {
        let this = Self { app: Arc::clone(app), queue: app.config.dialects.mqgo_queue.clone() };
        this.queue_of(i64::MAX).map_err(|_| "ESUB_MQGO_QUEUE: expected at most 180 bytes")?;
        if app.config.webhooks.push_allow.is_empty() {
            tracing::warn!("mq-go refuses every receiver until ESUB_PUSH_ALLOW lists its host");
        }
        let worker = this.clone();
        tokio::spawn(app.stop.clone().run_until_cancelled_owned(async move {
            tokio::join!(worker.app.topics.relay(worker.queue.clone()), worker.keep_tidy())
        }));
        Ok(this)
    }

    /// Also the name of that receiver's subscription.
    fn queue_of(&self, receiver: i64) -> Result<QueueName, Problem> {
        queue_name(&format!("{}.{receiver}", self.queue))
    }

    async fn next_id(&self) -> Result<i64, StoreError> {
        let next = |last: Option<LastId>| Ok(LastId(last.map_or(0, |last| last.0) + 1));
        self.app.queues.update_record("last", next).await.map(|last| last.0)
    }

    async fn connect(&self, version: Version, text: &str) -> Answer {
        let [url, mode] = json::fields(text, ["ClientURL", "mode"])?;
        let id = match mode.string()?.as_deref() {
            Some("send") => {
                let id = self.next_id().await?;
                self.app.queues.put_record(&id.to_string(), &Sender {}, Expect::Anything).await?;
                id
            }
            Some("receive") => {
                self.add_receiver(version, url.string()?.unwrap_or_default()).await?
            }
            _ => return Err(mode.must_be("send or receive")),
        };
        version.reply(StatusCode::OK, format!(r#"{{"id":{id}}}"#))
    }

    async fn add_receiver(&self, version: Version, url: String) -> Result<i64, Problem> {
        let has_scheme = url.split(['/', '?']).next().is_some_and(|start| start.ends_with(':'));
        let url = if has_scheme { url } else { format!("http://{url}") };
        let bad_url =
            |cause| Problem::bad_request("invalid_parameter", format!("ClientURL: {cause}"));
        self.app.webhooks.check(&url).map_err(bad_url)?;
        let settings = &self.app.config.dialects;
        let consumer = Webhook {
            concurrency: settings.mqgo_workers,
            timeout: settings.mqgo_timeout,
            max_backoff: Duration::from_secs(60),
            form: if version == Version::Later { Form::Text } else { Form::Json },
            until_answered: true,
            ..Webhook::new(url)
        };
        let id = self.next_id().await?;
        let queue = self.queue_of(id)?;
        self.app.webhooks.set(&queue, &consumer).await?;
        self.app.topics.subscribe(&self.queue, &queue, Subscription::new(&queue, None)).await?;
        Ok(id)
    }

    async fn send(&self, version: Version, text: &str) -> Answer {
        let [id, body] = json::fields(text, ["id", "body"])?;
        let (id, body) = (id.get::<i64>("an integer")?.unwrap_or(0), body.string()?);
        let queues = &self.app.queues;
        if version == Version::Documented
            && queues.record::<Sender>(&id.to_string()).await?.is_none()
        {
            return version.no_such_connection(StatusCode::BAD_REQUEST, id);
        }
        queues.push(NewJob::new(self.queue.clone(), body.unwrap_or_default())).await?;
        let body = match version {
            Version::Documented => format!(r#"{{"status":"Message enqueued.","id":{id}}}"#),
            Version::Later => format!(r#"{{"status": "Message enqueued", "id": {id}}}"#),
        };
        version.reply(StatusCode::OK, body)
    }

    async fn disconnect(&self, version: Version, text: &str) -> Answer {
        let [id] = json::fields(text, ["id"])?;
        let id = id.get::<i64>("an integer")?.unwrap_or(0);
        let was_sender = self.app.queues.delete_record::<Sender>(&id.to_string()).await?;
        if !was_sender && !self.remove_receiver(id).await? {
            return version.no_such_connection(StatusCode::OK, id);
        }
        let body = format!(r#"{{"id":{id},"message":"Disconnected.","status":"Disconnected."}}"#);
        version.reply(StatusCode::OK, body)
    }

    /// Does not wait for pushes in flight: a receiver may disconnect while it handles one.
    async fn remove_receiver(&self, id: i64) -> Result<bool, Problem> {
        let Ok(queue) = self.queue_of(id) else { return Ok(false) };
        let was_last = match self.app.topics.unsubscribe(&self.queue, &queue).await {
            Err(TopicError::NoSuchTopic(_) | TopicError::NoSuchSubscription(_)) => {
                return Ok(false);
            }
            left => left?.subscriptions.is_empty(),
        };
        self.app.queues.put_record(&queue, &Departed { was_last }, Expect::Anything).await?;
        self.app.webhooks.remove(&queue).await?;
        Ok(true)
    }

    async fn keep_tidy(&self) -> Infallible {
        loop {
            let pick = |name: String, it: Departed| QueueName::new(&name).map(|name| (name, it));
            let departed = self.app.queues.scan_records(pick).await.unwrap_or_default();
            tokio::time::sleep(SETTLE).await;
            for (queue, Departed { was_last }) in departed {
                if let Err(error) = self.clear_away(&queue, was_last).await {
                    tracing::warn!(%error, ?queue, "cannot clear a receiver's queue away yet");
                }
            }
        }
    }

    async fn clear_away(&self, queue: &QueueName, was_last: bool) -> Result<(), StoreError> {
        let queues = &self.app.queues;
        self.app.webhooks.remove(queue).await?;
        if was_last && !queues.move_to_front(queue, &self.queue).await? {
            return Ok(());
        }
        match queues.store().delete_queue(queue.clone()).await {
            Ok(()) | Err(StoreError::NoSuchQueue(_)) => {}
            Err(error) => return Err(error),
        }
        queues.delete_record::<Departed>(queue).await.map(drop)
    }

    async fn dashboard(&self) -> Answer {
        let readers = match self.app.topics.get(&self.queue).await {
            Err(TopicError::NoSuchTopic(_)) => 0,
            topic => topic?.subscriptions.len(),
        };
        let writers = self.app.queues.scan_records(|_, _: Sender| [()]).await?.len();
        let queue = self.app.queues.store().queue(self.queue.clone()).await?;
        let (waiting, sent) =
            queue.map_or((0, 0), |it| (it.counts.ready + it.counts.leased, it.totals.acked));
        let page = format!(
            "<h1>Dashboard</h1>\n<p>Readers: {readers}</p>\n<p>Writers: {writers}</p>\n\
             <p>Queue len: {waiting}</p>\n<p>Completed sends: {sent}</p>\n"
        );
        Ok(reply::ok(HTML, page))
    }
}
