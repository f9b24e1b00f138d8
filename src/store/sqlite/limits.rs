//! A queue's `concurrency` and `rate`.

use serde::{Deserialize, Serialize};

use super::ledger::QueueState;
use crate::store::time::after;
use crate::store::{HeldBack, Millis, Rate};

/// What has been handed out under a [`Rate`] and not yet been earned back. In these units a job
/// costs `per` in milliseconds, and each millisecond earns `jobs`, so nothing is rounded.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    owed: i64,
    at: Millis,
}

fn cost(rate: Rate) -> i64 {
    after(0, rate.per)
}

impl Bucket {
    fn owed_at(&self, rate: Rate, now: Millis) -> i64 {
        let earned = (now - self.at).max(0).saturating_mul(rate.jobs.into());
        self.owed.saturating_sub(earned).max(0)
    }

    /// When there is room for a job, if there is none now.
    fn blocked_until(&self, rate: Rate, now: Millis) -> Option<Millis> {
        let jobs = u64::from(rate.jobs.max(1));
        let excess = self.owed_at(rate, now) - cost(rate).saturating_mul(jobs as i64 - 1);
        (excess > 0).then(|| now.saturating_add((excess as u64).div_ceil(jobs) as i64))
    }
}

impl QueueState {
    pub fn has_limits(&self) -> bool {
        self.settings.concurrency > 0 || self.settings.rate.is_some()
    }

    /// The limit that leaves no room for another delivery now.
    pub fn limit_reached(&self, now: Millis) -> Option<HeldBack> {
        if (1..=self.counts.leased).contains(&self.settings.concurrency.into()) {
            return Some(HeldBack::Concurrency);
        }
        self.bucket.blocked_until(self.settings.rate?, now).map(|_| HeldBack::Rate)
    }

    /// Counts a delivery under the rate.
    pub fn draw(&mut self, now: Millis) {
        let Some(rate) = self.settings.rate else { return };
        let owed = self.bucket.owed_at(rate, now).saturating_add(cost(rate));
        self.bucket = Bucket { owed, at: now };
        self.refilled = self.bucket.blocked_until(rate, now);
    }

    /// Notes that time has passed. A clock that was set back earns nothing, and forfeits nothing.
    pub fn refill(&mut self, now: Millis) {
        let Some(rate) = self.settings.rate else { return };
        if now < self.bucket.at || self.refilled.is_some_and(|time| time <= now) {
            self.bucket = Bucket { owed: self.bucket.owed_at(rate, now), at: now };
            self.refilled = self.bucket.blocked_until(rate, now);
        }
    }
}
