//! A push consumer as it is stored.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::jobs::Recorded;
use crate::store::Job;

/// The longest `Retry-After` that is honoured, unless `max_backoff` is longer.
const LONGEST_ASKED: Duration = Duration::from_secs(24 * 3600);

/// Kept under the name of its queue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Webhook {
    pub url: String,
    /// Requests in flight at once, from each node.
    pub concurrency: usize,
    /// For a whole exchange, from connecting to the end of the response.
    pub timeout: Duration,
    /// The wait after a job's first failure. It doubles with each further one.
    pub backoff: Duration,
    pub max_backoff: Duration,
    pub form: Form,
    /// Any answer counts as delivery, and a job with none is tried again without limit.
    pub until_answered: bool,
    /// Each signs every request.
    #[serde(default)]
    pub secrets: Vec<super::Secret>,
}

impl Recorded for Webhook {
    const KIND: &'static str = "push";
}

/// How a job becomes a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    /// The body, under its own content type.
    Job,
    /// The body, as `text/plain`.
    Text,
    /// `{"body": TEXT}`.
    Json,
}

impl Form {
    pub(super) fn body(self, job: &Job) -> Bytes {
        match self {
            Self::Job | Self::Text => job.content.body.clone(),
            Self::Json => serde_json::json!({ "body": job.text() }).to_string().into(),
        }
    }
}

impl Webhook {
    pub fn new(url: String) -> Self {
        Self {
            url,
            concurrency: 4,
            timeout: Duration::from_secs(30),
            backoff: Duration::from_secs(1),
            max_backoff: Duration::from_secs(300),
            form: Form::Job,
            until_answered: false,
            secrets: Vec::new(),
        }
    }

    /// The wait after a job's attempt number `attempts` has failed. `jitter`, from 0 to 1, adds up
    /// to a quarter, so that jobs which failed together do not return together.
    pub(super) fn delay(&self, attempts: u32, asked_for: Duration, jitter: f64) -> Duration {
        let doubled = self.backoff.saturating_mul(2u32.saturating_pow(attempts.saturating_sub(1)));
        let spread = doubled.min(self.max_backoff).mul_f64(1.0 + jitter / 4.0);
        spread.min(self.max_backoff).max(asked_for.min(LONGEST_ASKED.max(self.max_backoff)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_up_to_its_cap() {
        let consumer = Webhook::new(String::new());
        let delay = |attempts, asked_for, jitter| {
            consumer.delay(attempts, Duration::from_secs(asked_for), jitter).as_secs_f64()
        };
        assert_eq!([1, 2, 3, 10, u32::MAX].map(|n| delay(n, 0, 0.0)), [1., 2., 4., 300., 300.]);
        assert_eq!([delay(3, 0, 1.0), delay(10, 0, 1.0)], [5., 300.]);
        assert_eq!([delay(1, 20, 0.0), delay(1, u64::MAX, 0.0)], [20., 86_400.]);
    }
}
