//! When each part next has something due. Every node keeps time for every part, so that timers
//! run for as long as any node does; only spans of time cross between Redis and a node.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::operation::Effect::Passing;
use super::operation::{Family, Operation};
use super::session::{LAST_CHANCE, RETRY};
use super::{Shared, wire};
use crate::store::time::until;

/// After any trouble with a part, the nodes get this long to renew their sessions there.
const GRACE: Duration = Duration::from_secs(3);
/// Looking again early is harmless, and bounds the effect of a step in Redis's clock.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

pub struct Timers {
    parts: Vec<Timer>,
    /// The link's count, as last seen.
    reconnections: u64,
}

#[derive(Clone)]
struct Timer {
    due: Option<Instant>,
    is_ticking: bool,
    last_trouble: Instant,
}

impl Timers {
    pub fn new(parts: usize) -> Self {
        let now = Instant::now();
        let timer = Timer { due: Some(now), is_ticking: false, last_trouble: now };
        Self { parts: vec![timer; parts], reconnections: 0 }
    }
}

impl Shared {
    fn with_timer<T>(&self, part: usize, change: impl FnOnce(&mut Timer) -> T) -> Option<T> {
        self.timers.lock().parts.get_mut(part).map(change)
    }

    pub(super) fn tick_in(&self, part: usize, wait: Duration) {
        let wait = wait.min(LONGEST_WAIT);
        let at = Instant::now() + wait;
        self.with_timer(part, |timer| timer.due = Some(timer.due.map_or(at, |due| due.min(at))));
        self.signals.timer(wait);
    }

    /// What has kept this node from writing may have kept the others from renewing.
    pub(super) fn restart_grace(&self, part: usize) {
        self.with_timer(part, |timer| timer.last_trouble = Instant::now());
    }

    /// Each part ticks by itself, so that one that is silent does not hold up the others.
    pub(super) async fn tick(self: &Arc<Self>) {
        // A clock that is not Redis's moves without notice, and its owner wants to see the effect.
        if self.options.clock.is_some() {
            join_all(self.parts().map(|part| self.clone().tick_part(part))).await;
            return;
        }
        let (now, reconnections) = (Instant::now(), *self.link.reconnections().borrow());
        let mut timers = self.timers.lock();
        if std::mem::replace(&mut timers.reconnections, reconnections) != reconnections {
            timers.parts.iter_mut().for_each(|timer| timer.last_trouble = now);
        }
        for (part, timer) in timers.parts.iter_mut().enumerate().filter(|it| !it.1.is_ticking) {
            if timer.due.take_if(|due| *due <= now).is_some() {
                timer.is_ticking = true;
                self.spawn(self.clone().tick_part(part));
            } else if let Some(due) = timer.due {
                self.signals.timer(due - now);
            }
        }
    }

    async fn tick_part(self: Arc<Self>, part: usize) {
        let grace = self.with_timer(part, |it| GRACE.saturating_sub(it.last_trouble.elapsed()));
        let spans = [grace.unwrap_or_default(), LAST_CHANCE].map(wire::millis);
        let tick = Operation::new(part, Family::Upkeep, "tick", Passing).arg(&spans[..]);
        let wait = match self.run::<Option<i64>>(tick).await {
            Ok(wait) => wait.map(|wait| until(0, wait)),
            Err(_) => {
                self.restart_grace(part);
                Some(RETRY)
            }
        };
        let asked_meanwhile = self.with_timer(part, |timer| {
            timer.is_ticking = false;
            timer.due.take().map(|due| due.saturating_duration_since(Instant::now()))
        });
        if let Some(wait) = wait.into_iter().chain(asked_meanwhile.flatten()).min() {
            self.tick_in(part, wait);
        }
    }
}
