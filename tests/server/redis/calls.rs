//! Live calls and cancels, through any node.

use serde_json::json;

use super::{figures, two_nodes, until_figure};
use crate::support::redis::Redis;

#[tokio::test]
async fn a_call_finds_its_worker_and_its_cancel_through_any_node() {
    let redis = Redis::start().await;
    let (a, b) = two_nodes(&redis.url(), &[]).await;
    let mut worker = a.worker("cancel=1&lease=1h").await;

    let call = b.spawn("POST /call/q?live=1", "from afar");
    assert!(worker.echo().await["live"].is_null());
    assert_eq!(call.await.unwrap().said(), (200, "from afar"));

    let call = a.spawn("POST /call/q?live=1", "from near");
    let job = worker.expect("job").await;
    assert_eq!(job["live"], true);
    let path = format!("/rep/{}", job["reply_to"].as_str().unwrap().split_once("/rep/").unwrap().1);
    crate::support::eventually("b knows a", async || b.post(&path, "by b").await.status == 200)
        .await;
    assert_eq!(call.await.unwrap().said(), (200, "by b"));
    worker.settle(&job, json!({ "type": "ack" })).await;
    crate::support::eventually("both count", async || {
        figures(&b, "q").await["totals"]["acked"] == 2
    })
    .await;

    let call = a.spawn("POST /call/q?id=c", "stop me");
    let job = worker.expect("job").await;
    assert_eq!(b.get("/call/q/c").await.json()["state"], "leased");
    assert_eq!(b.send("DELETE /call/q/c", &[], "").await.status, 204);
    assert_eq!(worker.expect("cancel").await["lease"], job["lease"]);
    assert_eq!(call.await.unwrap().json()["code"], "call_cancelled");
    until_figure(&b, "q", "leased", 0).await;
}
