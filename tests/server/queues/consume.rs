//! The websocket worker.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Server, Socket};

/// Reads messages until one has this type.
async fn next(worker: &mut Socket, kind: &str) -> Value {
    loop {
        let message = worker.json().await;
        if message["type"] == kind {
            return message;
        }
    }
}

#[tokio::test]
async fn jobs_are_pushed_up_to_the_prefetch_and_settled() {
    let server = Server::start().await;
    let mut worker = server.socket("/queues/q/consume?prefetch=2&worker=ada").await;
    for body in [&b"a"[..], b"\xff", b"c"] {
        server.push_job("", body).await;
    }
    let (a, b) = (worker.json().await, worker.json().await);
    assert_eq!(json!([a["type"], a["body"], b["body_base64"]]), json!(["job", "a", "/w=="]));
    worker.sync().await;
    assert_eq!(server.queue_figures().await["ready"], 1);

    worker
        .send_json(json!({ "type": "nack", "lease": a["lease"], "to": "front", "reason": "no" }))
        .await;
    let again = next(&mut worker, "job").await;
    assert_eq!(json!([again["body"], again["attempts"], again["reason"]]), json!(["a", 2, "no"]));
    worker.send_json(json!({ "type": "ack", "lease": b["lease"] })).await;
    assert_eq!(next(&mut worker, "job").await["body"], "c");
    worker.send_json(json!({ "type": "ack", "lease": a["lease"] })).await;
    while next(&mut worker, "settled").await["code"] != "lease_lost" {}
    assert_eq!(server.get("/workers").await.json()["workers"][0]["processed"], 1);
}

#[tokio::test]
async fn a_call_moves_on_when_its_worker_dies() {
    let server = Server::start().await;
    let caller = server.spawn("POST /call/q", "question");
    let mut doomed = server.socket("/queues/q/consume").await;
    let reply_to = doomed.json().await["reply_to"].as_str().unwrap().to_owned();
    assert!(reply_to.starts_with(&format!("http://{}/rep/", server.address)), "{reply_to}");
    let mut worker = server.socket("/queues/q/consume").await;
    drop(doomed);
    let job = worker.json().await;
    assert_eq!(job["attempts"], 2);
    worker.send_json(json!({ "type": "ack", "lease": job["lease"], "body": "answer" })).await;
    assert_eq!(
        worker.json().await,
        json!({ "type": "settled", "lease": job["lease"], "ok": true })
    );
    assert_eq!(caller.await.unwrap().said(), (200, "answer"));
}

#[tokio::test]
async fn acks_sent_before_leaving_count_and_the_other_jobs_return_in_order() {
    let server = Server::start().await;
    for body in ["a", "b", "c", "d"] {
        server.push_job("", body).await;
    }
    let mut worker = server.socket("/queues/q/consume?prefetch=3").await;
    let ack = json!({ "type": "ack", "lease": worker.json().await["lease"] });
    worker.send_json(ack).await;
    worker.close().await;
    server.until_figure("ready", 3).await;
    server.until_figure("leased", 0).await;
    assert_eq!(server.drain_queue().await, ["b", "c", "d"]);
}

#[tokio::test]
async fn a_worker_is_told_why_it_is_closed() {
    let mut server = Server::start().await;
    let refused = server.try_socket("/queues/q/consume?prefetch=0", &[]).await.unwrap_err();
    assert_eq!(refused.status, 400);
    assert_eq!(server.get("/queues/q/consume").await.problem(), (426, "not_a_websocket".into()));
    let mut worker = server.socket("/queues/q/consume").await;
    worker.send_json(json!({ "type": "done", "lease": "1-1" })).await;
    let (code, reason) = worker.closed().await;
    assert!(code == 1007 && reason.contains("done"), "{code} {reason}");

    let mut worker = server.socket("/queues/q/consume").await;
    server.signal(Signal::TERM);
    assert_eq!(worker.closed().await.0, 1001);
    drop(worker);
    assert!(server.exit().await.success());
}

#[tokio::test]
async fn a_silent_worker_loses_its_jobs() {
    let server = Server::with(&[("ESUB_PING_FREQUENCY", "500ms")]).await;
    server.push_job("", "work").await;
    let _silent = server.socket("/queues/q/consume").await;
    let has_failed = async || server.queue_figures().await["totals"]["failed"] == 1;
    crate::support::eventually("the lease has ended", has_failed).await;
    assert_eq!(server.take_job("").await.header("esub-attempts"), Some("2"));
}

/// A take stops at a queue that has more overdue work than one step may do.
#[tokio::test]
async fn a_worker_takes_again_after_a_take_that_the_store_cut_short() {
    let server = Server::with(&[("ESUB_DATA", "memory")]).await;
    let mut worker = server.socket("/queues/q,later/consume?prefetch=10&hold=1").await;
    server.push_job("", "first").await;
    server.post("/queues/later/jobs", "second").await;
    let doomed = json!({ "jobs": vec![json!({ "body": "x", "ttl": 3 }); 1000] }).to_string();
    for _ in 0..8 {
        server.post("/queues/q/batch/push", &doomed).await;
    }
    // They expire while the server stands still, so it finds them all at once.
    server.signal(Signal::STOP);
    tokio::time::sleep(Duration::from_secs(3)).await;
    worker.send_json(json!({ "type": "resume" })).await;
    server.signal(Signal::CONT);
    assert_eq!(worker.echo().await["body"], "first");
    assert_eq!(worker.echo().await["body"], "second");
}
