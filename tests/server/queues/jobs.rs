//! Push, take and settle, one job at a time.

use serde_json::json;

use crate::support::{Server, noise};

#[tokio::test]
async fn a_job_carries_its_bytes_and_its_headers() {
    let server = Server::start().await;
    let (path, body) = ("/queues/caf%C3%A9%2F1%20a", noise(3 << 20));
    let headers = [("content-type", "image/png"), ("Esub-Attr-Note", "100% a%20")];
    let pushed = server.send(&format!("POST {path}/jobs?label=%C3%A9%20b"), &headers, &body).await;
    let job = server.post(&format!("{path}/take"), "").await;
    assert!(job.body == body);
    for (name, value) in [
        ("esub-id", pushed.json()["id"].as_str()),
        ("esub-queue", Some("caf%C3%A9%2F1%20a")),
        ("esub-attempts", Some("1")),
        ("esub-label", Some("é b")),
        ("esub-attr-note", Some("100% a%20")),
        ("esub-reply-to", None),
        ("content-type", Some("image/png")),
        ("content-security-policy", Some("sandbox")),
    ] {
        assert_eq!(job.header(name), value, "{name}");
    }
    assert_eq!(server.settle_job(&job, "ack", "").await.status, 204);
    assert_eq!(server.post(&format!("{path}/take"), "").await.status, 204);
}

#[tokio::test]
async fn parameters_decide_what_is_taken_when() {
    let server = Server::start().await;
    let first = server.push_job("unique=k", "plain").await;
    let repeat = server.post("/queues/q/jobs?unique=k", "repeat").await;
    assert_eq!((repeat.status, repeat.json()), (200, json!({ "id": first })));
    for (query, body) in [
        ("priority=4294967295", "last"),
        ("priority=0", ""),
        ("delay=1h", "later"),
        ("at=99999999999", "much later"),
        ("at=1", "overdue"),
        ("label=gpu", "labelled"),
        ("ttl=1ms&delay=1h", "expired"),
    ] {
        server.push_job(query, body).await;
    }
    let labelled = server.take_job("label=gpu&ack=auto").await;
    assert_eq!((labelled.said(), labelled.header("esub-lease")), ((200, "labelled"), None));
    assert_eq!(server.take_job("ack=auto").await.said(), (200, ""));
    assert_eq!(server.drain_queue().await, ["plain", "overdue", "last"]);
    server.until_figure("delayed", 2).await;
}

#[tokio::test]
async fn a_long_poll_covers_several_queues() {
    let server = Server::start().await;
    let waiting = server.spawn("POST /queues/other,q/take?wait=50", "");
    server.until_figure("waiting", 1).await;
    server.push_job("delay=20ms", "woken by a timer").await;
    let job = waiting.await.unwrap();
    assert_eq!((job.text(), job.header("esub-queue")), ("woken by a timer", Some("q")));
    let ack = format!("/queues/other,q/leases/{}/ack", job.header("esub-lease").unwrap());
    assert_eq!(server.post(&ack, "").await.status, 204);
    assert_eq!(server.take_job("wait=20ms").await.status, 204);
}

#[tokio::test]
async fn an_expired_holder_cannot_delete_redelivered_work() {
    let server = Server::start().await;
    server.push_job("", "work").await;
    let expired = server.take_job("lease=10ms").await;
    let current = server.take_job("wait=50").await;
    assert_eq!(current.header("esub-attempts"), Some("2"));
    for action in ["ack", "nack", "extend"] {
        let answer = server.settle_job(&expired, action, "").await;
        assert_eq!(answer.problem(), (409, "lease_lost".into()));
    }
    assert_eq!(server.settle_job(&current, "extend?lease=2h", "").await.status, 204);
    let leased = &server.get("/queues/q/jobs?state=leased").await.json()["jobs"][0];
    assert!(leased["due"].as_f64().unwrap() >= leased["created"].as_f64().unwrap() + 7200.0);
    assert_eq!(server.settle_job(&current, "ack", "").await.status, 204);
}

#[tokio::test]
async fn an_ack_that_races_expiry_has_one_outcome() {
    let server = Server::start().await;
    for round in 0..40 {
        server.push_job("", "work").await;
        let job = server.take_job(&format!("lease={}ms", 1 + round / 4)).await;
        let acked = server.settle_job(&job, "ack", "").await.status;
        let again = server.take_job("ack=auto").await.status;
        assert!(matches!((acked, again), (204, 204) | (409, 200)), "{acked} then {again}");
    }
}

