//! What the server is told of a job, on the socket or by HTTP.

use std::time::Duration;

use bytes::Bytes;
use serde_json::{Value, json};

use super::Job;
use crate::cli::client::{Request, with_compact_body};

/// A queue's defaults, for a server that has no backoff of its own.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);

pub enum Verdict<'a> {
    Ack { reply: Bytes, content_type: Option<&'a str> },
    Nack { reason: &'a str, retry: Retry },
}

#[derive(Clone, Copy)]
pub enum Retry {
    After(Duration),
    Backoff,
    Never,
    /// The delivery was no attempt.
    Snoozed(Duration),
    /// Nor was this one, and the job keeps its turn.
    GivenBack,
}

impl Retry {
    fn fields(self) -> Value {
        match self {
            Self::After(delay) => json!({ "delay": delay.as_secs_f64() }),
            Self::Backoff => json!({ "delay": "backoff" }),
            Self::Never => json!({ "final": true }),
            Self::Snoozed(delay) => json!({ "delay": delay.as_secs_f64(), "count": false }),
            Self::GivenBack => json!({ "to": "front", "count": false }),
        }
    }
}

impl Verdict<'_> {
    pub fn message(&self, lease: &str) -> Value {
        match self {
            Self::Ack { reply, content_type } => with_compact_body(
                json!({ "type": "ack", "lease": lease, "content_type": content_type }),
                reply,
            ),
            Self::Nack { reason, retry } => {
                let mut nack = retry.fields();
                (nack["type"], nack["lease"]) = ("nack".into(), lease.into());
                nack["reason"] = (*reason).into();
                nack
            }
        }
    }

    pub fn request(&self, job: &Job) -> Request {
        match self {
            Self::Ack { reply, content_type } => {
                job.request("ack", reply.clone()).content_type(*content_type)
            }
            Self::Nack { reason, retry } => {
                job.request("nack", reason.to_string()).params(&retry.fields())
            }
        }
    }

    /// The nearest nack that a server understands if it knows only `delay` and `to`.
    pub fn plain_request(&self, job: &Job) -> Option<Request> {
        let Self::Nack { reason, retry } = self else { return None };
        let nack = job.request("nack", reason.to_string());
        let delay = match *retry {
            Retry::GivenBack => return Some(nack.param("to", Some("front"))),
            Retry::After(delay) | Retry::Snoozed(delay) => delay,
            Retry::Never => Duration::ZERO,
            Retry::Backoff => {
                let factor = 2u32.saturating_pow(job.attempts.saturating_sub(1));
                FIRST_BACKOFF.saturating_mul(factor).min(LONGEST_BACKOFF)
            }
        };
        Some(nack.duration("delay", Some(delay)))
    }
}
