//! `GET /call`.

use futures_util::SinkExt;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use crate::support::{Server, Socket};

fn call(reference: impl Into<Value>, more: Value) -> Value {
    let mut call = json!({ "type": "call", "ref": reference.into(), "queue": "q" });
    call.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    call
}

impl Socket {
    /// Returns once the server has read all that was sent.
    pub(super) async fn sync_past_replies(&mut self) {
        self.send(Message::Ping("sync".into())).await;
        while !self.frame().await.is_pong() {}
    }

    /// The messages in the next frame.
    async fn batch(&mut self) -> Vec<Value> {
        match self.json().await {
            Value::Array(messages) => messages,
            message => vec![message],
        }
    }
}

#[tokio::test]
async fn each_call_gets_its_own_reply_in_any_order() {
    let server = Server::start().await;
    let mut worker = server.worker("prefetch=1000&batch=1").await;
    let mut caller = server.socket("/call?batch=1").await;
    let calls = (0..300).map(|n| call(n, json!({ "body": n.to_string(), "live": n % 2 == 0 })));
    caller.send_json(calls.collect()).await;
    let (mut jobs, mut frames) = (Vec::new(), 0);
    while jobs.len() < 300 {
        jobs.extend(worker.batch().await);
        frames += 1;
    }
    assert!(frames < 300, "none was batched");
    let ack = |job: &Value| json!({ "type": "ack", "lease": job["lease"], "body": job["body"] });
    worker.send_json(jobs.iter().rev().map(ack).collect()).await;
    let mut replies = Vec::new();
    while replies.len() < 300 {
        replies.extend(caller.batch().await);
    }
    for reply in replies {
        let n = reply["ref"].as_u64().unwrap();
        assert_eq!((&reply["status"], &reply["body"]), (&json!(200), &json!(n.to_string())));
        assert_eq!(reply["call_id"].is_string(), n % 2 == 1);
    }
    let mut settled = Vec::new();
    while settled.len() < 300 {
        settled.extend(worker.batch().await);
    }
    assert!(settled.iter().map(|it| &it["lease"]).eq(jobs.iter().rev().map(|it| &it["lease"])));
}

#[tokio::test]
async fn a_bad_call_fails_alone_and_a_bad_message_closes() {
    let server = Server::with(&[("ESUB_MAX_BODY", "1KiB")]).await;
    let mut caller = server.socket("/call").await;
    caller.send_json(call("waits", json!({ "id": "mine", "token": "t" }))).await;
    server.until_figure("ready", 1).await;
    for (reference, more, status, cause) in [
        ("a", json!({ "queue": "a,b" }), 400, "Invalid queue"),
        ("b", json!({ "body": {} }), 400, "body: expected a string"),
        ("c", json!({ "prio": 1 }), 400, "unknown field `prio`"),
        ("d", json!({ "body": "x".repeat(1025) }), 413, "ESUB_MAX_BODY"),
        ("e", json!({ "id": "mine" }), 403, "another token"),
        ("f", json!({ "live": true, "delay": 1 }), 400, "Invalid live"),
        ("waits", json!({}), 409, "in flight"),
    ] {
        caller.send_json(call(reference, more)).await;
        let reply = caller.json().await;
        assert_eq!((&reply["ref"], &reply["status"]), (&json!(reference), &json!(status)));
        assert!(reply["detail"].as_str().unwrap().contains(cause), "{reply}");
    }
    for (frame, code) in [
        ("{".to_owned(), 1007),
        (json!({ "type": "call" }).to_string(), 1007),
        (json!([1]).to_string(), 1007),
        ("x".repeat(100_000), 1009),
    ] {
        let mut other = server.socket("/call").await;
        other.send(frame).await;
        assert_eq!(other.closed().await.0, code);
    }
    server.settle_job(&server.take_job("").await, "ack", "done").await;
    assert_eq!(caller.json().await["body"], "done");
}

#[tokio::test]
async fn leaving_cancels_only_a_live_call() {
    let mut server = Server::start().await;
    let mut worker = server.worker("cancel=1").await;
    let mut caller = server.socket("/call").await;
    caller.send_json(call(1, json!({ "live": true }))).await;
    let job = worker.expect("job").await;
    let leave = |n| json!({ "type": "leave", "ref": n });
    caller.send_json(json!([leave(1), call(2, json!({ "id": "kept" })), leave(2)])).await;
    assert_eq!(worker.expect("cancel").await["lease"], job["lease"]);
    server.until_figure("ready", 1).await;

    caller.send_json(call(2, json!({ "id": "kept", "wait": 0 }))).await;
    let reply = caller.json().await;
    assert_eq!((&reply["status"], &reply["call_id"]), (&json!(504), &json!("kept")));
    assert!(reply["location"].as_str().unwrap().starts_with("/rsub/"));

    caller.send_json(call(3, json!({ "id": "kept" }))).await;
    caller.sync().await;
    server.signal(Signal::TERM);
    assert_eq!(caller.json().await["code"], "shutting_down");
    assert_eq!(caller.closed().await.0, 1001);
    drop((caller, worker));
    assert!(server.exit().await.success());
}

