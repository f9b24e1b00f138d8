//! Faults of a part of Redis, which leave the nodes ready.

use std::collections::BTreeSet;

use rustix::process::Signal;

use super::traffic::QUEUES;
use super::*;
use crate::support::noise;
use crate::support::redis::{Cluster, Redis, Sentinel};

/// The node must be ready throughout.
async fn until_degraded(node: &Client, cause: &str) {
    eventually(cause, async || {
        let ready = node.get("/ready").await;
        assert_eq!(ready.status, 200, "{ready:?}");
        ready.text().starts_with("Degraded: ") && ready.text().contains(cause)
    })
    .await;
    assert_eq!(node.metric("esub_cluster_degraded").await, 1.0);
}

#[tokio::test]
async fn in_a_full_redis_nodes_join_forward_and_judge_tokens() {
    let redis = Redis::start().await;
    let one = node(&redis.url(), &[]).await;
    push(&one, "q", noise(8_000_000)).await;
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "4mb"]).await;
    let other = node(&redis.url(), &[]).await;
    assert_eq!(other.post("/queues/q/jobs", "").await.status, 507);
    let sub = one.sub("k").await;
    assert_eq!(other.post("/rep/k", "hi").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "hi");
    let _pool = one.socket("/psub/p?shared=1&token=t").await;
    assert_eq!(other.try_socket("/psub/p?shared=1", &[]).await.unwrap_err().status, 403);
    assert_eq!(one.get("/ready").await.status, 200);
}

#[tokio::test]
async fn too_few_replicas_are_reported() {
    let mut service = Sentinel::start().await;
    let node = node(&service.url(), &[("ESUB_REDIS_REPLICAS", "1")]).await;
    service.replica.signal(Signal::STOP);
    until_degraded(&node, "ESUB_REDIS_REPLICAS").await;
    assert_unavailable(&node.post("/queues/q/jobs", "").await);
    service.replica.restart().await;
    until_ready(&node).await;
    assert_eq!(node.metric("esub_cluster_degraded").await, 0.0);
}

#[tokio::test]
async fn a_slot_that_is_left_half_moved_stops_only_what_lives_there() {
    let cluster = Cluster::start().await;
    let (one, other) = two_nodes(&cluster.url(), &[]).await;
    push(&one, "stuck", "").await;
    let mut ledger = None;
    for shard in &cluster.shards {
        for key in shard.query::<Vec<String>>(&["KEYS", "esub:*:ledger"]).await {
            ledger =
                ledger.or(shard.query::<bool>(&["HEXISTS", &key, "stuck"]).await.then_some(key));
        }
    }
    let moves =
        [cluster.begin_move(&ledger.unwrap(), 1).await, cluster.begin_move("{members}", 1).await];
    for node in [&one, &other] {
        until_degraded(node, "is being moved").await;
    }
    assert_unavailable(&one.post("/queues/stuck/jobs", "").await);
    wakes(&one, &other, "a").await;
    assert_eq!(one.get("/ready").await.status, 200);
    for moving in moves {
        cluster.finish_move(moving).await;
    }
    until_ready(&one).await;
    push(&one, "stuck", "").await;
}

#[tokio::test]
async fn a_lost_shard_stops_only_what_lives_there() {
    let mut cluster = Cluster::start().await;
    cluster.set_everywhere("cluster-require-full-coverage", "no").await;
    let (one, other) = two_nodes(&cluster.url(), &[]).await;
    let roll = async || other.metric("esub_cluster_members").await == 2.0;
    eventually("they know each other", roll).await;
    let lost = cluster.shard_of("{members}").await;
    cluster.shards[lost].signal(Signal::STOP);
    for node in [&one, &other] {
        until_degraded(node, &cluster.shards[lost].address()).await;
    }
    cluster.shards[lost].kill();

    let (mut pushes, mut replies) = (BTreeSet::new(), BTreeSet::new());
    for name in QUEUES {
        pushes.insert(other.post(&format!("/queues/{name}/jobs"), "").await.status);
        let _psub = one.socket(&format!("/psub/{name}")).await;
        replies.insert(other.post(&format!("/rep/{name}"), "").await.status);
    }
    assert_eq!((pushes, replies), ([201, 503].into(), [200, 503].into()));
    assert_eq!(one.get("/ready").await.status, 200);

    cluster.shards.iter_mut().for_each(Redis::kill);
    eventually("it is not ready", async || one.get("/ready").await.status == 503).await;
}

#[tokio::test]
async fn readiness_costs_one_script_call() {
    let redis = Redis::start().await;
    let node = node(&redis.url(), &[]).await;
    // The node's own upkeep makes calls too.
    eventually("it costs one", async || {
        redis.query::<()>(&["CONFIG", "RESETSTAT"]).await;
        assert_eq!(node.get("/ready").await.said(), (200, "OK"));
        let stats: String = redis.query(&["INFO", "commandstats"]).await;
        stats.contains("cmdstat_evalsha:calls=1,")
    })
    .await;
}
