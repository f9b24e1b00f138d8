//! `esubd migrate`.

use std::path::Path;

use rustix::process::Signal;
use serde_json::json;

use super::relay::Relay;
use super::*;
use crate::support::redis::{Cluster, Redis};
use crate::support::{esubd, noise, soon};

/// Whether it succeeded, and what it printed.
async fn migrate(folder: &Path, url: &str) -> (bool, String) {
    let output = soon(esubd(folder).args(["migrate", "--cluster", url]).output()).await.unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

async fn take_and(server: &Client, queue: &str, action: &str, body: &str) {
    let job = server.post(&format!("/queues/{queue}/take?worker=ada"), "").await;
    assert_eq!(server.post(&format!("{}/{action}", lease_path(&job)), body).await.status, 204);
}

const PRODUCER: [(&str, &str); 4] = [
    ("content-type", "text/plain"),
    ("producer-id", "p"),
    ("producer-epoch", "3"),
    ("producer-seq", "0"),
];

/// Puts in some of everything, and returns a job that is leased and one that was cancelled so.
async fn fill(server: &Client) -> (Answer, Answer) {
    let settings = json!({
        "max_attempts": 2, "lease": "1h", "max_jobs": 5000,
        "timeout": "2h", "backoff": 3, "max_backoff": 4,
    });
    server.send("PUT /queues/q", &[], settings.to_string()).await;
    push(server, "q", "dead").await;
    take_and(server, "q", "nack", "first").await;
    take_and(server, "q", "nack", "second").await;
    push(server, "q", "leased").await;
    let leased = server.post("/queues/q/take?worker=ben", "").await;
    push(server, "q?delay=1h&ttl=2h&max_attempts=7&timeout=9", "delayed").await;
    push(server, "q", "nacked").await;
    let jobs: Vec<_> =
        (0..900).map(|n| json!({ "body": "bulk", "priority": 600 + n % 3 })).collect();
    server.post("/queues/q/batch/push", json!({ "jobs": jobs }).to_string()).await;
    let headers = [("content-type", "image/png"), ("esub-attr-colour", "red")];
    server.send("POST /queues/q/jobs?label=big&unique=k", &headers, noise(5000)).await;
    take_and(server, "q", "nack?to=front", "").await;

    let limits = json!({ "concurrency": 9, "rate": { "jobs": 1000, "per": 1 } });
    assert_eq!(server.send("PUT /queues/fleet", &[], limits.to_string()).await.status, 200);
    let trace = [("traceparent", "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01")];
    for body in ["holds its group", "waits"] {
        server.send("POST /queues/fleet/jobs?group=g", &trace, body).await;
    }
    take_and(server, "fleet", "nack?delay=1h", "").await;
    let schedule = json!({ "cron": "0 0 29 2 *", "job": { "body": "leap" } }).to_string();
    assert!(server.send("PUT /queues/fleet/schedules/leap", &[], schedule).await.status < 300);

    server.post("/call/calls?id=answered&wait=0&token=t", "").await;
    take_and(server, "calls", "ack", "answer").await;
    server.post("/call/calls?id=cancelled&wait=0", "").await;
    let cancelled = server.post("/queues/calls/take", "").await;
    assert_eq!(server.post(&format!("{}/emit", lease_path(&cancelled)), "a").await.status, 204);
    assert_eq!(server.send("DELETE /call/calls/cancelled", &[], "").await.status, 204);
    server.post("/call/calls?id=open&wait=0", "open").await;
    server.post("/queues/paused/pause", "").await;
    for body in ["first", "second"] {
        server.post("/rep/key?store=1&token=t", body).await;
    }
    server.create_stream("s", &[("content-type", "text/plain"), ("stream-ttl", "3600")]).await;
    server.append_text("s", "long".repeat(10_000)).await;
    assert_eq!(server.send("POST /v1/stream/s", &PRODUCER, "once").await.status, 200);
    server.send("PUT /topics/news", &[], "").await;
    let subscription = json!({ "queue": "paused" }).to_string();
    server.send("PUT /topics/news/subscriptions/all", &[], subscription).await;
    (leased, cancelled)
}

/// All that the listings show, but for what depends on the moment.
async fn contents(server: &Client) -> Vec<Value> {
    let mut contents = Vec::new();
    for name in ["q", "calls", "paused", "fleet"] {
        let mut queue = figures(server, name).await;
        (queue["rates"], queue["oldest_age"]) = Default::default();
        contents.push(queue);
        for state in ["ready", "delayed", "leased", "dead"] {
            let path = format!("/queues/{name}/jobs?state={state}&limit=1000");
            contents.push(server.get(&path).await.json());
        }
    }
    for path in ["/v1/stream/s", "/call/calls/cancelled/events"] {
        let stream = server.get(path).await;
        contents.push(json!([stream.text(), stream.header("stream-next-offset").unwrap()]));
    }
    let mut workers = server.get("/workers").await.json();
    for worker in workers["workers"].as_array_mut().unwrap() {
        worker["queues"].as_array_mut().unwrap().sort_by_key(Value::to_string);
    }
    contents.extend([workers, server.get("/topics/news/subscriptions").await.json()]);
    contents.push(server.get("/queues/fleet/schedules").await.json());
    contents
}

async fn everything_is_moved(url: &str) {
    let mut old = Server::start().await;
    let (leased, cancelled) = fill(&old).await;
    let last_id: u64 = push(&old, "held", "held").await.parse().unwrap();
    let mut worker = old.socket("/queues/held/consume").await;
    worker.json().await;
    let before = contents(&old).await;
    let (done, said) = migrate(old.folder.path(), url).await;
    assert!(!done && said.contains("another esubd has it open"), "{said}");

    // After a crash, the latest changes are in the log.
    old.kill().await;
    let files = || {
        ["esubd.db", "esubd.db-wal"].map(|it| std::fs::read(old.folder.path().join(it)).unwrap())
    };
    let (untouched, new) = (files(), node(url, &[]).await);
    let (done, said) = migrate(old.folder.path(), url).await;
    assert!(done && said.contains("queues 5, jobs 909, stored replies 3, calls 3"), "{said}");
    assert!(files() == untouched);
    assert_eq!(contents(&new).await, before);

    assert_eq!(new.post(&format!("{}/ack", lease_path(&cancelled)), "").await.status, 409);
    assert_eq!(new.get("/call/calls/cancelled").await.json()["code"], "call_cancelled");
    assert_eq!(new.send("POST /v1/stream/s", &PRODUCER, "once").await.status, 204);
    // No extension outlasts the attempt's timeout.
    new.post(&format!("{}/extend?lease=5h", lease_path(&leased)), "").await;
    let job =
        new.get(&format!("/queues/q/jobs/{}", leased.header("esub-id").unwrap())).await.json();
    assert!(job["due"].as_f64().unwrap() - job["created"].as_f64().unwrap() < 3.0 * 3600.0);
    assert_eq!(new.post(&format!("{}/ack", lease_path(&leased)), "").await.status, 204);
    assert_eq!(new.post("/queues/fleet/take", "").await.status, 204);
    assert_eq!(new.post("/queues/held/take?wait=1h", "").await.text(), "held");
    assert_eq!(new.post("/queues/q/jobs?unique=k", "").await.status, 200);
    assert!(new.post("/queues/q/take?label=big", "").await.body == noise(5000));
    assert!(push(&new, "q", "").await.parse::<u64>().unwrap() > last_id);
    assert_eq!(new.post("/call/calls?id=answered&token=t", "").await.said(), (200, "answer"));
    take_and(&new, "calls", "ack", "late").await;
    assert_eq!(new.post("/call/calls?id=open", "").await.said(), (200, "late"));
    new.post("/rep/key?store=1&token=t", "third").await;
    let mut after = "0".to_owned();
    for body in ["first", "second", "third"] {
        let reply = new.get(&format!("/rsub/key?token=t&after={after}")).await;
        assert_eq!(reply.said(), (200, body));
        after = reply.header("esub-seq").unwrap().to_owned();
    }

    let in_use = contents(&new).await;
    let (done, said) = migrate(old.folder.path(), url).await;
    assert!(done && said.contains("already"), "{said}");
    assert_eq!(contents(&new).await, in_use);
}

#[tokio::test]
async fn everything_is_moved_to_a_server() {
    let redis = Redis::start().await;
    everything_is_moved(&redis.url()).await;
}

#[tokio::test]
async fn everything_is_moved_to_a_cluster() {
    let cluster = Cluster::start().await;
    everything_is_moved(&cluster.url()).await;
}

#[tokio::test]
async fn an_interrupted_run_is_finished_by_the_next_and_by_no_other_file() {
    let (redis, mut old, mut other) =
        tokio::join!(Redis::start(), Server::start(), Server::start());
    fill(&old).await;
    push(&other, "q", "other").await;
    let before = contents(&old).await;
    for server in [&mut old, &mut other] {
        server.signal(Signal::TERM);
        server.exit().await;
    }
    let (relay, new) = (Relay::to(&redis).await, node(&redis.url(), &[]).await);
    for step in ["begin_import", "import", "finish_import"] {
        if step == "finish_import" {
            relay.lose(step)
        } else {
            relay.lose_answer_to(step)
        }
        assert!(!migrate(old.folder.path(), &relay.url).await.0 && relay.has_struck());
        assert_unavailable(&new.post("/queues/q/take", "").await);
    }
    let (done, said) = migrate(other.folder.path(), &redis.url()).await;
    assert!(!done && said.contains("another file"), "{said}");
    assert!(migrate(old.folder.path(), &redis.url()).await.0);
    assert_eq!(contents(&new).await, before);
    let (done, said) = migrate(other.folder.path(), &redis.url()).await;
    assert!(!done && said.contains("clash"), "{said}");
    assert_eq!(contents(&new).await, before);
}
