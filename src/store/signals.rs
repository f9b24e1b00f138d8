//! Wake-ups, raised by a store and awaited on this node. A signal says only "look again".

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::QueueName;

#[derive(Default)]
pub struct Signals {
    takers: Mutex<Takers>,
    keys: Mutex<HashMap<String, watch::Sender<()>>>,
    next_timer: Mutex<Option<Instant>>,
    timer_moved: Notify,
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
    notify: Notify,
}

impl Bell {
    /// False if it was ringing already.
    fn ring(&self, queue: &QueueName, label: &Option<String>) -> bool {
        let mut rung_for = self.rung_for.lock();
        let silent = rung_for.is_none();
        if silent {
            *rung_for = Some((queue.clone(), label.clone()));
            self.notify.notify_one();
        }
        silent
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

    /// Any number of jobs may have become available: wakes all the queue's takers.
    pub fn changed(&self, queue: &QueueName) {
        for (label, line) in self.takers.lock().lines.get(queue).into_iter().flatten() {
            for bell in line.values() {
                bell.ring(queue, label);
            }
        }
    }

    /// A reply was stored under `key`, or its call failed.
    pub fn reply(&self, key: &str) {
        if let Some(watchers) = self.keys.lock().get(key) {
            watchers.send_replace(());
        }
    }

    /// Any signal may have been missed: wakes every taker and every watcher.
    pub fn everything(&self) {
        self.awaited_queues().iter().for_each(|queue| self.changed(queue));
        self.keys.lock().values().for_each(|watchers| watchers.send_replace(()));
    }

    /// Something falls due in `wait`.
    pub fn timer(&self, wait: Duration) {
        // Looking again early is harmless, and bounds the effect of a step in the wall clock.
        let at = Instant::now() + wait.min(Duration::from_secs(600));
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
        let receiver = self.keys.lock().entry(key.to_owned()).or_default().subscribe();
        KeyWatch { signals: self, key, receiver: Some(receiver) }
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

pub struct KeyWatch<'a> {
    signals: &'a Signals,
    key: &'a str,
    receiver: Option<watch::Receiver<()>>,
}

impl KeyWatch<'_> {
    /// Returns once the key has been signalled since the watch began or this last returned.
    pub async fn changed(&mut self) {
        if let Some(receiver) = &mut self.receiver {
            // The sender stays in the map for as long as it has a receiver.
            let _ = receiver.changed().await;
        }
    }
}

impl Drop for KeyWatch<'_> {
    fn drop(&mut self) {
        let mut keys = self.signals.keys.lock();
        self.receiver = None;
        if keys.get(self.key).is_some_and(watch::Sender::is_closed) {
            keys.remove(self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn queue(name: &str) -> QueueName {
        QueueName::new(name).unwrap()
    }

    fn is_woken(taker: &mut Taker) -> bool {
        taker.woken().now_or_never().is_some()
    }

    #[test]
    fn a_job_wakes_the_longest_waiting_taker_that_wants_it() {
        let (signals, q) = (Signals::default(), [queue("q")]);
        let labels = [Some("other".to_owned()), Some("mine".to_owned()), None];
        let mut takers = labels.each_ref().map(|label| signals.join(&q, label));
        signals.ready(&q[0], &labels[1], 1);
        assert_eq!(takers.each_mut().map(is_woken), [false, true, false]);
        signals.ready(&q[0], &None, 5);
        assert_eq!(takers.each_mut().map(is_woken), [false, false, true]);
    }

    #[test]
    fn a_wake_up_is_passed_on_unless_it_was_used() {
        let (signals, queues) = (Signals::default(), [queue("a"), queue("b")]);
        for (took, passed_on) in [(None, true), (Some(0), true), (Some(1), false)] {
            let mut first = signals.join(&queues, &None);
            let mut second = signals.join(&queues[1..], &None);
            signals.ready(&queues[1], &None, 1);
            if let Some(index) = took {
                assert!(is_woken(&mut first));
                first.took(&queues[index], &None);
            }
            drop(first);
            assert_eq!(is_woken(&mut second), passed_on);
        }
        assert!(signals.awaited_queues().is_empty());
    }

    #[test]
    fn a_key_is_forgotten_with_its_last_watcher() {
        let signals = Signals::default();
        let (first, mut second) = (signals.watch("key"), signals.watch("key"));
        drop(first);
        signals.reply("key");
        assert!(second.changed().now_or_never().is_some());
        drop(second);
        assert!(signals.keys.lock().is_empty());
    }
}