#[tokio::test]
async fn nacks_requeue_a_job_until_it_is_dead_and_redrive_revives_it() {
    let server = Server::start().await;
    server.configure_queue(json!({ "max_attempts": 3 })).await;
    server.push_job("", "a").await;
    server.push_job("", "b").await;
    for (body, nack) in
        [("a", "nack?to=front"), ("a", "nack"), ("b", "nack?delay=1h"), ("a", "nack")]
    {
        let job = server.take_job("").await;
        assert_eq!(job.text(), body);
        assert_eq!(server.settle_job(&job, nack, "out of paper").await.status, 204);
    }
    assert_eq!(server.take_job("").await.status, 204);
    let dead = &server.get("/queues/q/jobs?state=dead").await.json()["jobs"][0];
    assert_eq!((&dead["body"], &dead["reason"]), (&json!("a"), &json!("out of paper")));
    assert_eq!(server.post("/queues/q/redrive", "").await.status, 204);
    assert_eq!(server.take_job("").await.header("esub-attempts"), Some("1"));
}

#[tokio::test]
async fn a_taker_that_leaves_takes_nothing_along() {
    let server = Server::start().await;
    let waiting = server.spawn("POST /queues/q/take?wait=50&ack=auto", "an ignored body");
    server.until_figure("waiting", 1).await;
    waiting.abort();
    server.until_figure("waiting", 0).await;

    // Far more than the sockets between us hold, so the response cannot have been written.
    server.push_job("", vec![b'x'; 32 << 20]).await;
    for query in ["lease=1h", "ack=auto"] {
        let mut taker = server.raw().await;
        taker.write(format!("POST /queues/q/take?{query} HTTP/1.1\r\nhost: x\r\n\r\n")).await;
        assert_eq!(taker.line().await, "HTTP/1.1 200 OK");
        drop(taker);
        server.until_figure("ready", 1).await;
    }
    let job = &server.get("/queues/q/jobs?preview=1").await.json()["jobs"][0];
    assert_eq!((&job["attempts"], &job["size"]), (&json!(0), &json!(32 << 20)));
}

#[tokio::test]
async fn bad_requests_are_told_the_cause() {
    let server = Server::start().await;
    let long_name = format!("/queues/{}/jobs", "x".repeat(201));
    let long_label = format!("/queues/q/jobs?label={}", "x".repeat(1025));
    for (path, code, cause) in [
        ("/queues/q/jobs?priorty=1", "unknown_parameter", "priorty"),
        ("/queues/q/jobs?priority=-1", "invalid_parameter", "priority"),
        ("/queues/q/jobs?priority=4294967296", "invalid_parameter", "priority"),
        ("/queues/q/jobs?delay=1&delay=2", "invalid_parameter", "twice"),
        ("/queues/q/jobs?delay=1&at=2", "invalid_parameter", "not both"),
        ("/queues/q/jobs?at=1800000000000", "invalid_parameter", "in seconds"),
        ("/queues/q/jobs?at=NaN", "invalid_parameter", "at"),
        ("/queues/q/jobs?ttl=0", "invalid_parameter", "ttl"),
        ("/queues/q/jobs?label=a%0Ab", "invalid_parameter", "label"),
        (&long_label, "invalid_parameter", "label"),
        ("/queues/a,b/jobs", "invalid_queue", "comma"),
        ("/queues/a%00/jobs", "invalid_queue", "control"),
        ("/queues/%FF/jobs", "invalid_queue", "UTF-8"),
        (&long_name, "invalid_queue", "200 bytes"),
        ("/queues/a,,b/take", "invalid_queue", "1 to 200"),
        ("/queues/q/take?wait=soon", "invalid_parameter", "wait"),
        ("/queues/q/take?ack=yes", "invalid_parameter", "auto"),
        ("/queues/q/leases/what/ack", "invalid_lease", "Esub-Lease"),
        ("/queues/q/leases/1-1/nack?to=side", "invalid_parameter", "front or back"),
        ("/queues/q/purge?state=", "invalid_parameter", "state"),
        ("/call/q?patience=1", "unknown_parameter", "patience"),
    ] {
        let answer = server.post(path, "body").await;
        assert_eq!(answer.problem(), (400, code.into()), "{path}");
        assert!(answer.text().contains(cause), "{path}: {answer:?}");
    }
    assert!(!server.folder.path().join("esubd.db").exists());
}
