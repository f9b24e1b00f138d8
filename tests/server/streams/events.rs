use serde_json::{Value, json};

use super::Source;
use crate::support::redis::Redis;
use crate::support::{Client, Server, soon};

fn output(body: impl ToString) -> Value {
    json!({ "type": "output", "body": body.to_string() })
}

/// Returns the path of the lease.
async fn take(server: &Client) -> String {
    let job = server.post("/queues/q/take?wait=1m", "").await;
    format!("/queues/q/leases/{}", job.header("esub-lease").unwrap())
}

async fn output_comes_before_the_reply(caller: &Client, other: &Client) {
    let mut source = Source::open(caller, "POST /call/q?stream=1&id=c", None).await;
    assert_eq!((source.head.status, source.head.header("esub-call-id")), (200, Some("c")));
    let mut worker = other.socket("/queues/q/consume").await;
    let lease = worker.expect("job").await["lease"].take();
    let commits = other.metric("esub_store_commits_total").await;
    for n in 0..2000 {
        let emit = json!({ "type": "emit", "lease": lease, "body": n.to_string(), "seq": n });
        worker.send_json(emit).await;
    }
    worker.send_json(json!({ "type": "ack", "lease": lease, "body": "done" })).await;
    let mut expected: Vec<_> = (0..2000).map(output).collect();
    expected.push(json!({ "type": "reply", "body": "done" }));
    assert_eq!(source.messages().await, expected);
    while worker.json().await
        != json!({ "type": "emitted", "lease": lease, "ok": true, "seq": 1999 })
    {}
    assert!(other.metric("esub_store_commits_total").await - commits < 2000.0);
    let mut late = Source::open(other, "GET /call/q/c/events?offset=-1&live=sse", None).await;
    assert_eq!(late.messages().await, expected);
}

#[tokio::test]
async fn a_sockets_output_shares_writes_and_comes_before_its_reply() {
    let server = Server::start().await;
    output_comes_before_the_reply(&server, &server).await;
}

#[tokio::test]
async fn output_reaches_a_caller_on_another_node() {
    let redis = Redis::start().await;
    let url = redis.url();
    let settings = [("ESUB_CLUSTER", &*url), ("ESUB_CLUSTER_TOKEN", "between-nodes")];
    let (caller, other) = (Server::with(&settings).await, Server::with(&settings).await);
    output_comes_before_the_reply(&caller, &other).await;
}

#[tokio::test]
async fn output_outlasts_a_crash_and_marks_a_retry() {
    let server = Server::with(&[("ESUB_MAX_OUTPUT", "1KiB")]).await;
    assert_eq!(server.get("/call/q/c/events").await.json()["code"], "unknown_call");
    server.post("/call/q?id=c&wait=0&token=t", "").await;
    assert_eq!(server.get("/call/q/c/events").await.status, 403);
    let first = take(&server).await;
    assert_eq!(server.post(&format!("{first}/emit?seq=0"), "a").await.status, 204);

    let server = server.crash_and_restart().await;
    let emit = async |lease: &str, seq: u8, body: &[u8]| {
        server.post(&format!("{lease}/emit?seq={seq}"), body).await
    };
    assert_eq!(emit(&first, 0, b"a").await.status, 204);
    assert_eq!(emit(&first, 2, b"c").await.json()["code"], "output_gap");
    assert_eq!(emit(&first, 1, &[b'x'; 1024]).await.json()["code"], "output_too_large");
    let so_far = server.get("/call/q/c/events?token=t").await;
    assert_eq!((so_far.json(), so_far.header("stream-closed")), (json!([output("a")]), None));
    let next = so_far.header("stream-next-offset").unwrap();
    let polling =
        server.spawn(&format!("GET /call/q/c/events?token=t&live=long-poll&offset={next}"), "");

    server.post(&format!("{first}/nack"), "").await;
    let second = take(&server).await;
    assert_eq!(emit(&first, 1, b"b").await.json()["code"], "lease_lost");
    assert_eq!(emit(&second, 0, b"\xff").await.status, 204);
    let polled = soon(polling).await.unwrap();
    let again =
        json!([{ "type": "retry", "attempts": 2 }, { "type": "output", "body_base64": "/w==" }]);
    assert_eq!(polled.json(), again);

    server.send("DELETE /call/q/c?token=t", &[], "").await;
    assert_eq!(emit(&second, 1, b"b").await.json()["cancelled"], true);
    let mut answer = polled;
    for codes in [vec!["call_cancelled"], vec![]] {
        let next = answer.header("stream-next-offset").unwrap();
        answer = server.get(&format!("/call/q/c/events?token=t&offset={next}")).await;
        let events = answer.json();
        assert_eq!(
            events.as_array().unwrap().iter().map(|it| &it["code"]).collect::<Vec<_>>(),
            codes
        );
        assert_eq!(answer.header("stream-closed"), Some("true"));
    }
}

#[tokio::test]
async fn the_output_of_a_plain_job_or_a_live_call_is_dropped() {
    let server = Server::start().await;
    assert_eq!(server.post("/call/q?live=1&stream=1", "").await.status, 400);
    let mut worker = server.socket("/queues/q/consume").await;
    for line in ["POST /queues/q/jobs", "POST /call/q?live=1"] {
        let sent = server.spawn(line, "");
        let job = worker.expect("job").await;
        let path = format!("/queues/q/leases/{}/emit", job["lease"].as_str().unwrap());
        assert_eq!(server.post(&path, "a").await.status, 204);
        worker.send_json(json!({ "type": "emit", "lease": job["lease"], "body": "b" })).await;
        assert_eq!(worker.expect("emitted").await["ok"], true);
        worker.settle(&job, json!({ "type": "ack" })).await;
        assert_eq!(server.post(&path, "c").await.status, 409);
        assert!(soon(sent).await.unwrap().status < 300);
    }
}
