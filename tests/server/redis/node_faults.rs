//! Nodes that die or freeze.

use rustix::process::Signal;
use serde_json::json;

use super::traffic::Traffic;
use super::*;
use crate::support::redis::Redis;

/// A session then lasts three seconds.
const IMPATIENT: &[(&str, &str)] = &[("ESUB_REDIS_TIMEOUT", "1")];

#[tokio::test]
async fn a_node_killed_under_load_loses_nothing() {
    let redis = Redis::start().await;
    let (mut doomed, survivor) = two_nodes(&redis.url(), IMPATIENT).await;
    push(&doomed, "held", "held").await;
    let mut worker = doomed.socket("/queues/held/consume").await;
    worker.json().await;
    push(&doomed, "timed?delay=2", "timed").await;
    let traffic = Traffic::start(&[&doomed, &survivor]).await;
    doomed.kill().await;
    traffic.flows().await;
    traffic.account(&survivor).await;
    for queue in ["held", "timed"] {
        let path = format!("/queues/{queue}/take?wait=1h");
        eventually("it comes", async || survivor.post(&path, "").await.said() == (200, queue))
            .await;
    }
}

#[tokio::test]
async fn a_frozen_node_loses_its_leases_and_a_live_one_does_not() {
    let redis = Redis::start().await;
    let (frozen, live) = two_nodes(&redis.url(), IMPATIENT).await;
    let mut steady = live.socket("/queues/q/consume").await;
    push(&live, "q", "kept").await;
    let kept = steady.json().await;
    let mut stalled = frozen.socket("/queues/q/consume").await;
    push(&live, "q", "moved").await;
    let stale = stalled.json().await;

    frozen.signal(Signal::STOP);
    let mut rescuer = live.socket("/queues/q/consume").await;
    let moved = rescuer.json().await;
    assert_eq!(json!([moved["body"], moved["attempts"]]), json!(["moved", 2]));
    frozen.signal(Signal::CONT);

    until_ready(&frozen).await;
    for (worker, job, code) in [
        (&mut stalled, stale, json!("lease_lost")),
        (&mut rescuer, moved, Value::Null),
        (&mut steady, kept, Value::Null),
    ] {
        worker.send_json(json!({ "type": "ack", "lease": job["lease"] })).await;
        assert_eq!(worker.json().await["code"], code);
    }
    wakes(&live, &frozen, "after").await;
}
