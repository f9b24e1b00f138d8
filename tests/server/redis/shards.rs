//! A Redis Cluster of three shards.

use serde_json::json;

use super::traffic::Traffic;
use super::*;
use crate::support::redis::Cluster;

async fn job_keys(cluster: &Cluster, shard: usize) -> Vec<String> {
    cluster.shards[shard].query(&["KEYS", "esub:*:jobs"]).await
}

#[tokio::test]
async fn queues_spread_over_the_shards_and_are_listed_as_one() {
    let cluster = Cluster::start().await;
    let (one, other) = two_nodes(&cluster.url(), &[("ESUB_MAX_QUEUES", "30")]).await;
    let names: Vec<_> = (10..40).map(|number| format!("q{number}")).collect();
    let mut ids = std::collections::BTreeSet::new();
    one.send("PUT /topics/all", &[], "").await;
    for name in &names {
        assert!(ids.insert(push(&one, name, name).await));
        let subscription = json!({ "queue": name }).to_string();
        one.send(&format!("PUT /topics/all/subscriptions/{name}"), &[], subscription).await;
    }
    for shard in 0..3 {
        assert!(!job_keys(&cluster, shard).await.is_empty());
    }
    let (mut listed, mut after) = (Vec::new(), Some(String::new()));
    while let Some(last) = after {
        let page = other.get(&format!("/queues?limit=7&after={last}")).await.json();
        listed.extend(page["queues"].as_array().unwrap().iter().map(|it| it["name"].clone()));
        after = page["next"].as_str().map(str::to_owned);
    }
    assert_eq!(listed, names);
    assert_eq!(other.post("/queues/one-too-many/jobs", "").await.status, 507);

    one.send("PUT /queues/q39", &[], json!({ "max_jobs": 1 }).to_string()).await;
    assert_eq!(other.post("/topics/all/jobs", "refused").await.status, 429);
    let path = format!("/queues/{}/batch/take?max=100&ack=auto", names.join(","));
    let bodies = async || -> Vec<Value> {
        let batch = other.post(&path, "").await.json();
        batch["jobs"].as_array().unwrap().iter().map(|job| job["body"].clone()).collect()
    };
    assert_eq!(bodies().await, names);
    assert_eq!(other.post("/topics/all/jobs", "copied").await.status, 201);
    assert_eq!(bodies().await, ["copied"; 30]);
}

#[tokio::test]
async fn a_slot_moves_and_a_shard_restarts_under_load() {
    let mut cluster = Cluster::start().await;
    let (one, other) = two_nodes(&cluster.url(), &[]).await;
    let traffic = Traffic::start(&[&one, &other]).await;
    // The tag puts it in the part of the busy queue `a`.
    push(&one, "%7Ba%7Dmarker", "moved").await;
    let mut ledger = None;
    for shard in &cluster.shards {
        for key in shard.query::<Vec<String>>(&["KEYS", "esub:*:ledger"]).await {
            if shard.query(&["HEXISTS", &key, "{a}marker"]).await {
                assert!(shard.query::<bool>(&["HEXISTS", &key, "a"]).await);
                ledger = Some(key);
            }
        }
    }
    let moving = cluster.begin_move(&ledger.unwrap(), 2).await;
    assert_unavailable(&other.post("/queues/%7Ba%7Dmarker/take", "").await);
    cluster.finish_move(moving).await;
    traffic.flows().await;
    assert_eq!(other.post("/queues/%7Ba%7Dmarker/take", "").await.said(), (200, "moved"));

    cluster.shards[1].kill();
    eventually("it shows", async || one.get("/ready").await.text().contains("Redis is down")).await;
    assert_unavailable(&one.get("/queues").await);
    cluster.shards[1].restart().await;
    traffic.flows().await;
    traffic.account(&one).await;
    until_ready(&other).await;
    wakes(&one, &other, "after").await;
}

#[tokio::test]
async fn a_shard_fails_over_under_load() {
    let mut cluster = Cluster::start().await;
    let (one, other) = two_nodes(&cluster.url(), &[]).await;
    let traffic = Traffic::start(&[&one, &other]).await;
    cluster.fail_over(0).await;
    cluster.shards[3].kill();
    traffic.flows().await;
    traffic.account(&one).await;
    until_ready(&other).await;
    wakes(&one, &other, "after").await;
}

#[tokio::test]
async fn a_crashed_shard_is_replaced_by_its_replica_under_load() {
    let mut cluster = Cluster::start().await;
    let with_members = cluster.shard_of("{members}").await;
    for step in 1..=3 {
        cluster.add_replica((with_members + step) % 3).await;
    }
    let (one, other) = two_nodes(&cluster.url(), &[("ESUB_REDIS_REPLICAS", "1")]).await;
    let mut sub = one.raw().await;
    sub.write("GET /sub/k HTTP/1.1\r\n\r\n").await;
    other.until_held("/sub/k").await;
    let traffic = Traffic::start(&[&one, &other]).await;
    cluster.crash(with_members).await;
    cluster.shards[5].restart().await;
    traffic.flows().await;
    traffic.account(&one).await;
    until_ready(&other).await;
    wakes(&one, &other, "after").await;
    eventually("the sub is found", async || other.post("/rep/k", "hi").await.status == 200).await;
    assert_eq!(sub.answer().await.text(), "hi");
}
