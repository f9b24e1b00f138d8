//! A Redis that answers, but refuses writes, is full, or lacks a shard.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use serde_json::json;

use super::traffic::QUEUES;
use super::*;
use crate::support::noise;
use crate::support::redis::{Cluster, Redis};

async fn require_replicas(redis: &Redis, replicas: &str) {
    redis.query::<()>(&["CONFIG", "SET", "min-replicas-to-write", replicas]).await;
}

#[tokio::test]
async fn reads_go_on_while_writes_are_refused() {
    let redis = Redis::start().await;
    let node = node(&redis.url(), &[]).await;
    push(&node, "q", "job").await;
    node.post("/rep/key?store=1", "stored").await;
    node.send("PUT /topics/t", &[], "").await;
    node.post("/queues/q/take?lease=1&worker=ada", "").await;
    require_replicas(&redis, "1").await;
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;

    for path in ["/queues", "/queues/q", "/queues/q/jobs?state=leased", "/workers", "/topics"] {
        assert_eq!(node.get(path).await.status, 200, "{path}");
    }
    assert_eq!(node.get("/rsub/key").await.said(), (200, "stored"));
    assert_eq!(node.metric("esub_queue_jobs{").await, 1.0);
    assert_eq!(node.metric("esub_jobs_pushed").await, 1.0);
    assert_eq!(node.metric("esub_store_up").await, 0.0);
    let refused = node.post("/queues/q/jobs", "").await;
    assert!(refused.status == 503 && refused.text().contains("NOREPLICAS"), "{refused:?}");

    require_replicas(&redis, "0").await;
    assert_eq!(node.post("/queues/q/take?wait=1h", "").await.said(), (200, "job"));
    assert_eq!(node.metric("esub_jobs_pushed").await, 1.0);
}

#[tokio::test]
async fn live_workers_keep_their_jobs_while_their_sessions_cannot_be_renewed() {
    let redis = Redis::start().await;
    let (one, other) = two_nodes(&redis.url(), &[]).await;
    let mut held = Vec::new();
    for node in [&one, &other] {
        push(node, "q", "").await;
        let mut worker = node.socket("/queues/q/consume").await;
        held.push((worker.json().await, worker));
    }
    let sessions_ending = async |from: i64| {
        let (now, _): (i64, i64) = redis.query(&["TIME"]).await;
        let from = ((now + from) * 1000).to_string();
        redis.query::<u32>(&["ZCOUNT", "esub:{all}:sessions", &from, "+inf"]).await
    };
    require_replicas(&redis, "1").await;
    eventually("they are long overdue", async || sessions_ending(-3).await == 0).await;
    require_replicas(&redis, "0").await;
    eventually("they are renewed", async || sessions_ending(1).await == 2).await;
    assert_eq!(figures(&one, "q").await["totals"]["failed"], 0);
    for (job, worker) in &mut held {
        worker.send_json(json!({ "type": "ack", "lease": job["lease"] })).await;
        assert_eq!(worker.json().await["ok"], true);
    }
}

#[tokio::test]
async fn all_that_drains_a_full_redis_goes_on() {
    let redis = Redis::start().await;
    let node = node(&redis.url(), &[]).await;
    let subscription = json!({ "queue": "q" }).to_string();
    node.send("PUT /topics/t/subscriptions/s", &[], subscription).await;
    node.post("/call/calls?id=c&wait=0", "").await;
    push(&node, "keyed?unique=k", "").await;
    push(&node, "ballast", noise(5_000_000)).await;
    join_all((0..20).map(|_| push(&node, "q", "job"))).await;
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "4mb"]).await;
    for path in ["/queues/q/jobs", "/queues/q/jobs?unique=new", "/call/calls", "/topics/t/jobs"] {
        assert_eq!(node.post(path, "").await.status, 507, "{path}");
    }

    assert_eq!(node.post("/queues/keyed/jobs?unique=k", "").await.status, 200);
    assert_eq!(node.send("DELETE /topics/t/subscriptions/s", &[], "").await.status, 204);
    let call = node.post("/queues/calls/take", "").await;
    assert_eq!(node.post(&format!("{}/ack", lease_path(&call)), "reply").await.status, 204);
    assert_eq!(node.post("/call/calls?id=c", "").await.said(), (200, "reply"));
    let job = node.post("/queues/q/take?worker=new", "").await;
    for (action, status) in [("extend", 204), ("nack", 204), ("ack", 409)] {
        assert_eq!(node.post(&format!("{}/{action}", lease_path(&job)), "").await.status, status);
    }
    let mut worker = node.socket("/queues/q/consume").await;
    for _ in 0..20 {
        let job = worker.json().await;
        worker.send_json(json!({ "type": "ack", "lease": job["lease"] })).await;
        assert_eq!(worker.json().await["ok"], true);
    }
    assert_eq!(node.post("/queues/ballast/purge", "").await.status, 204);
    eventually("there is room", async || node.post("/queues/q/jobs", "").await.status == 201).await;
}

#[tokio::test]
async fn timers_and_figures_go_on_without_a_shard() {
    let mut cluster = Cluster::start().await;
    cluster.set_everywhere("cluster-require-full-coverage", "no").await;
    let node = node(&cluster.url(), &[]).await;
    // The queues lie on the first two.
    let lost = usize::from(cluster.shard_of("{members}").await == 0);
    cluster.shards[lost].kill();
    let (mut statuses, mut pushed) = (BTreeSet::new(), 0.0);
    for queue in QUEUES {
        let answer = node.post(&format!("/queues/{queue}/jobs?delay=0.1"), queue).await;
        statuses.insert(answer.status);
        if answer.status == 201 {
            let job = node.post(&format!("/queues/{queue}/take?wait=1h&worker=ada"), "").await;
            assert_eq!(job.said(), (200, queue));
            pushed += 1.0;
        }
    }
    assert_eq!(statuses, [201, 503].into());
    assert_eq!(node.metric("esub_jobs_pushed").await, pushed);
    assert_eq!(node.metric("esub_store_up").await, 1.0);
}
