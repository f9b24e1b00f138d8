//! What nodes hear by pub/sub: the changes that scripts announce, and who waits elsewhere.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Shared, wire};
use crate::redis::Notice;
use crate::store::QueueName;

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A report that has not changed is repeated this often, and believed for twice as long.
const REPEAT_INTERVAL: Duration = Duration::from_secs(3);
const QUEUES_REPORTED: usize = 1000;

/// What one script did.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Changes {
    part: usize,
    /// Queue, label and count.
    ready: Vec<(String, String, usize)>,
    changed: Vec<String>,
    room: Vec<String>,
    /// Whether a schedule was stored.
    scheduled: bool,
    /// Whether a queue was deleted.
    deleted: bool,
    revoked: Vec<String>,
    repaired: bool,
    keys: Vec<String>,
    /// Milliseconds until something falls due.
    timer: Option<u64>,
    usage: Option<(u64, u64)>,
}

/// The takers that wait on one node.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Report {
    session: String,
    waiting: HashMap<String, usize>,
}

/// The other nodes' reports, and when each was heard.
#[derive(Default)]
pub struct Waiting(HashMap<String, (Instant, HashMap<String, usize>)>);

impl Waiting {
    pub fn on(&self, queue: &str) -> usize {
        self.0.values().filter_map(|(_, waiting)| waiting.get(queue)).sum()
    }
}

pub async fn listen(shared: Arc<Shared>) {
    let mut changes = shared.link.subscribe(&shared.channel);
    let mut reports = shared.link.subscribe(&shared.link.keys().channel("waiting"));
    loop {
        tokio::select! {
            notice = changes.next() => match notice {
                Notice::Message(json) => match serde_json::from_slice(&json) {
                    Ok(changes) => shared.raise(changes),
                    Err(_) => shared.look_again(),
                },
                Notice::Missed => shared.look_again(),
            },
            notice = reports.next() => if let Notice::Message(json) = notice
                && let Ok(Report { session, waiting }) = serde_json::from_slice(&json)
                && session != shared.session
            {
                shared.others_waiting.lock().0.insert(session, (Instant::now(), waiting));
            },
        }
    }
}

/// Tells the other nodes who waits here, and tells those who wait when Redis is in trouble.
pub async fn report(shared: Arc<Shared>) {
    let channel = shared.link.keys().channel("waiting");
    let (mut last, mut sent, mut warned) = (Report::default(), Instant::now(), None::<Instant>);
    loop {
        tokio::time::sleep(LOOK_INTERVAL).await;
        let is_fresh = |heard: &Instant| heard.elapsed() < 2 * REPEAT_INTERVAL;
        shared.others_waiting.lock().0.retain(|_, (heard, _)| is_fresh(heard));
        // A wait that ran out unwoken would say that there is nothing, which nobody knows.
        if shared.link.trouble().is_none() {
            warned = None;
        } else if warned.is_none_or(|warned| warned.elapsed() > REPEAT_INTERVAL) {
            warned = Some(Instant::now());
            shared.signals.everything();
        }
        let mut queues = shared.signals.awaited_queues();
        queues.sort_unstable();
        let count = |queue: &QueueName| (queue.to_string(), shared.signals.waiting(queue));
        let waiting = queues.iter().take(QUEUES_REPORTED).map(count).collect();
        let report = Report { session: shared.session.clone(), waiting };
        let is_due = !report.waiting.is_empty() && sent.elapsed() > REPEAT_INTERVAL;
        if is_due || report.waiting != last.waiting {
            let (link, channel) = (shared.quick_link.clone(), channel.clone());
            let json = serde_json::to_vec(&report).unwrap_or_default();
            shared.spawn(async move { drop(link.publish(&channel, &json).await) });
            (last, sent) = (report, Instant::now());
        }
    }
}

impl Shared {
    fn raise(&self, changes: Changes) {
        if let Some(usage) = changes.usage {
            self.note_usage(changes.part, usage);
        }
        for (queue, label, count) in changes.ready {
            if let Ok(queue) = QueueName::new(&queue) {
                self.signals.ready(&queue, &wire::unmarked(&label), count);
            }
        }
        for queue in changes.changed.iter().flat_map(|queue| QueueName::new(queue)) {
            self.signals.changed(&queue);
        }
        for queue in changes.room.iter().flat_map(|queue| QueueName::new(queue)) {
            self.signals.room(&queue);
        }
        if changes.scheduled {
            self.unscheduled.lock().forget();
        }
        if changes.deleted {
            self.signals.outdate_settings();
        }
        changes.revoked.iter().flat_map(|id| id.parse()).for_each(|id| self.signals.revoked(id));
        if changes.repaired {
            tracing::warn!(changes.part, "Redis had kept half of a write; the store is repaired");
            self.repaired.notify_one();
        }
        changes.keys.iter().for_each(|key| self.signals.reply(key));
        if let Some(wait) = changes.timer {
            self.tick_in(changes.part, Duration::from_millis(wait));
        }
    }

    fn look_again(&self) {
        self.signals.everything();
        self.unscheduled.lock().forget();
        self.parts().for_each(|part| self.tick_in(part, Duration::ZERO));
    }
}
