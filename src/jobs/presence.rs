//! Keeps `last_seen` fresh for workers that are here but idle, so that it tells them from those
//! that have gone, whichever node is asked.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Queues;
use crate::store::{CHUNK, QueueName, Take, Totals};

/// The dashboard counts a worker as gone after three of these.
const INTERVAL: Duration = Duration::from_secs(10);

/// A worker's first queue, and its name.
type Entry = (QueueName, String);

#[derive(Default)]
pub(super) struct Present {
    /// Each with its number of connections.
    workers: Mutex<BTreeMap<Entry, usize>>,
    arrived: Notify,
}

/// A named worker's connection. The worker is seen for as long as this lives.
pub(super) struct Presence(Queues, Entry);

impl Drop for Presence {
    fn drop(&mut self) {
        let mut workers = self.0.0.present.workers.lock();
        match workers.get_mut(&self.1) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(workers.remove(&self.1)),
        }
    }
}

impl Queues {
    pub(super) fn presence(&self, take: &Take) -> Option<Presence> {
        let name = take.worker.clone()?;
        let entry = (take.queues.first()?.clone(), name);
        *self.0.present.workers.lock().entry(entry.clone()).or_default() += 1;
        self.0.present.arrived.notify_one();
        Some(Presence(self.clone(), entry))
    }

    /// With no named worker, it sleeps.
    pub(super) async fn keep_workers_seen(&self) {
        loop {
            self.0.present.arrived.notified().await;
            while !self.0.present.workers.lock().is_empty() {
                tokio::time::sleep(INTERVAL).await;
                self.see_present_workers().await;
            }
        }
    }

    pub(super) async fn see_present_workers(&self) {
        let present: Vec<Entry> = self.0.present.workers.lock().keys().cloned().collect();
        let parts = present.chunk_by(|a, b| a.0 == b.0).flat_map(|queue| queue.chunks(CHUNK));
        let tally = |part: &[Entry]| {
            let workers = part.iter().map(|(_, name)| (name.clone(), 0, 0)).collect();
            self.store().tally(part[0].0.clone(), Totals::default(), workers)
        };
        let each: Vec<_> = parts.map(tally).collect();
        // A store that fails says so itself.
        futures_util::future::join_all(each).await;
    }
}
