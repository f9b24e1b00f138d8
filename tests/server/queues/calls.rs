//! `POST /call/{q}`.

use rustix::process::Signal;
use serde_json::json;

use crate::support::Server;

#[tokio::test]
async fn a_call_outlives_a_worker_that_dies() {
    let server = Server::start().await;
    let caller = server.spawn("POST /call/q?priority=1&label=x", "question");
    assert_eq!(server.take_job("wait=50&lease=10ms").await.text(), "question");
    let job = server.take_job("wait=50&label=x").await;
    let ack = format!("POST /queues/q/leases/{}/ack", job.header("esub-lease").unwrap());
    server.send(&ack, &[("content-type", "text/x-answer")], "answer").await;
    let reply = caller.await.unwrap();
    assert_eq!(
        (reply.said(), reply.header("content-type")),
        ((200, "answer"), Some("text/x-answer"))
    );
    assert_eq!(reply.header("esub-id"), job.header("esub-id"));
}

#[tokio::test]
async fn the_same_id_joins_the_call_across_hang_ups_and_crashes() {
    const CALL: &str = "/call/q?id=order-1&token=caller-secret";
    let server = Server::start().await;
    let caller = server.spawn(&format!("POST {CALL}"), "question");
    let job = server.take_job("wait=50&lease=1h").await;
    caller.abort();

    let server = server.crash_and_restart().await;
    let stranger = server.post("/call/q?id=order-1", "").await;
    assert_eq!(stranger.problem(), (403, "invalid_token".into()));
    let callers = [(); 2].map(|()| server.spawn(&format!("POST {CALL}"), "again"));
    assert_eq!(server.settle_job(&job, "ack", "answer").await.status, 204);
    for caller in callers {
        assert_eq!(caller.await.unwrap().said(), (200, "answer"));
    }

    let server = server.crash_and_restart().await;
    let in_header = [("esub-token", "caller-secret")];
    let again = server.send("POST /call/q?id=order-1&wait=0", &in_header, "").await;
    assert_eq!(again.said(), (200, "answer"));
    assert_eq!(server.queue_figures().await["totals"]["pushed"], 1);
    for file in std::fs::read_dir(server.folder.path()).unwrap() {
        let bytes = std::fs::read(file.unwrap().path()).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("caller-secret"));
    }
}

#[tokio::test]
async fn a_wait_that_runs_out_says_where_the_reply_will_be() {
    let server = Server::start().await;
    let late = server.post("/call/q?wait=10ms&token=a%26b", "question").await;
    assert_eq!(late.problem(), (504, "call_pending".into()));
    let location = late.header("location").unwrap();
    assert!(location.starts_with("/rsub/") && location.ends_with("?token=a%26b"), "{location}");
    server.settle_job(&server.take_job("").await, "ack", "answer").await;
    let again = format!("/call/q?token=a%26b&id={}", late.header("esub-call-id").unwrap());
    assert_eq!(server.post(&again, "").await.said(), (200, "answer"));
}

#[tokio::test]
async fn a_dead_job_fails_its_call_with_the_last_reason() {
    let server = Server::start().await;
    server.configure_queue(json!({ "max_attempts": 2 })).await;
    let caller = server.spawn("POST /call/q", "question");
    for reason in ["first", "last"] {
        server.settle_job(&server.take_job("wait=50").await, "nack", reason).await;
    }
    let failed = caller.await.unwrap();
    assert_eq!(failed.problem(), (502, "call_failed".into()));
    assert_eq!((&failed.json()["detail"], failed.header("location")), (&json!("last"), None));
    assert_eq!(server.post("/call/q?ttl=10ms", "").await.json()["detail"], "the job expired");
}

#[tokio::test]
async fn shutdown_sends_waiting_callers_and_takers_away() {
    let mut server = Server::start().await;
    let caller = server.spawn("POST /call/q?delay=1h", "question");
    let taker = server.spawn("POST /queues/q/take?wait=50", "");
    server.until_figure("waiting", 1).await;
    server.until_figure("delayed", 1).await;
    server.signal(Signal::TERM);
    for answer in [caller.await.unwrap(), taker.await.unwrap()] {
        assert_eq!(answer.problem(), (503, "shutting_down".into()));
        assert!(answer.header("retry-after").is_some());
    }
    assert!(server.exit().await.success());
}
