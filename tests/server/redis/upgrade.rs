//! What an earlier release stored, and what a later one has.

use std::path::Path;

use super::*;
use crate::support::redis::Redis;

const LAYOUT: &str = "return cmsgpack.unpack(redis.call('HGET', KEYS[1], ''))[1]";

async fn layout(redis: &Redis) -> u32 {
    redis.query(&["EVAL", LAYOUT, "1", "esub:{all}:ledger"]).await
}

/// A later release may show more, and the time goes on.
#[track_caller]
fn assert_shows(now: &Value, then: &Value, path: &str) {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            for (name, then) in then.iter().filter(|it| it.0 != "rates" && it.0 != "oldest_age") {
                assert_shows(&now[name], then, &format!("{path} {name}"));
            }
        }
        (Value::Array(now), Value::Array(then)) if now.len() == then.len() => {
            now.iter().zip(then).for_each(|(now, then)| assert_shows(now, then, path));
        }
        _ => assert_eq!(now, then, "{path}"),
    }
}

/// The manual's steps: no old node runs, Redis has a snapshot, and the new nodes start.
#[tokio::test]
async fn layout_1_opens_whole_and_then_shuts_its_own_nodes_out() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let mut redis = Redis::with("appendonly no").await;
    redis.kill();
    std::fs::copy(fixtures.join("redis-1.rdb"), redis.folder().join("dump.rdb")).unwrap();
    redis.restart().await;
    assert_eq!(layout(&redis).await, 1);
    let (one, other) = two_nodes(&redis.url(), &[]).await;
    // A node of layout 1 refuses any higher number before it writes.
    assert_eq!(layout(&redis).await, 2);

    let listings = std::fs::read_to_string(fixtures.join("redis-1.jsonl")).unwrap();
    let listings: Vec<Value> = listings.lines().map(|line| line.parse().unwrap()).collect();
    for listing in &listings[1..] {
        let path = listing["path"].as_str().unwrap();
        assert_shows(&one.get(path).await.json(), &listing["answer"], path);
    }

    let ack = format!("/queues/q/leases/{}/ack", listings[0]["lease"].as_str().unwrap());
    assert_eq!(other.post(&ack, "").await.status, 204);
    assert_eq!(one.post("/queues/q/jobs?unique=key", "").await.status, 200);
    assert_eq!(push(&one, "q", "new").await, "12");
    assert_eq!(one.post("/queues/q/take?label=label&ack=auto", "").await.text(), "labelled");
    one.post("/queues/q/redrive", "").await;
    for body in ["urgent", "nacked", &"0".repeat(5000), "new", "dead"] {
        assert_eq!(other.post("/queues/q/take?ack=auto", "").await.said(), (200, body));
    }
    assert_eq!(one.post("/call/calls?id=answered&token=t", "").await.said(), (200, "answer"));
    let failed = one.post("/call/calls?id=failed", "").await;
    assert!(failed.status == 502 && failed.text().contains("broken"), "{failed:?}");
    let open = other.post("/queues/calls/take", "").await;
    other.post(&format!("{}/ack", lease_path(&open)), "late").await;
    assert_eq!(one.post("/call/calls?id=open", "").await.said(), (200, "late"));
    let first = one.get("/rsub/key?token=t").await;
    let after = format!("/rsub/key?token=t&after={}", first.header("esub-seq").unwrap());
    assert_eq!((first.text(), one.get(&after).await.text()), ("first", "second"));
    assert_eq!(one.post("/topics/news/jobs", "").await.status, 201);
    assert_eq!(figures(&one, "paused").await["ready"], 1);
    assert_eq!(one.post("/queues/held/take?wait=1h", "").await.said(), (200, "held"));
    assert!(!(one.logs() + &other.logs()).contains("repaired"));
}

#[tokio::test]
async fn a_newer_layout_is_refused_and_left_alone() {
    let redis = Redis::start().await;
    let node = node(&redis.url(), &[]).await;
    push(&node, "q", "kept").await;
    let newer = "redis.call('HSET', KEYS[1], '', cmsgpack.pack({ 3 }))";
    redis.query::<()>(&["EVAL", newer, "1", "esub:{all}:ledger"]).await;
    let writes = async || redis.query::<u64>(&["GET", "esub:{all}:begun"]).await;
    let before = writes().await;
    for line in ["GET /ready", "GET /queues", "POST /queues/q/jobs", "POST /queues/q/take"] {
        let answer = node.send(line, &[], "").await;
        let is_clear = answer.text().contains("layout 3, from a newer esubd");
        assert!(answer.status == 503 && is_clear, "{line}: {answer:?}");
    }
    assert_eq!((layout(&redis).await, writes().await), (3, before));
}
