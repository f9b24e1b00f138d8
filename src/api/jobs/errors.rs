//! What clients are told when the store refuses or fails.

use http::StatusCode;

use crate::jobs::topics::TopicError;
use crate::jobs::webhooks::{BadUrl, WebhookError};
use crate::store::{Settled, StoreError};
use crate::web::Problem;

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let (status, code) = match error {
            StoreError::NoSuchQueue(_) => (StatusCode::NOT_FOUND, "unknown_queue"),
            StoreError::QueueExists(_) => (StatusCode::CONFLICT, "queue_exists"),
            StoreError::QueueFull { .. } => (StatusCode::TOO_MANY_REQUESTS, "queue_full"),
            StoreError::TooManyQueues(_) => (StatusCode::INSUFFICIENT_STORAGE, "too_many_queues"),
            StoreError::TooManyWorkers(_) => (StatusCode::INSUFFICIENT_STORAGE, "too_many_workers"),
            StoreError::WrongToken => (StatusCode::FORBIDDEN, "invalid_token"),
            StoreError::BadCursor => (StatusCode::BAD_REQUEST, "invalid_parameter"),
            StoreError::StoreFull | StoreError::DiskFull => {
                (StatusCode::INSUFFICIENT_STORAGE, "store_full")
            }
            StoreError::Unavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "store_unavailable"),
            StoreError::Damaged(_) => (StatusCode::SERVICE_UNAVAILABLE, "store_damaged"),
        };
        let mut detail = error.to_string();
        if let Some(initial) = detail.get_mut(..1) {
            initial.make_ascii_uppercase();
        }
        Self::new(status, code, detail)
    }
}

impl From<TopicError> for Problem {
    fn from(error: TopicError) -> Self {
        let (status, code) = match error {
            TopicError::NoSuchTopic(_) => (StatusCode::NOT_FOUND, "unknown_topic"),
            TopicError::NoSuchSubscription(_) => (StatusCode::NOT_FOUND, "unknown_subscription"),
            TopicError::SubscriptionExists => (StatusCode::CONFLICT, "subscription_exists"),
            TopicError::TopicFull => (StatusCode::CONFLICT, "topic_full"),
            TopicError::CopiesTooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "body_too_large"),
            TopicError::Store(error) => return error.into(),
        };
        Self::new(status, code, error.to_string())
    }
}

impl From<WebhookError> for Problem {
    fn from(error: WebhookError) -> Self {
        let (status, code) = match error {
            WebhookError::Url(BadUrl::Malformed) => (StatusCode::BAD_REQUEST, "invalid_parameter"),
            WebhookError::Url(BadUrl::NotAllowed(_)) => (StatusCode::FORBIDDEN, "host_not_allowed"),
            WebhookError::TooMany => (StatusCode::CONFLICT, "too_many_push_consumers"),
            WebhookError::Store(error) => return error.into(),
        };
        Self::new(status, code, error.to_string())
    }
}

pub fn verdict(settled: Settled) -> Result<(), Problem> {
    const LOST: &str = "This is not the job's current lease: it ran out, or the job was settled";
    const NO_ROOM: &str = "No room for the reply (ESUB_REPLAY_MAX_BYTES); the lease goes on";
    match settled {
        Settled::Done => Ok(()),
        Settled::NotHeld | Settled::Cancelled => {
            Err(Problem::new(StatusCode::CONFLICT, "lease_lost", LOST))
        }
        Settled::NoRoomForReply => {
            Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, "replies_full", NO_ROOM))
        }
    }
}
