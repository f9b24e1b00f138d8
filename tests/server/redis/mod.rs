//! Several nodes that keep their queues in one Redis.

mod access;
mod aof;
mod bounds;
mod calls;
mod clock;
mod damage;
mod degraded;
mod lookups;
mod lost_answers;
mod migrate;
mod node_faults;
mod redis_faults;
mod refusals;
mod relay;
mod sentinels;
mod shards;
mod sharing;
mod traffic;
mod upgrade;
mod vouching;

use serde_json::Value;
use tokio::task::JoinHandle;

use crate::support::{Answer, Client, Server, eventually};

fn settings<'a>(url: &'a str, more: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
    [&[("ESUB_CLUSTER", url), ("ESUB_CLUSTER_TOKEN", "between-nodes")], more].concat()
}

async fn node(url: &str, more: &[(&str, &str)]) -> Server {
    let node = Server::with(&settings(url, more)).await;
    until_ready(&node).await;
    node
}

async fn two_nodes(url: &str, more: &[(&str, &str)]) -> (Server, Server) {
    tokio::join!(node(url, more), node(url, more))
}

async fn until_ready(node: &Client) {
    eventually("the node is ready", async || node.get("/ready").await.said() == (200, "OK")).await;
}

/// Returns the job's id.
async fn push(node: &Client, queue_and_query: &str, body: impl AsRef<[u8]>) -> String {
    let (queue, query) = queue_and_query.split_once('?').unwrap_or((queue_and_query, ""));
    let answer = node.post(&format!("/queues/{queue}/jobs?{query}"), body).await;
    assert_eq!(answer.status, 201, "{answer:?}");
    answer.json()["id"].as_str().unwrap().to_owned()
}

fn lease_path(job: &Answer) -> String {
    let (queue, lease) = (job.header("esub-queue").unwrap(), job.header("esub-lease").unwrap());
    format!("/queues/{queue}/leases/{lease}")
}

async fn figures(node: &Client, queue: &str) -> Value {
    node.get(&format!("/queues/{queue}")).await.json()
}

async fn until_figure(node: &Client, queue: &str, name: &str, value: u64) {
    let what = format!("{name} is {value} in {queue}");
    eventually(&what, async || figures(node, queue).await[name] == value).await;
}

/// Returns once a take has found the queue empty and waits, for longer than a test may.
async fn waiting_taker(node: &Client, queue: &str) -> JoinHandle<Answer> {
    until_nobody_waits(node, queue).await;
    let taker = node.spawn(&format!("POST /queues/{queue}/take?wait=1h"), "");
    until_figure(node, queue, "waiting", 1).await;
    taker
}

async fn until_nobody_waits(node: &Client, queue: &str) {
    let waiting = async || figures(node, queue).await["waiting"].as_u64().unwrap_or(0);
    eventually("nobody waits", async || waiting().await == 0).await;
}

/// A job pushed to one node reaches a taker that was waiting on the other.
async fn wakes(from: &Client, to: &Client, queue: &str) {
    let taker = waiting_taker(to, queue).await;
    push(from, queue, "wake up").await;
    assert_eq!(taker.await.unwrap().said(), (200, "wake up"));
}

#[track_caller]
fn assert_unavailable(answer: &Answer) {
    assert!(answer.status == 503 && answer.header("retry-after").is_some(), "{answer:?}");
}
