//! Queues: settings, figures and workers.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Millis;
pub use crate::base::queue_name::{BadQueueName, QueueName};

/// How far back [`Store::history`](super::Store::history) reaches.
pub const HISTORY_SECONDS: i64 = 300;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct QueueSettings {
    pub lease: Duration,
    pub delay: Duration,
    /// Zero keeps jobs for ever.
    pub retention: Duration,
    /// Zero is unlimited.
    pub max_attempts: u32,
    /// Bounds ready, delayed and leased jobs together. Zero is unlimited.
    pub max_jobs: u64,
    pub paused: bool,
    /// The longest that one delivery may last. Zero is no limit.
    pub timeout: Duration,
    pub backoff: Duration,
    pub max_backoff: Duration,
    /// The most jobs of one group that are leased. Zero is unlimited.
    pub group_concurrency: u32,
    /// The most jobs that are leased. Zero is unlimited.
    pub concurrency: u32,
    pub rate: Option<Rate>,
}

/// A token bucket that holds `jobs` and refills evenly over `per`, so that a span T has at most
/// `jobs + jobs * T / per` deliveries. One that is undone is not refunded. A new rate starts full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rate {
    /// Above zero.
    pub jobs: u32,
    pub per: Duration,
}

/// Why none of a queue's ready jobs can be taken. The first that applies is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeldBack {
    Paused,
    Concurrency,
    Rate,
    /// Every ready job waits for another of its group.
    Groups,
}

impl Default for QueueSettings {
    fn default() -> Self {
        Self {
            lease: Duration::from_secs(30),
            delay: Duration::ZERO,
            retention: Duration::ZERO,
            max_attempts: 10,
            max_jobs: 0,
            paused: false,
            timeout: Duration::ZERO,
            backoff: Duration::from_secs(1),
            max_backoff: Duration::from_secs(300),
            group_concurrency: 1,
            concurrency: 0,
            rate: None,
        }
    }
}

impl QueueSettings {
    /// The wait after a job's `attempts`-th failure: `backoff`, doubled for each earlier one and
    /// lengthened at random by up to a quarter, but at most `max_backoff`.
    pub fn backoff_after(&self, attempts: u32) -> Duration {
        let doubled = self.backoff.saturating_mul(2_u32.saturating_pow(attempts.saturating_sub(1)));
        doubled.saturating_add((doubled / 4).mul_f64(fastrand::f64())).min(self.max_backoff)
    }
}

/// New values for some of the [`QueueSettings`]. The default only makes sure that the queue exists.
#[derive(Clone, Copy, Debug, Default)]
pub struct QueueChange {
    /// Refuse unless the queue's existence is this.
    pub must_exist: Option<bool>,
    pub lease: Option<Duration>,
    pub delay: Option<Duration>,
    pub retention: Option<Duration>,
    pub max_attempts: Option<u32>,
    pub max_jobs: Option<u64>,
    pub paused: Option<bool>,
    pub timeout: Option<Duration>,
    pub backoff: Option<Duration>,
    pub max_backoff: Option<Duration>,
    pub group_concurrency: Option<u32>,
    pub concurrency: Option<u32>,
    /// `Some(None)` removes it.
    pub rate: Option<Option<Rate>>,
}

impl QueueChange {
    pub(super) fn applied_to(&self, old: QueueSettings) -> QueueSettings {
        QueueSettings {
            lease: self.lease.unwrap_or(old.lease),
            delay: self.delay.unwrap_or(old.delay),
            retention: self.retention.unwrap_or(old.retention),
            max_attempts: self.max_attempts.unwrap_or(old.max_attempts),
            max_jobs: self.max_jobs.unwrap_or(old.max_jobs),
            paused: self.paused.unwrap_or(old.paused),
            timeout: self.timeout.unwrap_or(old.timeout),
            backoff: self.backoff.unwrap_or(old.backoff),
            max_backoff: self.max_backoff.unwrap_or(old.max_backoff),
            group_concurrency: self.group_concurrency.unwrap_or(old.group_concurrency),
            concurrency: self.concurrency.unwrap_or(old.concurrency),
            rate: self.rate.unwrap_or(old.rate),
        }
    }
}

/// Jobs in each state now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub ready: u64,
    pub delayed: u64,
    pub leased: u64,
    pub dead: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.ready += other.ready;
        self.delayed += other.delayed;
        self.leased += other.leased;
        self.dead += other.dead;
    }
}

/// Events since the queue was created. A take that is undone is taken off again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub pushed: u64,
    pub taken: u64,
    pub acked: u64,
    /// Nacks, and leases that ran out or were abandoned.
    pub failed: u64,
    pub died: u64,
    pub expired: u64,
    pub cancelled: u64,
}

impl Totals {
    /// What has been added since `old`.
    pub(super) fn since(&self, old: &Self) -> Self {
        Self {
            pushed: self.pushed.saturating_sub(old.pushed),
            taken: self.taken.saturating_sub(old.taken),
            acked: self.acked.saturating_sub(old.acked),
            failed: self.failed.saturating_sub(old.failed),
            died: self.died.saturating_sub(old.died),
            expired: self.expired.saturating_sub(old.expired),
            cancelled: self.cancelled.saturating_sub(old.cancelled),
        }
    }
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.pushed += other.pushed;
        self.taken += other.taken;
        self.acked += other.acked;
        self.failed += other.failed;
        self.died += other.died;
        self.expired += other.expired;
        self.cancelled += other.cancelled;
    }
}

/// Events in one second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub pushed: u64,
    pub taken: u64,
    pub acked: u64,
}

#[derive(Clone, Debug)]
pub struct QueueInfo {
    pub name: QueueName,
    pub settings: QueueSettings,
    pub created: Millis,
    /// When it was last configured.
    pub updated: Millis,
    pub counts: Counts,
    pub totals: Totals,
    /// The last complete second.
    pub rates: Traffic,
    /// The time since the oldest ready job was pushed.
    pub oldest_age: Option<Duration>,
    /// `None` if no job is ready.
    pub held_back: Option<HeldBack>,
    /// Takers that wait for a job.
    pub waiting: usize,
}

/// A taker that named itself. Unless it registered, it is forgotten a day after it was last seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Worker {
    pub name: String,
    pub queues: Vec<String>,
    pub started: Millis,
    /// Takes that find nothing move this only every few seconds.
    pub last_seen: Millis,
    pub processed: u64,
    pub failed: u64,
    pub registered: bool,
}
