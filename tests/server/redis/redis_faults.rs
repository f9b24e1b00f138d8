//! A Redis that is down, restarts, fails over or is full.

use rustix::process::Signal;
use serde_json::json;

use super::traffic::Traffic;
use super::*;
use crate::support::noise;
use crate::support::redis::{Redis, Sentinel};

async fn everything_is_unavailable(node: &Client) {
    for line in [
        "GET /ready",
        "POST /queues/q/jobs",
        "POST /queues/q/take",
        "POST /queues/q/leases/1-000000000000/ack",
        "POST /call/q",
        "GET /queues",
        "GET /queues/q",
        "GET /rsub/key",
        "POST /rep/key?store=1",
    ] {
        let answer = node.send(line, &[], "").await;
        assert!(answer.status == 503, "{line}: {answer:?}");
        assert!(line == "GET /ready" || answer.header("retry-after").is_some(), "{line}");
    }
}

#[tokio::test]
async fn a_node_starts_without_redis_and_follows_it_through_an_empty_restart() {
    let mut redis = Redis::start().await;
    redis.kill();
    let one = Server::with(&settings(&redis.url(), &[])).await;
    everything_is_unavailable(&one).await;
    let sub = one.sub("local").await;
    assert_eq!(one.post("/rep/local", "served").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "served");

    redis.restart_empty().await;
    let other = node(&redis.url(), &[]).await;
    until_ready(&one).await;
    let mut worker = other.socket("/queues/socket/consume").await;
    let taker = waiting_taker(&other, "idle").await;
    push(&one, "q", "lost with Redis").await;
    let job = one.post("/queues/q/take", "").await;
    redis.kill();
    assert_unavailable(&taker.await.unwrap());
    everything_is_unavailable(&other).await;

    redis.restart_empty().await;
    tokio::join!(until_ready(&one), until_ready(&other));
    assert_eq!(one.get("/queues/q").await.status, 404);
    wakes(&one, &other, "q").await;
    // The new job has the old one's id.
    assert_eq!(one.post(&format!("{}/ack", lease_path(&job)), "").await.status, 409);
    push(&one, "socket", "again").await;
    assert_eq!(worker.json().await["body"], "again");
}

#[tokio::test]
async fn a_restart_with_the_append_only_file_loses_nothing() {
    let mut redis = Redis::start().await;
    let (one, other) = two_nodes(&redis.url(), &[]).await;
    push(&one, "held", "held").await;
    let mut worker = other.socket("/queues/held/consume").await;
    let held = worker.json().await;
    assert_eq!(one.post("/rep/key?store=1", "kept").await.status, 202);
    let traffic = Traffic::start(&[&one, &other]).await;
    redis.restart().await;
    traffic.flows().await;
    traffic.account(&one).await;
    until_ready(&other).await;
    assert_eq!(other.get("/rsub/key").await.said(), (200, "kept"));
    worker.send_json(json!({ "type": "ack", "lease": held["lease"] })).await;
    assert_eq!(worker.json().await["ok"], true);
}

#[tokio::test]
async fn a_lease_whose_ack_redis_forgot_does_not_stay_for_ever() {
    let mut redis = Redis::with("appendonly no").await;
    let node = node(&redis.url(), &[]).await;
    push(&node, "q", "forgotten").await;
    push(&node, "q", "held").await;
    let mut worker = node.socket("/queues/q/consume?prefetch=2").await;
    let (job, _) = (worker.json().await, worker.json().await);
    redis.query::<()>(&["SAVE"]).await;
    worker.send_json(json!({ "type": "ack", "lease": job["lease"] })).await;
    assert_eq!(worker.json().await["ok"], true);
    redis.restart().await;
    assert_eq!(worker.json().await["body"], "forgotten");
    until_figure(&node, "q", "leased", 2).await;
    assert_eq!(figures(&node, "q").await["totals"]["failed"], 1);
}

#[tokio::test]
async fn a_wake_up_that_was_missed_is_made_up_for() {
    let redis = Redis::start().await;
    let (one, other) = two_nodes(&redis.url(), &[]).await;
    let mut worker = other.socket("/queues/q/consume").await;
    until_figure(&other, "q", "waiting", 1).await;
    other.signal(Signal::STOP);
    redis.query::<()>(&["CLIENT", "KILL", "TYPE", "pubsub"]).await;
    push(&one, "q", "unannounced").await;
    other.signal(Signal::CONT);
    assert_eq!(worker.json().await["body"], "unannounced");
}

#[tokio::test]
async fn a_full_redis_refuses_jobs_and_can_be_drained() {
    let redis = Redis::start().await;
    let node = node(&redis.url(), &[]).await;
    push(&node, "q", noise(8_000_000)).await;
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "7mb"]).await;
    let refused = node.post("/queues/q/jobs", "").await;
    assert!(refused.status == 507 && refused.text().contains("maxmemory"), "{refused:?}");
    assert_eq!(node.post("/rep/key?store=1", "").await.status, 507);
    let job = node.post("/queues/q/take?worker=new", "").await;
    assert_eq!(node.post(&format!("{}/ack", lease_path(&job)), "").await.status, 204);
    eventually("there is room", async || node.post("/queues/q/jobs", "").await.status == 201).await;
}

const REPLICATED: &[(&str, &str)] = &[("ESUB_REDIS_REPLICAS", "1")];

#[tokio::test]
async fn a_failover_after_a_crash_loses_nothing_that_a_replica_confirmed() {
    let mut service = Sentinel::with(3, "").await;
    let (one, other) = two_nodes(&service.url(), REPLICATED).await;
    let traffic = Traffic::start(&[&one, &other]).await;
    service.primary.kill();
    service.promoted().await;
    eventually("a push fails for want of a replica", async || {
        one.post("/queues/probe/jobs", "").await.text().contains("ESUB_REDIS_REPLICAS")
    })
    .await;
    service.rejoin().await;
    traffic.flows().await;
    traffic.account(&one).await;
    wakes(&one, &other, "after").await;
}

#[tokio::test]
async fn a_failover_with_the_old_primary_reachable_loses_nothing() {
    let service = Sentinel::start().await;
    let (one, other) = two_nodes(&service.url(), REPLICATED).await;
    let traffic = Traffic::start(&[&one, &other]).await;
    service.fail_over().await;
    // The old primary is left as it is, still willing to take writes.
    let port = service.replica.port.number;
    let _replacement = Redis::with(&format!("replicaof 127.0.0.1 {port}")).await;
    traffic.flows().await;
    traffic.account(&one).await;
    wakes(&one, &other, "after").await;
    assert!(service.replica.query::<bool>(&["HEXISTS", "esub:{all}:ledger", "after"]).await);
}

#[tokio::test]
async fn a_primary_that_becomes_a_replica_is_not_used() {
    let (redis, successor) = tokio::join!(Redis::start(), Redis::start());
    let node = node(&redis.url(), &[]).await;
    redis.query::<()>(&["REPLICAOF", "127.0.0.1", &successor.port.number.to_string()]).await;
    assert_unavailable(&node.get("/queues/q").await);
    everything_is_unavailable(&node).await;
    redis.query::<()>(&["REPLICAOF", "NO", "ONE"]).await;
    until_ready(&node).await;
    wakes(&node, &node, "q").await;
}
