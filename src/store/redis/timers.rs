//! When each part next has something due. Every node keeps time for every part, so that timers
//! run for as long as any node does; only spans of time cross between Redis and a node.

use std::time::Duration;

use tokio::time::Instant;

use super::operation::Effect::Passing;
use super::operation::{Family, Operation};
use super::session::RETRY;
use super::{Shared, wire};
use crate::store::time::until;

/// After an outage, the other nodes get this long to renew their sessions.
const GRACE: Duration = Duration::from_secs(3);
/// Looking again early is harmless, and bounds the effect of a step in Redis's clock.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

pub struct Timers {
    due: Vec<Option<Instant>>,
    /// The link's count of reconnections, and when it was first seen to be that.
    connected: (u64, Instant),
}

impl Timers {
    pub fn new(parts: usize) -> Self {
        Self { due: vec![Some(Instant::now()); parts], connected: (0, Instant::now()) }
    }
}

impl Shared {
    pub(super) fn tick_in(&self, part: usize, wait: Duration) {
        let at = Instant::now() + wait.min(LONGEST_WAIT);
        if let Some(due) = self.timers.lock().due.get_mut(part) {
            *due = Some(due.map_or(at, |due| due.min(at)));
        }
        self.signals.timer(wait);
    }

    /// A part that fails is tried again soon, and does not hold up the others.
    pub(super) async fn tick(&self) {
        let (now, reconnections) = (Instant::now(), *self.link.reconnections().borrow());
        let (parts, grace) = {
            let mut timers = self.timers.lock();
            if timers.connected.0 != reconnections {
                timers.connected = (reconnections, now);
            }
            // A clock that is not Redis's moves without notice.
            let is_due = |due: &mut Option<Instant>| {
                due.take_if(|due| *due <= now).is_some() || self.options.clock.is_some()
            };
            let due = timers.due.iter_mut().map(is_due).enumerate();
            let parts: Vec<_> = due.filter_map(|(part, is_due)| is_due.then_some(part)).collect();
            (parts, wire::millis((timers.connected.1 + GRACE).saturating_duration_since(now)))
        };
        let tick = |&part: &usize| Operation::new(part, Family::Upkeep, "tick", Passing).arg(grace);
        let waits = self.run_each(parts.iter().map(tick).collect::<Vec<_>>()).await;
        for (part, wait) in parts.into_iter().zip(waits) {
            let wait = wait.map(|wait: Option<i64>| wait.map(|wait| until(0, wait)));
            if let Some(wait) = wait.unwrap_or(Some(RETRY)) {
                self.tick_in(part, wait);
            }
        }
        let next = self.timers.lock().due.iter().flatten().min().copied();
        if let Some(next) = next {
            self.signals.timer(next.saturating_duration_since(Instant::now()));
        }
    }
}
