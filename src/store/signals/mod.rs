//! Wake-ups, raised by a store and awaited on this node. A signal says only "look again".

mod keys;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast};
use tokio::time::Instant;

pub use self::keys::KeyWatch;
use self::keys::Keys;
use super::{CallOutcome, JobId, QueueName};

/// A listener that falls this many revocations behind is told that it has missed some.
const REVOCATIONS_KEPT: usize = 1024;
/// Timers run on the monotonic clock and deadlines on the wall clock, which can be stepped. So
/// while anything is to fall due, the store is asked this often.
const LONGEST_TIMER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Signals {
    takers: Mutex<Takers>,
    keys: Keys,
    next_timer: Mutex<Option<Instant>>,
    timer_moved: Notify,
    settings_epoch: AtomicU64,
    revocations: Revocations,
}

struct Revocations(broadcast::Sender<Option<JobId>>);

impl Default for Revocations {
    fn default() -> Self {
        Self(broadcast::Sender::new(REVOCATIONS_KEPT))
    }
}

/// Lower tickets have waited longer.
type Line = BTreeMap<u64, Arc<Bell>>;

#[derive(Default)]
struct Takers {
    next_ticket: u64,
    /// By queue, then by the label that the takers ask for.
    lines: HashMap<QueueName, HashMap<Option<String>, Line>>,
}

/// The queue and the label of a job that became ready.
type Cause = (QueueName, Option<String>);

#[derive(Default)]
struct Bell {
    rung_for: Mutex<Option<Cause>>,
    /// While it rang there was another cause, which may have woken nobody.
    has_missed_one: AtomicBool,
    notify: Notify,
}

impl Bell {
    /// False if it was ringing already.
    fn ring(&self, queue: &QueueName, label: &Option<String>) -> bool {
        let mut rung_for = self.rung_for.lock();
        if let Some(cause) = &*rung_for {
            if cause.0 != *queue || cause.1 != *label {
                self.has_missed_one.store(true, Ordering::Relaxed);
            }
            return false;
        }
        *rung_for = Some((queue.clone(), label.clone()));
        self.notify.notify_one();
        true
    }
}

impl Signals {
    /// `count` jobs became ready: wakes that many of the longest-waiting takers that want them.
    pub fn ready(&self, queue: &QueueName, label: &Option<String>, mut count: usize) {
        let takers = self.takers.lock();
        let Some(lines) = takers.lines.get(queue) else { return };
        let mut any = lines.get(&None).into_iter().flatten().peekable();
        let picky = lines.get(label).filter(|_| label.is_some());
        let mut picky = picky.into_iter().flatten().peekable();
        while count > 0 {
            let next = match (any.peek(), picky.peek()) {
                (Some((one, _)), Some((other, _))) if other < one => picky.next(),
                _ => any.next().or_else(|| picky.next()),
            };
            let Some((_, bell)) = next else { return };
            count -= usize::from(bell.ring(queue, label));
        }
    }

    /// The queue has room again under its concurrency or its rate: wakes the longest-waiting
    /// taker of each label. A store raises it again after a take that leaves room.
    pub fn room(&self, queue: &QueueName) {
        for (label, line) in self.takers.lock().lines.get(queue).into_iter().flatten() {
            line.values().any(|bell| bell.ring(queue, label));
        }
    }

    /// The queue's settings have changed, so any number of jobs may have become available: wakes
    /// all its takers.
    pub fn changed(&self, queue: &QueueName) {
        self.outdate_settings();
        for (label, line) in self.takers.lock().lines.get(queue).into_iter().flatten() {
            for bell in line.values() {
                bell.ring(queue, label);
            }
        }
    }

    /// Some queue's settings are not what they were. This is all that deleting a queue raises,
    /// since a taker that was woken would create it again.
    pub fn outdate_settings(&self) {
        self.settings_epoch.fetch_add(1, Ordering::Release);
    }

    /// Settings that were read after this number are current for as long as it stays the same.
    pub fn settings_epoch(&self) -> u64 {
        self.settings_epoch.load(Ordering::Acquire)
    }

    /// A leased job was cancelled, or its delivery timed out.
    pub fn revoked(&self, job: JobId) {
        let _ = self.revocations.0.send(Some(job));
    }

    /// Hears of each job that is revoked from now on. `None`, like an error, says that some may
    /// have been missed.
    pub fn revocations(&self) -> broadcast::Receiver<Option<JobId>> {
        self.revocations.0.subscribe()
    }

    /// A reply was stored under `key`, or its call ended.
    pub fn reply(&self, key: &str) {
        self.keys.raise(key, None);
    }

