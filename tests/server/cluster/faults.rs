//! Nodes and Redis failing.

use std::collections::BTreeSet;

use rustix::process::Signal;

use super::{deliver, is_retryable, nodes, until_members};
use crate::support::redis::{Redis, Sentinel};
use crate::support::{eventually, soon};

#[tokio::test]
async fn a_killed_nodes_keys_go_and_its_pool_carries_on_under_load() {
    let redis = Redis::start().await;
    let [mut doomed, b] = nodes(&redis.url(), &[("ESUB_RECEIPT_TIMEOUT", "1m")]).await;
    let mut orphan = doomed.raw().await;
    orphan.write("GET /sub/orphan?token=old HTTP/1.1\r\n\r\n").await;
    b.until_held("/sub/orphan?token=old").await;
    let _silent = doomed.socket("/psub/k?shared=1&confirm=1").await;
    let mut survivor = b.socket("/psub/k?shared=1&confirm=1").await;

    let reps: Vec<_> = (0..100).map(|number| b.spawn("POST /rep/k", number.to_string())).collect();
    let mut received = BTreeSet::new();
    while received.len() < reps.len() {
        received.insert(survivor.text().await);
        survivor.send("ok").await;
        if received.len() == 25 {
            doomed.kill().await;
        }
    }
    for rep in reps {
        assert_eq!(rep.await.unwrap().status, 200);
    }

    eventually("the key is gone", async || {
        let answer = b.post("/rep/orphan?token=old", "").await;
        assert!(answer.status == 404 || is_retryable(&answer), "{answer:?}");
        answer.status == 404
    })
    .await;
    until_members(&b, 1).await;
    let swept = async || redis.query::<u64>(&["HLEN", "esub:{all}:keys:subs"]).await == 0;
    eventually("its entries are swept", swept).await;
}

#[tokio::test]
async fn a_frozen_node_is_dropped_and_announces_itself_when_it_resumes() {
    let redis = Redis::start().await;
    let [frozen, b] = nodes(&redis.url(), &[]).await;
    let (kept, superseded) = (frozen.sub("kept").await, frozen.sub("moved").await);
    let mut psub = frozen.socket("/psub/p").await;
    frozen.signal(Signal::STOP);
    let moved = b.spawn("GET /sub/moved", "");
    until_members(&b, 1).await;
    b.until_free("/sub/kept").await;
    b.until_held("/sub/moved").await;

    frozen.signal(Signal::CONT);
    assert_eq!(superseded.await.unwrap().status, 409);
    for path in ["/sub/kept", "/psub/p"] {
        b.until_held(path).await;
    }
    for (node, key) in [(&b, "kept"), (&b, "p"), (&frozen, "moved")] {
        deliver(node, key, key).await;
    }
    assert_eq!((kept.await.unwrap().text(), moved.await.unwrap().text()), ("kept", "moved"));
    assert_eq!(psub.text().await, "p");
}

#[tokio::test]
async fn without_redis_local_replies_go_on_and_after_an_empty_restart_all_do() {
    let mut redis = Redis::start().await;
    let [a, b] = nodes(&redis.url(), &[]).await;
    let connection = a.http2().await;
    let subs: Vec<_> =
        (0..3_000).map(|key| connection.spawn(&format!("GET /sub/{key}"), "")).collect();
    a.until_metric("esub_sub_connected", subs.len()).await;
    redis.kill();
    eventually("it is not ready", async || a.get("/ready").await.status == 503).await;

    let (local, mut psub) = (a.sub("local").await, a.socket("/psub/p?shared=1").await);
    for key in ["local", "p"] {
        assert_eq!(a.post(&format!("/rep/{key}"), key).await.status, 200);
    }
    assert_eq!((local.await.unwrap().text(), &*psub.text().await), ("local", "p"));
    for line in ["POST /rep/0", "POST /rep/nobody", "HEAD /sub/0", "GET /keys"] {
        assert!(is_retryable(&b.send(line, &[], "").await), "{line}");
    }

    redis.restart_empty().await;
    // `deliver` fails on a 404, which here would be a false one.
    for key in ["2999", "0", "1500", "p"] {
        deliver(&b, key, "back").await;
    }
    assert_eq!(psub.text().await, "back");
    assert_eq!(subs.into_iter().next().unwrap().await.unwrap().text(), "back");
    until_members(&b, 2).await;
    eventually("a miss is certain again", async || b.post("/rep/nobody", "").await.status == 404)
        .await;
    assert_eq!(a.get("/ready").await.status, 200);
}

#[tokio::test]
async fn a_local_reply_waits_for_no_redis_call() {
    let redis = Redis::start().await;
    let [node] = nodes(&redis.url(), &[("ESUB_REDIS_TIMEOUT", "10m")]).await;
    let sub = node.sub("k").await;
    redis.signal(Signal::STOP);
    assert_eq!(node.post("/rep/k", "hi").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "hi");
}

#[tokio::test]
async fn keys_outlive_a_sentinel_failover() {
    let redis = Sentinel::start().await;
    let [a, b] = nodes(&redis.url(), &[]).await;
    let before = a.sub("before").await;
    redis.fail_over().await;
    // The old primary is still up, and may take this write and lose it.
    let during = a.sub("during").await;
    redis.promoted().await;
    let has_moved =
        async || redis.replica.query::<bool>(&["HEXISTS", "esub:{all}:keys:subs", "during"]).await;
    eventually("the new primary has it", has_moved).await;
    for (key, sub) in [("before", before), ("during", during)] {
        deliver(&b, key, key).await;
        assert_eq!(soon(sub).await.unwrap().text(), key);
    }
}

#[tokio::test]
async fn a_node_that_shuts_down_hands_on_what_its_members_did_not_confirm() {
    let redis = Redis::start().await;
    let [mut leaving, b] = nodes(&redis.url(), &[("ESUB_SHUTDOWN_TIMEOUT", "1m")]).await;
    let deaf = leaving.socket("/psub/k?shared=1").await;
    assert_eq!(b.post("/rep/k", "accepted").await.status, 200);
    let mut other = b.socket("/psub/k?shared=1").await;
    leaving.signal(Signal::TERM);
    assert_eq!(other.text().await, "accepted");
    drop(deaf);
    assert!(leaving.exit().await.success());
    until_members(&b, 1).await;
}
