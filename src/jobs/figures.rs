//! What the store and the queues report to monitoring.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Queues;
use crate::metrics::{Sample, Series, Tally};
use crate::store::{Counts, Job, QueueName, system_now};

/// Only this many queues get series of their own.
const QUEUES_REPORTED: usize = 500;

/// This node's timings, of the first queues that had any.
#[derive(Default)]
pub(super) struct Timings(Mutex<HashMap<QueueName, Series>>);

impl Timings {
    fn add(&self, queue: &QueueName, took: Duration) {
        let mut all = self.0.lock();
        if let Some(series) = all.get_mut(queue) {
            series.add(Tally::of(took));
        } else if all.len() < QUEUES_REPORTED {
            all.entry(queue.clone()).or_default().add(Tally::of(took));
        }
    }

    fn samples(&self, name: &'static str, help: &'static str) -> Vec<Sample> {
        let sample = |(queue, series): (&QueueName, &Series)| {
            Sample::histogram(name, help, series.clone()).label("queue", &**queue)
        };
        self.0.lock().iter().map(sample).collect()
    }
}

fn by_state(counts: Counts) -> [(&'static str, f64); 4] {
    let Counts { ready, delayed, leased, dead } = counts;
    [("ready", ready), ("delayed", delayed), ("leased", leased), ("dead", dead)]
        .map(|(state, count)| (state, count as f64))
}

impl Queues {
    pub fn time_reply(&self, queue: &QueueName, took: Duration) {
        self.0.reply_times.add(queue, took);
    }

    pub(super) fn time_waits(&self, taken: &[Job]) {
        let now = system_now();
        for job in taken.iter().filter(|job| job.attempts == 1) {
            let waited = u64::try_from(now - job.created).unwrap_or(0);
            self.0.waits.add(&job.queue, Duration::from_millis(waited));
        }
    }

    /// Why the store cannot be written, if that is so.
    pub async fn trouble(&self) -> Option<String> {
        let summary = self.store().summary().await;
        summary.map_or_else(Some, |summary| summary.failing).map(|error| error.to_string())
    }

    pub async fn samples(&self) -> Vec<Sample> {
        self.tally().await;
        let summary = self.store().summary().await.ok();
        let is_up = summary.as_ref().is_some_and(|summary| summary.failing.is_none());
        let mut samples =
            vec![Sample::gauge("store.up", "0 while the store fails to write", is_up.into())];
        samples.extend(self.live_samples());
        samples.extend(self.0.reply_times.samples("queue.call", "From a call to its reply"));
        samples.extend(self.0.waits.samples("queue.wait", "From a push to the first delivery"));
        let Some(summary) = summary else { return samples };
        let totals = summary.totals;
        samples.extend([
            Sample::counter("store.commits", "Synced transactions", summary.commits),
            Sample::counter("store.faults", "Transactions that failed", summary.faults),
            Sample::gauge(
                "store.reply_bytes",
                "Size of stored replies",
                summary.reply_bytes as f64,
            ),
            Sample::gauge("queues", "Queues that exist", summary.queues as f64),
            Sample::counter("jobs.pushed", "Jobs pushed", totals.pushed),
            Sample::counter("jobs.taken", "Deliveries", totals.taken),
            Sample::counter("jobs.acked", "Jobs acked", totals.acked),
            Sample::counter("jobs.failed", "Nacks and lost leases", totals.failed),
            Sample::counter("jobs.died", "Jobs that used up their attempts", totals.died),
            Sample::counter("jobs.expired", "Jobs that expired", totals.expired),
            Sample::counter("jobs.cancelled", "Jobs that were cancelled", totals.cancelled),
        ]);
        samples.extend(by_state(summary.counts).map(|(state, count)| {
            Sample::gauge("jobs", "Jobs in all queues", count).label("state", state)
        }));
        for queue in self.store().queues(None, QUEUES_REPORTED).await.unwrap_or_default() {
            let gauge =
                |name, help, value| Sample::gauge(name, help, value).label("queue", &*queue.name);
            samples.extend(by_state(queue.counts).map(|(state, count)| {
                gauge("queue.jobs", "Jobs in one queue", count).label("state", state)
            }));
            let age = queue.oldest_age.unwrap_or_default().as_secs_f64();
            samples.push(gauge("queue.oldest_age_seconds", "Age of the oldest ready job", age));
            samples.push(gauge("queue.waiting", "Takers that wait", queue.waiting as f64));
        }
        samples
    }
}
