use serde_json::{Value, json};

use super::{NOT_TEXT, Served, assert_recent};
use crate::support::{Answer, eventually};

async fn start() -> Served {
    Served::start("psqlqueue", &[]).await
}

fn assert_error(answer: Answer, code: usize) {
    let (status, message) = [
        (500, "internal server error"),
        (400, "malformed request body"),
        (400, "request validation failed"),
        (400, "queue already exists"),
        (404, "queue not found"),
        (404, "message not found"),
        (400, "topic already exists"),
        (404, "topic not found"),
        (400, "subscription already exists"),
        (404, "subscription not found"),
    ][code - 1];
    assert_eq!(answer.said(), (status, &*format!(r#"{{"code":{code},"message":"{message}"}}"#)));
}

/// The body as it was sent, with each time checked and replaced by `T`.
fn timeless(answer: &Answer) -> (u16, String) {
    assert_eq!(answer.header("content-type"), Some("application/json; charset=utf-8"));
    let mut parts = answer.text().split("_at\":\"");
    let mut text = parts.next().unwrap().to_owned();
    for (time, rest) in parts.map(|part| part.split_once('"').unwrap()) {
        assert_recent(&json!(time));
        text += &format!("_at\":T{rest}");
    }
    (answer.status, text)
}

impl Served {
    /// The spans are the ack deadline, the retention and the delay.
    async fn declare(&self, id: &str, [lease, retention, delay]: [u32; 3]) -> Answer {
        let queue = json!({"id": id, "ack_deadline_seconds": lease, "message_retention_seconds": retention, "delivery_delay_seconds": delay});
        self.ask("POST /v1/queues", queue).await
    }

    async fn done(&self, line: &str, body: impl ToString) {
        assert_eq!(self.ask(line, body).await.said(), (204, ""), "{line}");
    }

    async fn add(&self, queue: &str, body: &str) {
        self.done(&format!("POST /v1/queues/{queue}/messages"), json!({"body": body})).await;
    }

    async fn fetch(&self, queue: &str, query: &str) -> Vec<Value> {
        let page = self.get(&format!("/v1/queues/{queue}/messages{query}")).await.json();
        page["data"].as_array().unwrap().clone()
    }

    async fn bodies(&self, queue: &str, query: &str) -> Vec<Value> {
        self.fetch(queue, query).await.iter_mut().map(|message| message["body"].take()).collect()
    }

    async fn settle(&self, queue: &str, message: &Value, action: &str, body: &str) -> Answer {
        let id = message["id"].as_str().unwrap();
        self.ask(&format!("PUT /v1/queues/{queue}/messages/{id}/{action}"), body).await
    }
}

const LONG: [u32; 3] = [600, 6000, 0];

#[tokio::test]
pub async fn queues_are_declared_replaced_listed_and_deleted() {
    let server = start().await;
    let queue = |id, [lease, retention, delay]: [u32; 3]| {
        format!(
            r#"{{"id":"{id}","ack_deadline_seconds":{lease},"message_retention_seconds":{retention},"delivery_delay_seconds":{delay},"created_at":T,"updated_at":T}}"#
        )
    };
    assert_eq!(server.get("/v1/queues").await.text(), r#"{"data":[],"limit":1}"#);
    for id in ["c", "a-._1", "b"] {
        assert_eq!(timeless(&server.declare(id, [1, 2, 3]).await), (201, queue(id, [1, 2, 3])));
    }
    assert_error(server.declare("b", LONG).await, 4);
    let change = json!({"id": "ignored", "ACK_deadline_seconds": 5, "message_retention_seconds": 6, "created_at": "0001-01-01T00:00:00Z"});
    assert_eq!(
        timeless(&server.ask("PUT /v1/queues/b", &change).await),
        (200, queue("b", [5, 6, 0]))
    );
    assert_eq!(timeless(&server.get("/v1/queues/b/").await), (200, queue("b", [5, 6, 0])));
    let page = format!(r#"{{"data":[{}],"limit":1}}"#, queue("a-._1", [1, 2, 3]));
    assert_eq!(timeless(&server.get("/v1/queues?limit=many&offset=0").await), (200, page));
    let page = format!(r#"{{"data":[{}],"offset":2,"limit":5000}}"#, queue("c", [1, 2, 3]));
    assert_eq!(timeless(&server.get("/v1/queues?offset=2&limit=5000").await), (200, page));

    server.done("DELETE /v1/queues/b", "").await;
    assert_error(server.ask("PUT /v1/queues/b", &change).await, 5);
    for (method, rest) in [
        ("GET", ""),
        ("DELETE", ""),
        ("GET", "/stats"),
        ("PUT", "/purge"),
        ("PUT", "/cleanup"),
        ("GET", "/messages"),
        ("POST", "/messages"),
    ] {
        assert_error(
            server.ask(&format!("{method} /v1/queues/b{rest}"), json!({"body": "b"})).await,
            5,
        );
    }
}

#[tokio::test]
async fn malformed_and_invalid_requests() {
    let server = start().await;
    for line in [
        "POST /v1/queues",
        "PUT /v1/queues/q",
        "POST /v1/queues/q/messages",
        "POST /v1/topics",
        "POST /v1/topics/t/messages",
        "POST /v1/subscriptions",
    ] {
        for body in ["", "{", "[]", r#"{"id":1,"body":1}"#] {
            assert_error(server.ask(line, body).await, 2);
        }
    }
    assert_error(server.ask("POST /v1/queues", json!({"ack_deadline_seconds": -1})).await, 2);
    assert_error(
        server.ask("POST /v1/queues/q/messages", json!({"attributes": {"a": 1}})).await,
        2,
    );
    let spans =
        "ack_deadline_seconds: cannot be blank; id: @; message_retention_seconds: cannot be blank.";
    for (line, body, details) in [
        (
            "POST /v1/queues",
            json!({"ack_deadline_seconds": 0}),
            &*spans.replace('@', "cannot be blank"),
        ),
        ("PUT /v1/queues/my@queue", json!({}), &spans.replace('@', "must be in a valid format")),
        ("POST /v1/queues/none/messages", json!({"body": ""}), "body: cannot be blank."),
        ("POST /v1/topics/none/messages", json!({}), "body: cannot be blank."),
        ("POST /v1/topics", json!({"id": "é"}), "id: must be in a valid format."),
        (
            "POST /v1/topics",
            json!({"id": "t".repeat(201)}),
            "id: the length must be no more than 200.",
        ),
        (
            "POST /v1/subscriptions",
            json!({"id": "a b", "topic_id": "t"}),
            "id: must be in a valid format; queue_id: cannot be blank.",
        ),
    ] {
        let expected =
            format!(r#"{{"code":3,"message":"request validation failed","details":"{details}"}}"#);
        assert_eq!(server.ask(line, body).await.said(), (400, &*expected));
    }
    for line in ["GET /", "GET /v1/other", "PATCH /v1/queues/q", "POST /v1/queue/q/messages"] {
        assert_eq!(server.ask(line, "").await.said(), (404, "404 page not found"));
    }
    server.fill("full").await;
    assert_error(server.ask("POST /v1/queues/full/messages", json!({"body": "b"})).await, 1);
    assert_eq!(server.get("/v1/healthz").await.said(), (200, r#"{"success":true}"#));
    assert!(server.get("/v1/swagger/index.html").await.text().contains("/queues/{id}/stats"));
}

#[tokio::test]
pub async fn messages_are_fetched_by_limit_and_label() {
    let server = Served::start("psqlqueue", &[("ESUB_PSQLQUEUE_MAX_MESSAGES", "3")]).await;
    server.declare("q", LONG).await;
    let whole = json!({"id": "", "queue_id": "other", "label": null, "body": "1", "attributes": null, "delivery_attempts": 9});
    server.done("POST /v1/queues/q/messages", whole).await;
    server
        .done(
            "POST /v1/queues/q/messages/",
            json!({"Body": "<2>", "label": "l", "attributes": {"b": "1", "A": "2"}}),
        )
        .await;
    server.native.post("/queues/q/jobs", NOT_TEXT).await;
    for body in ["3", "4", "5", "6"] {
        server.add("q", body).await;
    }
    for (query, fields, limit) in [
        ("?label=l", r#""label":"l","body":"\u003c2\u003e","attributes":{"A":"2","b":"1"}"#, 3),
        ("/?limit=1", r#""label":null,"body":"1","attributes":null"#, 1),
    ] {
        let answer = server.get(&format!("/v1/queues/q/messages{query}")).await;
        let id = answer.json()["data"][0]["id"].take();
        assert_eq!(id.as_str().unwrap().len(), 26);
        let page = format!(
            r#"{{"data":[{{"id":{id},"queue_id":"q",{fields},"delivery_attempts":1,"created_at":T}}],"limit":{limit}}}"#
        );
        assert_eq!(timeless(&answer), (200, page));
    }
    assert_eq!(server.bodies("q", "?limit=1").await, ["3"]);
    assert_eq!(server.bodies("q", "?limit=100").await, ["4", "5", "6"]);
    assert_eq!(
        server.get("/v1/queues/q/messages?limit=x").await.text(),
        r#"{"data":[],"limit":3}"#
    );
    assert_eq!(server.native.post("/queues/q.binary/take", "").await.body, NOT_TEXT);
}

#[tokio::test]
pub async fn ack_and_nack_go_by_id_until_cleanup_or_purge() {
    let server = start().await;
    server.declare("q", LONG).await;
    server.declare("other", LONG).await;
    server.add("q", "a").await;
    // More often than the queue's max_attempts.
    for attempt in 1..=12 {
        let message = &server.fetch("q", "").await[0];
        assert_eq!(message["delivery_attempts"], attempt);
        assert_eq!(server.settle("q", message, "nack", "").await.said(), (204, ""));
    }
    let a = server.fetch("q", "").await.remove(0);
    server.add("q", "b").await;
    server
        .settle(
            "q",
            &a,
            "nack?visibility_timeout_seconds=3600",
            r#"{"visibility_timeout_seconds":0}"#,
        )
        .await;
    let both = server.fetch("q", "").await;
    assert_eq!((&both[0]["body"], &both[1]["id"]), (&json!("b"), &a["id"]));
    server.settle("q", &both[0], "nack?visibility_timeout_seconds=3600", "").await;
    server.settle("q", &a, "nack", r#"{"visibility_timeout_seconds":3600}"#).await;
    assert_eq!(server.native.get("/queues/q").await.json()["delayed"], 2);

    for (queue, message) in [
        ("other", &a),
        ("none", &a),
        ("q", &json!({"id": "nonsense"})),
        ("q", &json!({"id": "01HK651Q52EZMPKBYZGVK0ZX8S"})),
    ] {
        assert_error(server.settle(queue, message, "ack", "").await, 6);
        assert_error(server.settle(queue, message, "nack", "").await, 6);
    }
    for action in ["ack", "ack", "nack"] {
        assert_eq!(server.settle("q", &a, action, "").await.said(), (204, ""));
    }
    assert!(server.fetch("q", "").await.is_empty());
    server.done("PUT /v1/queues/q/cleanup", "").await;
    assert_error(server.settle("q", &a, "ack", "").await, 6);
    server.settle("q", &both[0], "nack", "").await;
    assert_eq!(server.bodies("q", "").await, ["b"]);
    server.done("PUT /v1/queues/q/purge", "").await;
    assert_error(server.settle("q", &both[0], "ack", "").await, 6);
}

#[tokio::test]
pub async fn deadlines_delays_and_retention() {
    let server = start().await;
    for (queue, spans) in
        [("lease", [2, 6000, 0]), ("kept", [600, 2, 0]), ("delay", [600, 6000, 3600])]
    {
        server.declare(queue, spans).await;
        server.add(queue, "a").await;
    }
    let (timed_out, expired) =
        (server.fetch("lease", "").await.remove(0), server.fetch("kept", "").await.remove(0));
    server.add("lease", "b").await;
    server.settle("kept", &expired, "nack", "").await;
    // Both were fixed when the messages were published.
    for queue in ["kept", "delay"] {
        server
            .ask(
                &format!("PUT /v1/queues/{queue}"),
                json!({"ack_deadline_seconds": 1, "message_retention_seconds": 6000}),
            )
            .await;
    }
    let stats = async |queue| server.get(&format!("/v1/queues/{queue}/stats")).await;
    assert_eq!(
        stats("delay").await.text(),
        r#"{"num_undelivered_messages":0,"oldest_unacked_message_age_seconds":0}"#
    );
    eventually("the lease ends", async || {
        stats("lease").await.json()["num_undelivered_messages"] == 2
    })
    .await;
    assert!((2..600).contains(
        &stats("lease").await.json()["oldest_unacked_message_age_seconds"].as_u64().unwrap()
    ));
    assert_eq!(server.bodies("lease", "?limit=1").await, ["b"]);
    assert_eq!(server.settle("lease", &timed_out, "ack", "").await.status, 204);
    assert!(!server.bodies("lease", "").await.contains(&json!("a")));

    server.native.until_queue("kept", "/totals/expired", 1).await;
    assert_eq!(server.settle("kept", &expired, "nack", "").await.status, 204);
    assert!(server.fetch("kept", "").await.is_empty());
    server.done("PUT /v1/queues/kept/cleanup", "").await;
    assert_error(server.settle("kept", &expired, "ack", "").await, 6);
}

#[tokio::test]
pub async fn topics_copy_messages_to_matching_subscriptions() {
    let server = start().await;
    let subscribe = async |id: &str, topic: &str, queue: &str, filters: Value| {
        let subscription =
            json!({"id": id, "topic_id": topic, "queue_id": queue, "message_filters": filters});
        server.ask("POST /v1/subscriptions", subscription).await
    };
    for id in ["u", "t"] {
        let created = server.ask("POST /v1/topics", json!({"id": id})).await;
        assert_eq!(timeless(&created), (201, format!(r#"{{"id":"{id}","created_at":T}}"#)));
    }
    assert_error(server.ask("POST /v1/topics", json!({"id": "t"})).await, 7);
    assert_eq!(timeless(&server.get("/v1/topics/t").await).1, r#"{"id":"t","created_at":T}"#);
    assert_eq!(
        timeless(&server.get("/v1/topics?offset=1").await).1,
        r#"{"data":[{"id":"u","created_at":T}],"offset":1,"limit":1}"#
    );
    server.done("POST /v1/topics/t/messages", json!({"body": "unheard"})).await;

    for (id, filters) in
        [("c", Value::Null), ("d", json!({})), ("b", json!({"Kind": ["x", "y"], "n": ["1"]}))]
    {
        server.declare(id, if id == "d" { [1, 6000, 3600] } else { LONG }).await;
        let expected = format!(
            r#"{{"id":"{id}","topic_id":"t","queue_id":"{id}","message_filters":{filters},"created_at":T}}"#
        );
        assert_eq!(timeless(&subscribe(id, "t", id, filters).await), (201, expected.clone()));
        assert_eq!(
            timeless(&server.get(&format!("/v1/subscriptions/{id}")).await),
            (200, expected)
        );
    }
    subscribe("a", "u", "b", Value::Null).await;
    for (id, topic, queue, code) in
        [("b", "u", "c", 9), ("new", "t", "b", 9), ("new", "none", "b", 8), ("new", "t", "none", 5)]
    {
        assert_error(subscribe(id, topic, queue, Value::Null).await, code);
    }
    let ids = async || {
        let mut page = server.get("/v1/subscriptions?limit=9").await.json();
        page["data"]
            .as_array_mut()
            .unwrap()
            .iter_mut()
            .map(|it| it["id"].take())
            .collect::<Vec<_>>()
    };
    assert_eq!(ids().await, ["a", "b", "c", "d"]);

    for (body, attributes) in [
        ("1", json!({"Kind": "y", "n": "1", "more": ""})),
        ("2", json!({"Kind": "y"})),
        ("3", json!({"kind": "y", "n": "1"})),
        ("4", json!({"Kind": "z", "n": "1"})),
    ] {
        server
            .done("POST /v1/topics/t/messages", json!({"body": body, "attributes": attributes}))
            .await;
    }
    let (filtered, all) = (server.fetch("b", "").await, server.fetch("c", "").await);
    assert_eq!((filtered.len(), all.len(), &filtered[0]["body"]), (1, 4, &all[0]["body"]));
    assert_ne!(filtered[0]["id"], all[0]["id"]);
    assert_eq!(server.native.get("/queues/d").await.json()["delayed"], 4);

    server.done("DELETE /v1/subscriptions/d", "").await;
    server.done("DELETE /v1/queues/b", "").await;
    assert_eq!(ids().await, ["c"]);
    server.done("DELETE /v1/topics/t", "").await;
    for (line, code) in [
        ("GET /v1/subscriptions/c", 10),
        ("DELETE /v1/subscriptions/d", 10),
        ("GET /v1/topics/t", 8),
        ("DELETE /v1/topics/t", 8),
        ("POST /v1/topics/t/messages", 8),
    ] {
        assert_error(server.ask(line, json!({"body": "b"})).await, code);
    }
}