    /// [`Signals::reply`], from a store that has the call's outcome at hand.
    pub fn call_ended(&self, key: &str, job: JobId, outcome: CallOutcome) {
        self.keys.raise(key, Some((job, outcome)));
    }

    /// Any signal may have been missed: wakes every taker and every watcher.
    pub fn everything(&self) {
        self.outdate_settings();
        self.awaited_queues().iter().for_each(|queue| self.changed(queue));
        self.keys.raise_all();
        let _ = self.revocations.0.send(None);
    }

    /// Something falls due in `wait`.
    pub fn timer(&self, wait: Duration) {
        let at = Instant::now() + wait.min(LONGEST_TIMER);
        let mut next = self.next_timer.lock();
        if next.is_none_or(|next| at < next) {
            *next = Some(at);
            self.timer_moved.notify_one();
        }
    }

    /// Returns when the earliest timer is due, and clears it. For one task only.
    pub async fn timer_due(&self) {
        loop {
            let next = *self.next_timer.lock();
            let moved = self.timer_moved.notified();
            match next {
                None => moved.await,
                Some(at) if at <= Instant::now() => break,
                Some(at) => drop(tokio::time::timeout_at(at, moved).await),
            }
        }
        *self.next_timer.lock() = None;
    }

    /// Joins the line of each queue. Join before looking, so that no job falls in between.
    pub fn join(&self, queues: &[QueueName], label: &Option<String>) -> Taker<'_> {
        let bell = Arc::new(Bell::default());
        let mut takers = self.takers.lock();
        takers.next_ticket += 1;
        let ticket = takers.next_ticket;
        for queue in queues {
            let lines = takers.lines.entry(queue.clone()).or_default();
            lines.entry(label.clone()).or_default().insert(ticket, bell.clone());
        }
        let (queues, label) = (queues.to_vec(), label.clone());
        Taker { signals: self, queues, label, ticket, bell, owed: None }
    }

    /// The takers on this node that wait on `queue`.
    pub fn waiting(&self, queue: &str) -> usize {
        self.takers.lock().lines.get(queue).map_or(0, |lines| lines.values().map(Line::len).sum())
    }

    /// The queues on which takers of this node wait, whether or not they exist.
    pub fn awaited_queues(&self) -> Vec<QueueName> {
        self.takers.lock().lines.keys().cloned().collect()
    }

    /// Watches `key`. Watch before looking, so that no reply falls in between.
    pub fn watch<'a>(&'a self, key: &'a str) -> KeyWatch<'a> {
        self.keys.watch(key)
    }
}

/// A place in the lines of some queues. A job wakes one taker only, so a taker that leaves
/// without having dealt with its wake-up passes it on.
pub struct Taker<'a> {
    signals: &'a Signals,
    queues: Vec<QueueName>,
    label: Option<String>,
    ticket: u64,
    bell: Arc<Bell>,
    owed: Option<Cause>,
}

impl Taker<'_> {
    /// Waits for a reason to look again. Call it after a look that found nothing.
    pub async fn woken(&mut self) {
        self.owed = None;
        self.bell.notify.notified().await;
        self.owed = self.bell.rung_for.lock().take();
        self.bell.has_missed_one.store(false, Ordering::Relaxed);
    }

    /// Goes to the back of the lines, with no need to look again. Its wake-up is passed on, perhaps
    /// to a taker of fewer queues or labels, so if that hid another this one is woken too.
    pub fn rejoin(&mut self) {
        let new = self.signals.join(&self.queues, &self.label);
        if std::mem::replace(self, new).bell.has_missed_one.load(Ordering::Relaxed) {
            self.bell.notify.notify_one();
        }
    }

    /// Records a job that this taker got.
    pub fn took(&mut self, queue: &QueueName, label: &Option<String>) {
        self.owed.take_if(|cause| cause.0 == *queue && cause.1 == *label);
    }
}

impl Drop for Taker<'_> {
    fn drop(&mut self) {
        let mut takers = self.signals.takers.lock();
        for queue in &self.queues {
            let Some(lines) = takers.lines.get_mut(queue) else { continue };
            let Some(line) = lines.get_mut(&self.label) else { continue };
            line.remove(&self.ticket);
            if line.is_empty() {
                lines.remove(&self.label);
            }
            if lines.is_empty() {
                takers.lines.remove(queue);
            }
        }
        drop(takers);
        let unheard = self.bell.rung_for.lock().take();
        for (queue, label) in self.owed.take().into_iter().chain(unheard) {
            self.signals.ready(&queue, &label, 1);
        }
    }
}

#[cfg(test)]
mod tests;