#[tokio::test]
async fn each_live_call_ends_at_its_own_deadline() {
    let server = Server::start().await;
    let mut worker = server.worker("cancel=1&prefetch=10").await;
    let mut caller = server.socket("/call").await;
    let live = |name: &str, wait| call(name, json!({ "live": true, "wait": wait, "body": name }));
    let began = std::time::Instant::now();
    for (name, wait) in [("patient", "1h"), ("second", "1500ms"), ("first", "1s")] {
        caller.send_json(live(name, wait)).await;
    }
    let mut jobs = std::collections::HashMap::new();
    for _ in 0..3 {
        let job = worker.expect("job").await;
        jobs.insert(job["body"].as_str().unwrap().to_owned(), job);
    }
    for (name, millis) in [("first", 1000), ("second", 1500)] {
        let reply = caller.json().await;
        assert_eq!((&reply["ref"], &reply["code"]), (&json!(name), &json!("call_timeout")));
        assert!(began.elapsed().as_millis() >= millis, "{name} ended early");
        assert_eq!(worker.expect("cancel").await["lease"], jobs[name]["lease"]);
    }
    worker.settle(&jobs["patient"], json!({ "type": "ack", "body": "done" })).await;
    assert_eq!(caller.json().await["body"], "done");
    server.until_metric("esub_buffered_bytes", 0).await;
}

#[tokio::test]
async fn a_flood_with_no_worker_is_refused_within_the_budget() {
    let server = Server::with(&[("ESUB_MAX_BUFFERED", "1MiB"), ("ESUB_MAX_BODY", "1MiB")]).await;
    let mut flood = server.socket("/call").await;
    flood.send_json((0..1000).map(|n| call(n, json!({ "live": true }))).collect()).await;
    let reply = flood.json().await;
    assert_eq!((&reply["status"], &reply["code"]), (&json!(503), &json!("busy")));
    assert!(server.metric("esub_buffered_bytes").await <= f64::from(1 << 20));
    server.push_job("", "others are served").await;
    drop(flood);
    server.until_metric("esub_buffered_bytes", 0).await;
    server.until_figure("ready", 1).await;
}

#[tokio::test]
async fn a_socket_has_a_bound_on_its_calls() {
    let server = Server::start().await;
    let mut caller = server.socket("/call").await;
    for thousand in 0..11 {
        let calls =
            (0..1000).map(|n| call(thousand * 1000 + n, json!({ "id": "one", "wait": 600 })));
        caller.send_json(calls.collect()).await;
    }
    let reply = caller.json().await;
    assert_eq!((&reply["ref"], &reply["code"]), (&json!(10_000), &json!("too_many_calls")));
}

#[tokio::test]
async fn a_caller_that_never_reads_is_closed_in_bounded_memory() {
    let settings =
        [("ESUB_MAX_BUFFERED", "16MiB"), ("ESUB_MAX_BODY", "1MiB"), ("ESUB_SLOW_TIMEOUT", "500ms")];
    let server = Server::with(&settings).await;
    let answered = server.spawn("POST /call/q?id=big", "");
    server.settle_job(&server.take_job("wait=50").await, "ack", &"x".repeat(200_000)).await;
    assert_eq!(answered.await.unwrap().status, 200);
    let mut deaf = server.socket("/call").await;
    deaf.send_json((0..300).map(|n| call(n, json!({ "id": "big" }))).collect()).await;
    crate::support::eventually("it is cut off", async || {
        assert!(server.metric("esub_buffered_bytes").await < f64::from(8 << 20));
        deaf.0.send(Message::Pong(Default::default())).await.is_err()
    })
    .await;
    server.until_metric("esub_buffered_bytes", 0).await;
}

#[tokio::test]
async fn unread_failures_are_bounded_as_replies_are() {
    let server = Server::with(&[("ESUB_MAX_BUFFERED", "4MiB"), ("ESUB_MAX_BODY", "1MiB")]).await;
    let failed = server.spawn("POST /call/q?id=doomed", "");
    // JSON takes six bytes for each of these.
    let reason = "\u{1}".repeat(4096);
    server.settle_job(&server.take_job("wait=50").await, "nack?final=1", &reason).await;
    assert_eq!(failed.await.unwrap().status, 502);
    let mut deaf = server.socket("/call").await;
    deaf.send_json((0..1000).map(|n| call(n, json!({ "id": "doomed" }))).collect()).await;
    crate::support::eventually("every call has ended", async || {
        let metrics = server.get("/metrics").await;
        metrics.text().lines().any(|line| line.contains("\"message\"") && line.ends_with(" 1000"))
    })
    .await;
    let mut codes = std::collections::BTreeSet::new();
    for _ in 0..1000 {
        codes.insert(deaf.json().await["code"].as_str().unwrap().to_owned());
    }
    assert_eq!(Vec::from_iter(codes), ["busy", "call_failed"]);
}
