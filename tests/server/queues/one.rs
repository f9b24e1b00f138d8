//! Following, cancelling and retrying one job or one call.

use serde_json::json;

use crate::support::{Answer, Server};

async fn delete(server: &Server, path: &str) -> Answer {
    server.send(&format!("DELETE {path}"), &[], "").await
}

#[tokio::test]
async fn a_job_is_shown_retried_and_cancelled_by_its_id() {
    let server = Server::start().await;
    let first = format!("/queues/q/jobs/{}", server.push_job("", "first").await);
    let second = format!("/queues/q/jobs/{}", server.push_job("max_attempts=5", "second").await);
    let job = server.get(&second).await.json();
    assert_eq!((&job["state"], &job["ahead"]), (&json!("ready"), &json!(1)));
    assert_eq!((&job["body"], &job["max_attempts"]), (&json!("second"), &json!(5)));
    for unknown in [second.replace("/q/", "/other/"), format!("{second}x"), format!("{second}0")] {
        assert_eq!(server.get(&unknown).await.problem(), (404, "unknown_job".into()), "{unknown}");
    }
    assert_eq!(
        server.post(&format!("{first}/retry"), "").await.problem(),
        (409, "not_waiting".into())
    );

    let taken = server.take_job("").await;
    assert!(server.get(&first).await.json()["lease"].is_null());
    assert_eq!(server.settle_job(&taken, "nack?final=1&count=0", "").await.status, 400);
    server.settle_job(&taken, "nack?final=1", "KeyError").await;
    let job = server.get(&first).await.json();
    assert_eq!((&job["state"], &job["reason"]), (&json!("dead"), &json!("KeyError")));
    assert!(job["failed"].is_f64());
    assert_eq!(server.post(&format!("{first}/retry"), "").await.status, 204);
    assert_eq!(delete(&server, &second).await.status, 204);
    assert_eq!(delete(&server, &second).await.status, 404);

    let taken = server.take_job("").await;
    assert_eq!(delete(&server, &first).await.status, 204);
    for action in ["extend", "ack"] {
        let refused = server.settle_job(&taken, action, "").await;
        assert_eq!((refused.status, &refused.json()["cancelled"]), (409, &json!(true)));
    }
    assert_eq!(server.queue_figures().await["totals"]["cancelled"], 2);
}

#[tokio::test]
async fn a_nack_can_back_off_or_spend_nothing() {
    let server = Server::start().await;
    server.configure_queue(json!({ "backoff": "1h", "max_backoff": "1d" })).await;
    let path = format!("/queues/q/jobs/{}", server.push_job("", "work").await);
    server.settle_job(&server.take_job("").await, "nack?count=0", "").await;
    let taken = server.take_job("").await;
    assert_eq!(taken.header("esub-attempts"), Some("1"));
    server.settle_job(&taken, "nack?delay=backoff", "").await;
    let job = server.get(&path).await.json();
    let wait = job["due"].as_f64().unwrap() - job["failed"].as_f64().unwrap();
    assert!((3599.0..=4501.0).contains(&wait), "{job}");
}

#[tokio::test]
async fn a_call_is_followed_and_cancelled_by_its_id() {
    let server = Server::start().await;
    assert_eq!(server.get("/call/q/a%2Fb").await.problem(), (404, "unknown_call".into()));
    assert_eq!(server.get("/queues/q").await.status, 404, "it creates nothing");
    let caller = server.spawn("POST /call/q?id=a/b&token=t", "work");
    server.until_figure("ready", 1).await;
    assert_eq!(server.get("/call/q/a%2Fb").await.status, 403);
    assert_eq!(delete(&server, "/call/q/a%2Fb").await.status, 403);
    let status = server.get("/call/q/a%2Fb?token=t&wait=10ms").await;
    assert_eq!(
        (status.status, &status.json()["state"], &status.json()["ahead"]),
        (202, &json!("ready"), &json!(0))
    );

    let mut worker = server.socket("/queues/q/consume?cancel=1").await;
    let job = worker.expect("job").await;
    assert_eq!(job["call_id"], "a/b");
    let follower = server.spawn("GET /call/q/a%2Fb?token=t&wait=50", "");
    assert_eq!(delete(&server, "/call/q/a%2Fb?token=t").await.status, 204);
    for waiting in [caller, follower] {
        assert_eq!(waiting.await.unwrap().problem(), (502, "call_cancelled".into()));
    }
    assert_eq!(worker.expect("cancel").await["lease"], job["lease"]);
    assert_eq!(worker.settle(&job, json!({ "type": "ack" })).await["cancelled"], true);
    assert_eq!(
        delete(&server, "/call/q/a%2Fb?token=t").await.problem(),
        (409, "call_ended".into())
    );

    let started = server.post("/call/q?wait=0", "echo").await;
    worker.echo().await;
    let path = format!("/call/q/{}?wait=50", started.header("esub-call-id").unwrap());
    assert_eq!(server.get(&path).await.said(), (200, "echo"));
}

#[tokio::test]
async fn a_timeout_ends_an_attempt_on_a_socket() {
    let server = Server::start().await;
    let mut old = server.worker("").await;
    server.push_job("timeout=500ms", "slow").await;
    let job = old.expect("job").await;
    let mut new = server.socket("/queues/q/consume?cancel=1").await;
    let again = new.expect("job").await;
    assert_eq!(
        (&again["attempts"], &again["reason"]),
        (&json!(2), &json!("the attempt timed out"))
    );
    assert_eq!(new.expect("cancel").await["lease"], again["lease"]);
    // A worker that did not ask sees no new kind of message.
    assert_eq!(old.settle(&job, json!({ "type": "ack" })).await["code"], "lease_lost");
}
