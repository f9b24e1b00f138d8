//! Steady pushing, taking and acking through faults, with a record of what clients were told.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::json;
use tokio::task::JoinSet;

use super::{assert_unavailable, figures, lease_path, until_ready};
use crate::support::{Answer, Client, eventually};

/// On a Redis Cluster they lie on all three shards.
pub const QUEUES: [&str; 6] = ["a", "b", "c", "d", "e", "h"];
/// Bounds a producer whose test is stuck.
const MOST_JOBS: usize = 20_000;

/// By the bodies of the jobs.
#[derive(Default)]
struct History {
    accepted: BTreeSet<String>,
    taken: BTreeSet<String>,
    acked: BTreeSet<String>,
    /// The ids that each body was seen under.
    ids: BTreeSet<(String, String)>,
    /// Jobs that were handed out after their ack had been confirmed.
    revived: Vec<String>,
}

#[derive(Default)]
struct Shared {
    history: Mutex<History>,
    stopped: AtomicBool,
}

pub struct Traffic {
    shared: Arc<Shared>,
    producers: JoinSet<()>,
    workers: JoinSet<()>,
}

/// `None` if the node is gone or unavailable.
async fn post(node: &Client, path: &str, body: &str) -> Option<Answer> {
    let answer = node.try_send(&format!("POST {path}"), &[], body).await.ok();
    answer.iter().filter(|answer| answer.status >= 500).for_each(assert_unavailable);
    let answer = answer.filter(|answer| answer.status < 500);
    if answer.is_none() {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    answer
}

async fn produce(node: Client, shared: Arc<Shared>, name: usize) {
    let turns = QUEUES.iter().cycle().take(MOST_JOBS).enumerate();
    for (number, queue) in turns.take_while(|_| !shared.stopped.load(Ordering::SeqCst)) {
        let body = format!("{name}-{number}");
        if let Some(answer) = post(&node, &format!("/queues/{queue}/jobs"), &body).await {
            assert_eq!(answer.status, 201, "{answer:?}");
            shared.history.lock().unwrap().accepted.insert(body);
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

async fn work(node: Client, shared: Arc<Shared>) {
    let path = format!("/queues/{}/take?wait=1&lease=2", QUEUES.join(","));
    loop {
        let acked_before = shared.history.lock().unwrap().acked.clone();
        let Some(job) = post(&node, &path, "").await.filter(|job| job.status != 204) else {
            continue;
        };
        assert_eq!(job.status, 200, "{job:?}");
        let body = job.text().to_owned();
        {
            let mut history = shared.history.lock().unwrap();
            history.revived.extend(acked_before.get(&body).cloned());
            history.ids.insert((body.clone(), job.header("esub-id").unwrap().to_owned()));
            history.taken.insert(body.clone());
        }
        let ack = post(&node, &format!("{}/ack", lease_path(&job)), "").await;
        if ack.is_some_and(|ack| ack.status == 204) {
            shared.history.lock().unwrap().acked.insert(body);
        }
    }
}

impl Traffic {
    pub async fn start(nodes: &[&Client]) -> Self {
        for queue in QUEUES {
            let (line, unlimited) = (format!("PUT /queues/{queue}"), json!({ "max_attempts": 0 }));
            let put = async || nodes[0].send(&line, &[], unlimited.to_string()).await.status == 200;
            eventually("the queue is set up", put).await;
        }
        let (shared, producers, workers) = Default::default();
        let mut traffic = Self { shared, producers, workers };
        for (name, &node) in nodes.iter().chain(nodes).enumerate() {
            traffic.producers.spawn(produce(node.clone(), traffic.shared.clone(), name));
            traffic.workers.spawn(work(node.clone(), traffic.shared.clone()));
            traffic.workers.spawn(work(node.clone(), traffic.shared.clone()));
        }
        traffic.flows().await;
        traffic
    }

    /// Waits until some more jobs have been accepted, and some more acked.
    pub async fn flows(&self) {
        let progress = || {
            let history = self.shared.history.lock().unwrap();
            [history.accepted.len(), history.acked.len()]
        };
        let goal = progress().map(|count| count + 50);
        eventually("jobs flow", async || progress().iter().zip(goal).all(|(&n, goal)| n >= goal))
            .await;
    }

    /// Stops pushing, lets the queues run dry, and holds the record against the promises.
    pub async fn account(mut self, through: &Client) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        self.producers.join_all().await;
        until_ready(through).await;
        for queue in QUEUES {
            eventually("the queue is empty", async || {
                let figures = figures(through, queue).await;
                figures["ready"] == 0 && figures["leased"] == 0
            })
            .await;
        }
        if let Some(ended) = self.workers.try_join_next() {
            ended.unwrap();
        }
        let history = self.shared.history.lock().unwrap();
        let lost: Vec<_> = history.accepted.difference(&history.taken).collect();
        assert!(lost.is_empty(), "accepted and never delivered: {lost:?}");
        assert!(history.revived.is_empty(), "delivered after its ack: {:?}", history.revived);
        assert_eq!(history.ids.len(), history.taken.len(), "a push made two jobs");
    }
}
