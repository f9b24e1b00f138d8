//! Redis does nothing else during a script, so none may do much.

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use super::*;
use crate::support::noise;
use crate::support::redis::Redis;

/// These tests count work. On a busy machine it can take longer than a node would wait.
const PATIENT: &[(&str, &str)] = &[("ESUB_REDIS_TIMEOUT", "60")];

#[tokio::test]
async fn queues_that_fall_due_together_share_one_allowance() {
    const QUEUES: usize = 8;
    const DELAY: Duration = Duration::from_secs(3);
    let redis = Redis::start().await;
    let node = node(&redis.url(), PATIENT).await;
    let names: Vec<_> = (0..QUEUES).map(|number| format!("q{number}")).collect();
    let batch = json!({ "jobs": vec![json!({ "body": "", "delay": DELAY.as_secs() }); 1000] });
    let fill =
        async |name| node.post(&format!("/queues/{name}/batch/push"), batch.to_string()).await;
    join_all(names.iter().map(fill)).await;
    node.signal(Signal::STOP);
    tokio::time::sleep(DELAY).await;
    let start = aof::read(&redis).len();
    node.signal(Signal::CONT);
    let take = format!("/queues/{}/take?label=none", names.join(","));
    let (_, taken) = tokio::join!(node.get("/metrics"), node.post(&take, ""));
    assert_eq!(taken.status, 204);
    node.until_metric("esub_jobs{state=\"ready\"}", QUEUES * 1000).await;

    // A job that falls due is written once.
    let log = aof::read(&redis);
    let jobs = |script: &Vec<&[u8]>| script.iter().filter(|it| aof::has(it, ":jobs\r\n")).count();
    let most = aof::scripts(&log[start..]).iter().map(jobs).max();
    assert!(most <= Some(1000), "{most:?}");
}

#[tokio::test]
async fn a_published_body_is_stored_once_and_goes_with_its_last_job() {
    let redis = Redis::start().await;
    let node = node(&redis.url(), PATIENT).await;
    for number in 0..20 {
        let subscription = json!({ "queue": format!("q{number}") }).to_string();
        node.send(&format!("PUT /topics/t/subscriptions/{number}"), &[], subscription).await;
    }
    let body = noise(1 << 20);
    assert_eq!(node.post("/topics/t/jobs", &body).await.status, 201);
    assert!(aof::read(&redis).len() < 2 * body.len());

    assert!(node.post("/queues/q0/take?ack=auto", "").await.body == body);
    node.post("/queues/q1/purge?state=ready", "").await;
    node.send("DELETE /queues/q2", &[], "").await;
    for number in 3..19 {
        assert_eq!(node.post(&format!("/queues/q{number}/purge"), "").await.status, 204);
    }
    let last = node.post("/queues/q19/take", "").await;
    assert!(last.body == body);
    node.post(&format!("{}/ack", lease_path(&last)), "").await;
    let left = async || redis.query::<Vec<String>>(&["KEYS", "esub:*:[bs][oh][da]*"]).await;
    eventually("the body has gone", async || left().await.is_empty()).await;
}

#[tokio::test]
async fn large_jobs_are_swept_a_few_at_a_time() {
    let redis = Redis::start().await;
    let node = node(&redis.url(), PATIENT).await;
    for _ in 0..10 {
        push(&node, "q", vec![0; 2 << 20]).await;
    }
    let start = aof::read(&redis).len();
    assert_eq!(node.post("/queues/q/purge?state=ready", "").await.status, 204);
    assert_eq!(figures(&node, "q").await["ready"], 0);
    let log = aof::read(&redis);
    let removed = |script: &Vec<&[u8]>| script.iter().filter(|it| aof::has(it, "HDEL")).count();
    assert_eq!(aof::scripts(&log[start..]).iter().map(removed).max(), Some(4));
}

#[tokio::test]
async fn a_listing_that_takes_several_scripts_is_whole() {
    let redis = Redis::start().await;
    let node = node(&redis.url(), PATIENT).await;
    let names: Vec<_> = (1000..1600).map(|number| number.to_string()).collect();
    for names in names.chunks(20) {
        join_all(names.iter().map(|name| push(&node, name, ""))).await;
    }
    let page = node.get("/queues?limit=1000").await.json();
    let listed: Vec<_> =
        page["queues"].as_array().unwrap().iter().map(|it| it["name"].clone()).collect();
    assert_eq!(listed, names);
}
