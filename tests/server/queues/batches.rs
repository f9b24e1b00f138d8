//! The batch routes.

use serde_json::json;

use crate::support::Server;

#[tokio::test]
async fn a_batch_is_pushed_taken_and_acked() {
    let server = Server::start().await;
    let jobs = json!({ "jobs": [
        { "body": "text", "unique": "k", "attributes": { "Who": "é" }, "content_type": "a/b" },
        { "body": "repeat", "unique": "k" },
        { "body_base64": "/wA=", "priority": 1 },
        { "body": "later", "delay": "1h", "ttl": 7200.5 },
    ]});
    let pushed = server.post("/queues/q/batch/push", jobs.to_string()).await;
    assert_eq!(pushed.status, 201);
    assert_eq!(pushed.json()["jobs"][1], json!({ "id": "1", "created": false }));

    let taken = server.post("/queues/other,q/batch/take?lease=1h", r#"{"max": 5}"#).await.json();
    let [bytes, text] = taken["jobs"].as_array().unwrap().as_slice() else { panic!("{taken}") };
    assert_eq!((&bytes["body_base64"], bytes.get("body")), (&json!("/wA="), None));
    assert_eq!((&text["body"], &text["attributes"]), (&json!("text"), &json!({ "Who": "é" })));

    let leases = [bytes, text, text].map(|job| json!({ "lease": job["lease"] }));
    let acks = json!({ "jobs": leases }).to_string();
    let acked = server.post("/queues/other,q/batch/ack", acks).await.json();
    assert_eq!(acked["jobs"][1], json!({ "lease": text["lease"], "ok": true }));
    assert_eq!(acked["jobs"][2]["code"], "lease_lost");
    assert_eq!(server.queue_figures().await["totals"]["acked"], 2);
    assert_eq!(server.post("/queues/q/batch/take", "").await.json(), json!({ "jobs": [] }));
}

#[tokio::test]
async fn a_push_with_one_fault_adds_nothing() {
    let server = Server::start().await;
    server.configure_queue(json!({ "max_jobs": 1000 })).await;
    let good = json!({ "body": "x" });
    let with = |bad| json!({ "jobs": [good, bad] }).to_string();
    for (batch, cause) in [
        (with(json!({})), "jobs[1]: Invalid job: give body"),
        (with(json!({ "body": "", "body_base64": "" })), "not both"),
        (with(json!({ "body_base64": "!" })), "jobs[1]: Invalid body_base64"),
        (with(json!({ "body": "", "priority": 1.5 })), "jobs[1]: Invalid priority"),
        (with(json!({ "body": "", "dely": 1 })), "dely"),
        (with(json!({ "body": { "a": 1 } })), "expected a string"),
        (with(json!({ "body": "", "attributes": { "a": 1 } })), "attributes"),
        (with(json!({ "body": "", "content_type": "a\r\nb: c" })), "content_type"),
        (json!({ "jobs": vec![&good; 1001] }).to_string(), "more than 1000"),
        (json!([good]).to_string(), "expected an object"),
        (format!(r#"{{"jobs":[{{"body":"","attributes":{}"#, "[".repeat(100_000)), "Invalid JSON"),
        (String::new(), "missing field `jobs`"),
    ] {
        let answer = server.post("/queues/q/batch/push", batch).await;
        assert_eq!(answer.problem().0, 400);
        assert!(answer.text().contains(cause), "{cause}: {answer:?}");
    }
    server.push_job("", "only").await;
    let full = json!({ "jobs": vec![&good; 1000] }).to_string();
    let refused = server.post("/queues/q/batch/push", &full).await;
    assert_eq!(refused.problem(), (429, "queue_full".into()));
    assert_eq!(server.drain_queue().await, ["only"]);
    assert_eq!(server.post("/queues/q/batch/push", &full).await.status, 201);
}

#[tokio::test]
async fn attributes_that_no_header_can_carry_are_encoded() {
    let server = Server::start().await;
    let jobs = json!({ "jobs": [{ "body": "", "attributes": { "a: b": "c\r\nd: e" } }] });
    server.post("/queues/q/batch/push", jobs.to_string()).await;
    let job = server.take_job("").await;
    assert_eq!(job.header("esub-attr-a%3a%20b"), Some("c%0D%0Ad%3A%20e"));
}
