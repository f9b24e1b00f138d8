//! An attempt is spent by the job that failed, and by no other.

use futures_util::StreamExt;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use crate::support::{Server, eventually, soon};

/// Works through its jobs in order, and crashes at the first that is poison.
async fn crash_on_poison(server: &Server, query: &str) {
    loop {
        let mut worker = server.socket(&format!("/queues/q/consume?prefetch=10&{query}")).await;
        loop {
            let job = worker.expect("job").await;
            if job["body"] == "poison" {
                break;
            }
            worker.send_json(json!({ "type": "ack", "lease": job["lease"], "body": "ok" })).await;
        }
    }
}

#[tokio::test]
async fn a_job_that_crashes_its_worker_dies_alone() {
    for max_attempts in [1, 2, 10] {
        let server = Server::start().await;
        server.configure_queue(json!({ "max_attempts": max_attempts })).await;
        let bodies = (0..10).map(|n| json!({ "body": if n == 0 { "poison" } else { "good" } }));
        server
            .post("/queues/q/batch/push", json!({ "jobs": Value::from_iter(bodies) }).to_string())
            .await;
        let ended = eventually("all have ended", async || {
            let queue = server.queue_figures().await;
            queue["dead"].as_u64().unwrap() + queue["totals"]["acked"].as_u64().unwrap() == 10
        });
        tokio::select! { () = crash_on_poison(&server, "") => {}, () = ended => {} }
        let dead = server.get("/queues/q/jobs?state=dead").await.json();
        let dead: Vec<_> =
            dead["jobs"].as_array().unwrap().iter().map(|job| &job["body"]).collect();
        assert_eq!(dead, ["poison"], "with max_attempts {max_attempts}");
    }
}

#[tokio::test]
async fn a_job_too_large_for_its_worker_uses_up_its_attempts() {
    let server = Server::start().await;
    server.push_job("max_attempts=2", vec![b'x'; 16 << 20]).await;
    for _ in 0..2 {
        let mut worker = server.raw().await;
        let upgrade = "connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13";
        let key = "sec-websocket-key: dGhlIHNhbXBsZSBub25jZQ==";
        worker
            .write(format!(
                "GET /queues/q/consume HTTP/1.1\r\nhost: x\r\n{upgrade}\r\n{key}\r\n\r\n"
            ))
            .await;
        while !worker.line().await.is_empty() {}
        soon(worker.stream.read_u8()).await.unwrap();
    }
    server.until_figure("dead", 1).await;
}

#[tokio::test]
async fn our_own_shutdown_spends_no_attempt() {
    for answers_the_close in [true, false] {
        let mut server = Server::with(&[("ESUB_SHUTDOWN_TIMEOUT", "500ms")]).await;
        server.push_job("max_attempts=1", "work").await;
        let mut worker = server.socket("/queues/q/consume").await;
        worker.expect("job").await;
        server.signal(Signal::TERM);
        if answers_the_close {
            soon(worker.0.by_ref().count()).await;
        }
        assert!(server.exit().await.success());
        let server = Server::in_folder(server.folder.clone(), &[], &[]).await;
        assert_eq!(server.take_job("wait=50").await.header("esub-attempts"), Some("1"));
    }
}

#[tokio::test]
async fn idle_workers_do_not_overdraw_the_budget_for_large_jobs() {
    let server = Server::with(&[("ESUB_MAX_BUFFERED", "32MiB"), ("ESUB_MAX_BODY", "8MiB")]).await;
    for _ in 0..5 {
        server.push_job("", vec![1; 8 << 20]).await;
    }
    let mut workers = Vec::new();
    for _ in 0..5 {
        workers.push(server.socket("/queues/q/consume").await);
    }
    let mut reading: futures_util::stream::FuturesUnordered<_> =
        workers.iter_mut().map(|worker| worker.text()).collect();
    for _ in 0..5 {
        assert!(server.metric("esub_buffered_bytes").await <= f64::from(32 << 20));
        let job = reading.next().await.unwrap();
        assert!(job.len() < (8 << 20) / 3 * 4 + 1000, "it costs more than base64");
    }
}

/// Each take draws on the rate, so one that gave back all but its first job would use it up.
#[tokio::test]
async fn jobs_that_travel_alone_are_not_taken_again_and_again() {
    let server = Server::start().await;
    let settings = json!({ "max_attempts": 1, "rate": { "jobs": 200, "per": "1d" } });
    assert_eq!(server.configure_queue(settings).await.status, 200);
    let jobs = json!({ "jobs": vec![json!({ "body": "x" }); 30] });
    server.post("/queues/q/batch/push", jobs.to_string()).await;
    let mut lost = server.socket("/queues/q/consume?prefetch=30").await;
    for _ in 0..30 {
        lost.expect("job").await;
    }
    drop(lost);
    server.until_figure("ready", 30).await;
    let mut worker = server.socket("/queues/q/consume?prefetch=30").await;
    for _ in 0..30 {
        worker.echo().await;
    }
}
