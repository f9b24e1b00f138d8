//! `/consume?lease=`: leases that outlast their socket.

use serde_json::json;

use crate::support::{Server, eventually};

#[tokio::test]
async fn the_server_renews_while_the_socket_lives() {
    let server = Server::start().await;
    let id = server.push_job("", "long").await;
    let mut worker = server.socket("/queues/q/consume?lease=3").await;
    let first_end = worker.expect("job").await["due"].as_f64().unwrap();
    let path = format!("/queues/q/jobs/{id}");
    let end = async || server.get(&path).await.json()["due"].as_f64().unwrap();
    eventually("it is renewed twice", async || end().await > first_end + 1.5).await;
    drop(worker);
    assert_eq!(server.take_job("wait=50").await.header("esub-attempts"), Some("2"));
}

#[tokio::test]
async fn a_lease_outlasts_a_crash_and_is_settled_by_http_or_on_a_new_socket() {
    let server = Server::start().await;
    for body in ["a", "b", "c"] {
        server.push_job("", body).await;
    }
    let mut worker = server.socket("/queues/q/consume?lease=1h&prefetch=2").await;
    let (a, b) = (worker.expect("job").await, worker.expect("job").await);
    let server = server.crash_and_restart().await;
    let ack = format!("/queues/q/leases/{}/ack", a["lease"].as_str().unwrap());
    assert_eq!(server.post(&ack, "").await.status, 204);

    let mut worker = server.socket("/queues/q/consume?lease=1h&hold=1").await;
    assert_eq!(worker.settle(&a, json!({ "type": "extend" })).await["code"], "lease_lost");
    assert_eq!(worker.settle(&b, json!({ "type": "extend" })).await["ok"], true);
    worker.send_json(json!({ "type": "resume" })).await;
    worker.sync().await;
    assert_eq!(server.queue_figures().await["ready"], 1, "the adopted job has the only slot");
    worker.send_json(json!({ "type": "ack", "lease": b["lease"] })).await;
    assert_eq!(worker.expect("job").await["body"], "c");
    assert_eq!(server.queue_figures().await["totals"]["failed"], 0);
}

#[tokio::test]
async fn a_worker_on_hold_gets_nothing() {
    let server = Server::start().await;
    let mut worker = server.worker("prefetch=5").await;
    worker.send_json(json!({ "type": "hold" })).await;
    worker.expect("held").await;
    server.push_job("", "later").await;
    let call = server.spawn("POST /call/q?live=1", "live");
    server.until_figure("ready", 2).await;
    worker.sync().await;
    worker.send_json(json!({ "type": "resume" })).await;
    assert_eq!([&worker.echo().await["body"], &worker.echo().await["body"]], ["later", "live"]);
    assert_eq!(call.await.unwrap().status, 200);
}

#[tokio::test]
async fn a_reply_that_is_too_large_fails_alone() {
    let server = Server::with(&[("ESUB_MAX_BODY", "1KiB")]).await;
    let mut worker = server.worker("").await;
    let call = server.spawn("POST /call/q", "x");
    let job = worker.expect("job").await;
    let refused = worker.settle(&job, json!({ "type": "ack", "body": "x".repeat(1025) })).await;
    assert_eq!(refused["code"], "body_too_large");
    assert_eq!(worker.settle(&job, json!({ "type": "ack", "body": "short" })).await["ok"], true);
    assert_eq!(call.await.unwrap().said(), (200, "short"));
}
