//! With `ESUB_REDIS_REPLICAS`, an answer stands after a failover, even one about an earlier write.

use rustix::process::Signal;

use super::*;
use crate::support::redis::Redis;

const REPLICATED: &[(&str, &str)] = &[("ESUB_REDIS_REPLICAS", "1")];

async fn primary_and_replica() -> (Redis, Redis) {
    let primary = Redis::start().await;
    let replica = Redis::with(&format!("replicaof 127.0.0.1 {}", primary.port.number)).await;
    let info = async || primary.query::<String>(&["INFO", "replication"]).await;
    eventually("the replica is in step", async || info().await.contains("state=online")).await;
    (primary, replica)
}

async fn until_status(node: &Client, line: &str, body: &str, status: u16) {
    eventually(line, async || node.send(line, &[], body).await.status == status).await;
}

/// From Redis 7.2 on, `WAIT` returns at once for a connection that has written nothing new.
#[tokio::test]
async fn a_repeat_on_another_node_waits_for_the_replica_too() {
    let (primary, replica) = primary_and_replica().await;
    let (one, other) = two_nodes(&primary.url(), REPLICATED).await;
    until_status(&other, "POST /queues/deleted/jobs", "", 201).await;
    let subscribed = other.send("PUT /topics/u/subscriptions/s", &[], r#"{"queue":"q"}"#).await;
    assert_eq!(subscribed.status, 200);
    replica.signal(Signal::STOP);
    // Shown if a write is confirmed after all: which replicas there were, and how far each had got.
    println!("{}", primary.query::<String>(&["INFO", "replication"]).await);
    let repeats = [
        ("POST /queues/q/jobs?unique=k", "", 200),
        ("POST /call/q?id=c&wait=0", "", 504),
        ("GET /call/q/c", "", 202),
        ("PUT /topics/t", "", 200),
        ("PUT /queues/other/schedules/s", r#"{"cron":"0 0 1 1 *","job":{"body":""}}"#, 200),
        ("DELETE /topics/u/subscriptions/s", "", 404),
        ("DELETE /queues/deleted", "", 404),
    ];
    for (line, body, _) in repeats {
        assert_unavailable(&one.send(line, &[], body).await);
        assert_unavailable(&other.send(line, &[], body).await);
    }
    replica.signal(Signal::CONT);
    for (line, body, status) in repeats {
        until_status(&other, line, body, status).await;
    }
    assert_eq!(figures(&other, "q").await["ready"], 2);
}

#[tokio::test]
async fn a_job_taken_with_no_lease_is_not_delivered_again_after_a_failover() {
    let (mut primary, replica) = primary_and_replica().await;
    let before = node(&primary.url(), REPLICATED).await;
    for key in ["first", "second"] {
        let path = format!("/queues/q/jobs?unique={key}");
        eventually("it is pushed", async || before.post(&path, key).await.status < 300).await;
    }
    let take = async |node: &Client| node.post("/queues/q/take?ack=auto", "").await;
    eventually("one is delivered", async || take(&before).await.text() == "first").await;
    let has_one = async || replica.query::<u32>(&["HLEN", "esub:{all}:1:jobs"]).await == 3;
    eventually("the replica knows", has_one).await;
    replica.query::<()>(&["REPLICAOF", "NO", "ONE"]).await;
    assert_unavailable(&take(&before).await);

    primary.kill();
    let after = node(&replica.url(), &[]).await;
    assert_eq!(take(&after).await.said(), (200, "second"));
    assert_eq!(take(&after).await.status, 204);
}

#[tokio::test]
async fn a_waiting_caller_gets_no_reply_that_the_replica_lacks() {
    let (primary, replica) = primary_and_replica().await;
    let (one, other) = two_nodes(&primary.url(), REPLICATED).await;
    let caller = one.spawn("POST /call/q?id=c&wait=1h", "");
    let job = other.post("/queues/q/take?wait=1h&lease=1h", "").await;
    // This shares the call's connection, so the call has had its own confirmation.
    until_status(&one, "GET /call/q/c", "", 202).await;
    replica.signal(Signal::STOP);
    assert_unavailable(&other.post(&format!("{}/ack", lease_path(&job)), "reply").await);
    assert_unavailable(&caller.await.unwrap());
    replica.signal(Signal::CONT);
    eventually("it stands", async || one.get("/call/q/c").await.said() == (200, "reply")).await;
}
