//! What clients are told when the core refuses or fails.

use http::StatusCode;

use crate::base::budget::Exhausted;
use crate::dispatch::stored::NotStored;
use crate::jobs::topics::TopicError;
use crate::jobs::webhooks::{BadUrl, WebhookError};
use crate::replies::{Dismissal, Outcome, Refusal};
use crate::store::{Emitted, Settled, StoreError};
use crate::web::Problem;

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let (status, code) = match error {
            StoreError::NoSuchQueue(_) => (StatusCode::NOT_FOUND, "unknown_queue"),
            StoreError::QueueExists(_) => (StatusCode::CONFLICT, "queue_exists"),
            StoreError::QueueFull { .. } => (StatusCode::TOO_MANY_REQUESTS, "queue_full"),
            StoreError::TooManyQueues(_) => (StatusCode::INSUFFICIENT_STORAGE, "too_many_queues"),
            StoreError::TooManySchedules(_) => {
                (StatusCode::INSUFFICIENT_STORAGE, "too_many_schedules")
            }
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

pub fn settlement(settled: Settled) -> Result<(), Problem> {
    const LOST: &str = "This is not the job's current lease: it ran out, or the job was settled";
    let lost = |detail| Problem::new(StatusCode::CONFLICT, "lease_lost", detail);
    match settled {
        Settled::Done => Ok(()),
        Settled::NotHeld => Err(lost(LOST)),
        Settled::Cancelled => Err(Problem { cancelled: true, ..lost("The job was cancelled") }),
        Settled::NoRoomForReply => Err(replies_full("; the lease goes on")),
    }
}

pub fn emission(emitted: Emitted) -> Result<(), Problem> {
    match emitted {
        Emitted::Done => Ok(()),
        Emitted::NotHeld => settlement(Settled::NotHeld),
        Emitted::Cancelled => settlement(Settled::Cancelled),
        Emitted::Gap(next) => {
            let detail = format!("The lease's next seq is {next}");
            Err(Problem::new(StatusCode::CONFLICT, "output_gap", detail))
        }
        Emitted::TooMuch => {
            const FULL: &str = "The call has as much output as it may (ESUB_MAX_OUTPUT)";
            Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "output_too_large", FULL))
        }
    }
}

pub fn replies_full(consequence: &str) -> Problem {
    let detail = format!("No room for the reply (ESUB_REPLAY_MAX_BYTES){consequence}");
    Problem::new(StatusCode::INSUFFICIENT_STORAGE, "replies_full", detail)
}

pub fn cluster_down(cause: impl ToString) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "cluster_unavailable", cause.to_string())
}

/// The error that a replier is told, over HTTP and on a prep alike.
pub fn verdict(outcome: Outcome) -> Result<(), Problem> {
    let (status, code, detail) = match outcome {
        Outcome::Delivered | Outcome::Confirmed => return Ok(()),
        Outcome::UnknownKey => (StatusCode::NOT_FOUND, "unknown_key", "Unknown key"),
        Outcome::NoListeners | Outcome::Stranded => {
            (StatusCode::NOT_FOUND, "no_listeners", "No listeners remain")
        }
        Outcome::InvalidToken => (StatusCode::FORBIDDEN, "invalid_token", "Invalid token"),
        Outcome::Unreachable => {
            return Err(cluster_down("Cannot reach Redis or the node that holds the key"));
        }
        Outcome::Busy => return Err(Exhausted.into()),
        Outcome::ShuttingDown => return Err(Problem::shutting_down()),
    };
    Err(Problem::new(status, code, detail))
}

impl From<NotStored> for Problem {
    fn from(cause: NotStored) -> Self {
        match cause {
            NotStored::Full => replies_full(""),
            NotStored::Busy => Exhausted.into(),
            NotStored::Failed(error) => (*error).into(),
        }
    }
}

impl From<Dismissal> for Problem {
    fn from(dismissal: Dismissal) -> Self {
        match dismissal {
            Dismissal::Replaced => {
                Self::new(StatusCode::CONFLICT, "replaced", "Replaced by a newer sub")
            }
            Dismissal::Refused => Refusal::TokenMismatch.into(),
            Dismissal::ShuttingDown => Self::shutting_down(),
        }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (code, detail) = match refusal {
            Refusal::TokenMismatch => ("token_mismatch", "Sub already exists, token mismatch"),
            Refusal::SharingMismatch => ("shared_mismatch", "Sub already exists, shared mismatch"),
            Refusal::ShuttingDown => return Self::shutting_down(),
        };
        Self::new(StatusCode::FORBIDDEN, code, detail)
    }
}

pub fn not_in_a_cluster() -> Problem {
    Problem::new(
        StatusCode::NOT_FOUND,
        "no_cluster",
        "This node is not in a cluster (ESUB_CLUSTER)",
    )
}
