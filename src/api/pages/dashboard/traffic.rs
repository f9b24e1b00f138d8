//! The metrics that the charts are drawn from.

use serde::Serialize;
use utoipa::ToSchema;

use crate::metrics::{BUCKETS, Event, Labels, Metrics, Series};

/// Reading these is watching the server, not using it. The dashboard would otherwise chart itself.
const WATCHED: [&str; 8] = [
    "dashboard",
    "dashboard_data",
    "dashboard_find",
    "metrics",
    "queues",
    "queues_jobs",
    "queues_schedules",
    "workers",
];
/// Posts that wait for nothing but the server, so that their time is its latency.
const WRITES: [&str; 8] = [
    "rep",
    "queues_jobs",
    "queues_leases_ack",
    "queues_leases_nack",
    "queues_leases_extend",
    "queues_batch_push",
    "queues_batch_ack",
    "topics_jobs",
];

/// Totals since this process started.
#[derive(Default, Serialize, ToSchema)]
#[schema(as = DashboardTraffic)]
pub struct Traffic {
    requests: u64,
    /// Requests that got an error, or whose client left first.
    unsuccessful: u64,
    /// Replies handed to a sub or a psub.
    replies: u64,
    /// The upper bounds, in seconds, of the buckets of `writes` and `calls`.
    bounds: Vec<f64>,
    writes: Vec<u64>,
    calls: Vec<u64>,
}

impl Traffic {
    pub fn of(metrics: &Metrics) -> Self {
        let empty = || vec![0; BUCKETS.len()];
        let mut traffic =
            Self { bounds: BUCKETS.to_vec(), writes: empty(), calls: empty(), ..Self::default() };
        for (labels, series) in metrics.series() {
            match labels.event {
                Event::SubReply if labels.success => traffic.replies += series.total.count,
                Event::Request if labels.method == "GET" && WATCHED.contains(&labels.route) => {}
                Event::Request => traffic.add_requests(labels, &series),
                _ => {}
            }
        }
        traffic
    }

    fn add_requests(&mut self, labels: Labels, series: &Series) {
        self.requests += series.total.count;
        let buckets = match (labels.success, labels.method, labels.route) {
            (false, ..) => return self.unsuccessful += series.total.count,
            (_, "POST" | "message", "call") => &mut self.calls,
            (_, "POST", route) if WRITES.contains(&route) => &mut self.writes,
            _ => return,
        };
        buckets.iter_mut().zip(series.buckets).for_each(|(sum, count)| *sum += count);
    }
}
