//! What the store and the queues report to monitoring.

use super::Queues;
use crate::metrics::Sample;
use crate::store::Counts;

/// Only this many queues, the first by name, get series of their own.
const QUEUES_REPORTED: usize = 500;

fn by_state(counts: Counts) -> [(&'static str, f64); 4] {
    let Counts { ready, delayed, leased, dead } = counts;
    [("ready", ready), ("delayed", delayed), ("leased", leased), ("dead", dead)]
        .map(|(state, count)| (state, count as f64))
}

impl Queues {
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
