//! Sentinels that are silent, or have forgotten what they knew.

use rustix::process::Signal;

use super::*;
use crate::support::redis::Sentinel;

/// The old primary still takes writes, which a node that stayed with it would lose.
async fn follows_a_failover(service: &Sentinel, node: &Client, queue: &str) {
    // Nobody tells the old primary, so nothing but the sentinels' word moves the node.
    let deaf = ["ACL", "SETUSER", "default", "-slaveof", "-replicaof"];
    service.primary.query::<()>(&deaf).await;
    service.fail_over().await;
    eventually("pushes reach the new primary", async || {
        node.post(&format!("/queues/{queue}/jobs"), "").await;
        let has_it = ["HEXISTS", "esub:{all}:ledger", queue];
        service.replica.try_query(&has_it).await.unwrap_or(false)
    })
    .await;
    until_ready(node).await;
    wakes(node, node, &format!("{queue}-woken")).await;
    service.primary.query::<()>(&["ACL", "SETUSER", "default", "+@all"]).await;
}

#[tokio::test]
async fn sentinels_that_were_deployed_anew_are_followed() {
    let mut service = Sentinel::with(3, "").await;
    let node = node(&service.url(), &[]).await;
    for queue in ["first", "second"] {
        follows_a_failover(&service, &node, queue).await;
        service.rejoin().await;
    }
    service.redeploy_sentinels().await;
    follows_a_failover(&service, &node, "third").await;
}

#[tokio::test]
async fn a_frozen_sentinel_is_not_waited_for() {
    let service = Sentinel::with(3, "").await;
    let node = node(&service.url(), &[("ESUB_REDIS_TIMEOUT", "10m")]).await;
    service.sentinels[2].signal(Signal::STOP);
    // Long enough for the node to have put a question to it.
    assert_eq!(node.get("/sub/clock?wait=1.5").await.status, 204);
    follows_a_failover(&service, &node, "q").await;
}
