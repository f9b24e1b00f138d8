//! What one node does, the others see.

use serde_json::json;

use super::*;
use crate::support::noise;
use crate::support::redis::{Cluster, Redis};

async fn nodes_share_everything(url: &str) {
    let (one, other) = two_nodes(url, &[]).await;
    let taker = waiting_taker(&other, "q").await;
    until_figure(&one, "q", "waiting", 1).await;
    push(&one, "q", noise(3_000_000)).await;
    let job = taker.await.unwrap();
    assert!(job.body == noise(3_000_000));
    assert_eq!(one.post(&format!("{}/ack", lease_path(&job)), "").await.status, 204);

    let taker = waiting_taker(&other, "q").await;
    push(&one, "q?delay=50ms", "later").await;
    let job = taker.await.unwrap();
    let taker = waiting_taker(&one, "q").await;
    other.post(&format!("{}/extend?lease=50ms", lease_path(&job)), "").await;
    let again = taker.await.unwrap();
    assert_eq!((again.text(), again.header("esub-attempts")), ("later", Some("2")));

    let mut worker = other.socket("/queues/calls/consume?worker=ada").await;
    let caller = one.spawn("POST /call/calls?wait=1h", "first");
    let job = worker.json().await;
    worker.send_json(json!({ "type": "ack", "lease": job["lease"], "body": "acked" })).await;
    assert_eq!(caller.await.unwrap().said(), (200, "acked"));
    let caller = one.spawn("POST /call/letters?wait=1h", "second");
    let job = other.post("/queues/letters/take?wait=1h&worker=ada", "").await;
    let reply_to = job.header("esub-reply-to").unwrap();
    let reply_to = &reply_to[reply_to.find("/rep/").unwrap()..];
    assert_eq!(other.post(reply_to, "answered").await.status, 200);
    assert_eq!(caller.await.unwrap().said(), (200, "answered"));
    let workers = one.get("/workers").await.json();
    assert_eq!(workers["workers"][0]["processed"], 2, "{workers}");

    let reader = other.spawn("GET /rsub/key?wait=1h", "");
    assert!(matches!(one.post("/rep/key?store=1", "kept").await.status, 200 | 202));
    assert_eq!(reader.await.unwrap().said(), (200, "kept"));
    assert_eq!(std::fs::read_dir(one.folder.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn nodes_share_a_server() {
    let redis = Redis::start().await;
    nodes_share_everything(&redis.url()).await;
}

#[tokio::test]
async fn nodes_share_a_cluster() {
    let cluster = Cluster::start().await;
    nodes_share_everything(&cluster.url()).await;
}

#[tokio::test]
async fn prefixes_and_databases_keep_installations_apart() {
    let redis = Redis::start().await;
    let nodes = [
        node(&redis.url(), &[("ESUB_REDIS_PREFIX", "shop")]).await,
        node(&redis.url(), &[("ESUB_REDIS_PREFIX", "shop:test")]).await,
        node(&format!("{}/3", redis.url()), &[("ESUB_REDIS_PREFIX", "shop")]).await,
    ];
    for (index, node) in nodes.iter().enumerate() {
        assert_eq!(push(node, "q", index.to_string()).await, "1");
    }
    for (index, node) in nodes.iter().enumerate() {
        assert_eq!(node.post("/queues/q/take", "").await.text(), index.to_string());
        assert_eq!(node.post("/queues/q/take", "").await.status, 204);
    }
    let keys: Vec<String> = redis.query(&["KEYS", "*"]).await;
    assert!(keys.iter().all(|key| key.starts_with("shop:")), "{keys:?}");
}
