//! A connection to Redis that breaks in the middle of an operation.

use super::relay::Relay;
use super::*;
use crate::support::redis::Redis;

#[tokio::test]
async fn a_push_is_not_repeated_and_a_take_is_taken_back() {
    let redis = Redis::start().await;
    let relay = Relay::to(&redis).await;
    let node = node(&relay.url, &[]).await;
    relay.lose_answer_to("push");
    assert_unavailable(&node.post("/queues/q/jobs?unique=k", "job").await);
    until_ready(&node).await;
    assert_eq!(node.post("/queues/q/jobs?unique=k", "job").await.status, 200);
    assert_eq!(figures(&node, "q").await["ready"], 1);

    for query in ["lease=1h", "ack=auto"] {
        relay.lose_answer_to("take");
        assert_unavailable(&node.post(&format!("/queues/q/take?{query}"), "").await);
        until_figure(&node, "q", "ready", 1).await;
    }
    relay.lose_answer_to("take");
    let job = node.socket("/queues/q/consume").await.json().await;
    assert!(relay.has_struck());
    assert_eq!((&job["body"], &job["attempts"]), (&"job".into(), &1.into()));
}

#[tokio::test]
async fn a_job_taken_with_no_lease_is_delivered_once_if_its_removal_fails() {
    let redis = Redis::start().await;
    let relay = Relay::to(&redis).await;
    let node = node(&relay.url, &[]).await;
    for (acked, lose) in (1..).zip([Relay::lose, Relay::lose_answer_to]) {
        push(&node, "q", "job").await;
        lose(&relay, "remove");
        assert_eq!(node.post("/queues/q/take?ack=auto", "").await.said(), (200, "job"));
        assert!(relay.has_struck());
        until_figure(&node, "q", "leased", 0).await;
        let figures = figures(&node, "q").await;
        assert_eq!((&figures["ready"], &figures["totals"]["acked"]), (&0.into(), &acked.into()));
    }
}
