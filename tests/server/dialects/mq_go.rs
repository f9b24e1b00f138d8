use serde_json::{Value, json};

use super::{NOT_TEXT, Served};
use crate::push::receiver::Receiver;
use crate::support::eventually;

async fn start() -> Served {
    Served::start("mq-go", &[("ESUB_PUSH_ALLOW", "127.0.0.1"), ("ESUB_MQGO_WORKERS", "1")]).await
}

impl Served {
    async fn register(&self, path: &str, receiver: &Receiver) -> Value {
        let client = json!({"ClientURL": receiver.url(), "mode": "receive"});
        self.post(path, client.to_string()).await.json()
    }

    async fn enqueue(&self, message: &str) {
        assert_eq!(self.ask("POST /send/", json!({"body": message})).await.status, 200);
    }

    async fn until_dashboard(&self, [readers, writers, length, sent]: [u8; 4]) {
        let page = format!(
            "<h1>Dashboard</h1>\n<p>Readers: {readers}</p>\n<p>Writers: {writers}</p>\n\
             <p>Queue len: {length}</p>\n<p>Completed sends: {sent}</p>\n"
        );
        eventually(&page, async || self.get("/dashboard/").await.text() == page).await;
    }
}

#[tokio::test]
pub async fn bare_paths_speak_the_documented_version() {
    let (server, mut receiver) = (start().await, Receiver::start().await);
    let sender =
        server.post("/connect", "{\"ClientURL\":\"never used\",\"mode\":\"send\",\n}").await;
    assert_eq!(
        (sender.said(), sender.header("content-type")),
        ((200, r#"{"id":1}"#), Some("application/json"))
    );
    let no_scheme = json!({"clienturl": format!("{}/in?next=http://x", receiver.address), "Mode": "receive", "x": 1});
    assert_eq!(server.ask("POST /connect", no_scheme).await.said(), (200, r#"{"id":2}"#));
    let sent = server.post("/send", r#"{"ID":1,"Body":"a \"b\",}",}"#).await;
    assert_eq!(sent.said(), (200, r#"{"status":"Message enqueued.","id":1}"#));
    let push = receiver.next().await;
    assert_eq!((push.head.method.as_str(), push.head.uri.path()), ("POST", "/in"));
    assert_eq!(
        (push.text(), push.header("content-type")),
        (r#"{"body":"a \"b\",}"}"#, "application/json")
    );
    push.answer(200, &[], "");
    server.until_dashboard([1, 1, 0, 1]).await;

    for id in [1, 2] {
        let gone = format!(r#"{{"id":{id},"message":"Disconnected.","status":"Disconnected."}}"#);
        assert_eq!(server.ask("POST /disconnect", json!({"id": id})).await.said(), (200, &*gone));
        let unknown = json!({"status": "Error: no such connection.", "id": id});
        for (line, status) in [("POST /disconnect", 200), ("POST /send", 400)] {
            let answer = server.ask(line, json!({"id": id, "body": "b"})).await;
            assert_eq!((answer.status, &answer.json()), (status, &unknown));
        }
    }
    assert_eq!(server.ask("POST /connect", json!({"mode": "send"})).await.text(), r#"{"id":3}"#);
}

#[tokio::test]
async fn slashed_paths_speak_the_later_version() {
    let (server, mut receiver) = (start().await, Receiver::start().await);
    let client = json!({"ClientURL": receiver.url(), "mode": "receive"});
    assert_eq!(server.ask("PUT /connect/beneath", client).await.said(), (200, "{\"id\":1}\n"));
    let sent = server.ask("POST /send/", json!({"id": 77, "body": "bare"})).await;
    assert_eq!(sent.said(), (200, "{\"status\": \"Message enqueued\", \"id\": 77}\n"));
    assert_eq!(server.ask("POST /send/", "{}").await.json()["id"], 0);
    let push = receiver.next().await;
    assert_eq!((push.text(), push.header("content-type")), ("bare", "text/plain"));
    // Any status counts as delivered.
    push.answer(500, &[], "");
    assert_eq!(receiver.accept().await, "");
    server.native.until_queue("mq-go.1", "/totals/acked", 2).await;
    assert_eq!(
        server.ask("POST /disconnect/", json!({"id": 1})).await.json()["status"],
        "Disconnected."
    );
    let unknown = server.ask("POST /disconnect/", json!({"id": 1})).await;
    assert_eq!(unknown.said(), (200, "{\"status\":\"Error: no such connection.\", \"id\": 1}\n"));
    assert_eq!(server.get("/other").await.status, 404);
}

#[tokio::test]
async fn bad_requests_and_unlisted_hosts_are_refused() {
    let (mut listed, unlisted) = (Receiver::start().await, Receiver::start().await);
    let server = Served::start("mq-go", &[("ESUB_PUSH_ALLOW", &listed.address.to_string())]).await;
    for (path, body, cause) in [
        ("/send/", "{".to_owned(), "JSON"),
        ("/send/", json!({"id": "1"}).to_string(), "id"),
        ("/connect", json!({"mode": "Send"}).to_string(), "mode"),
        ("/connect/", "{}".to_owned(), "mode"),
        ("/connect", json!({"mode": "receive"}).to_string(), "ClientURL"),
        (
            "/connect",
            json!({"mode": "receive", "ClientURL": unlisted.url()}).to_string(),
            "ESUB_PUSH_ALLOW",
        ),
    ] {
        let answer = server.post(path, body).await;
        let status = answer.json()["status"].as_str().unwrap().to_owned();
        assert!(
            answer.status == 400 && status.starts_with("Error:") && status.contains(cause),
            "{answer:?}"
        );
    }
    server.until_dashboard([0, 0, 0, 0]).await;
    server.register("/connect/", &listed).await;
    server.enqueue("m").await;
    listed.next().await.answer(307, &[("location", &unlisted.url())], "");
    server.native.until_queue("mq-go.1", "/totals/acked", 1).await;
    assert!(unlisted.is_quiet());
}

#[tokio::test]
pub async fn messages_wait_for_a_receiver_and_then_go_to_all_that_are_there() {
    let (server, mut early, mut late) =
        (start().await, Receiver::start().await, Receiver::start().await);
    for message in ["1", "2", "3"] {
        server.enqueue(message).await;
    }
    server.until_dashboard([0, 0, 3, 0]).await;
    server.register("/connect/", &early).await;
    for message in ["1", "2", "3"] {
        assert_eq!(early.accept().await, message);
    }
    assert_ne!(
        server.register("/connect/", &late).await,
        server.register("/connect/", &late).await
    );
    server.enqueue("4").await;
    // The first receiver never answers, which holds nobody else up.
    let _stalled = early.next().await;
    server.enqueue("5").await;
    let mut copies =
        [late.accept().await, late.accept().await, late.accept().await, late.accept().await];
    copies.sort();
    assert_eq!(copies, ["4", "4", "5", "5"]);
    server.until_dashboard([3, 0, 0, 5]).await;
}

#[tokio::test]
async fn a_receiver_that_does_not_answer_in_time_is_tried_again_without_limit() {
    let settings = [("ESUB_PUSH_ALLOW", "127.0.0.1"), ("ESUB_MQGO_TIMEOUT", "500ms")];
    let (server, mut receiver) = (Served::start("mq-go", &settings).await, Receiver::start().await);
    server.register("/connect/", &receiver).await;
    server.native.put_json("/queues/mq-go.1", json!({"max_attempts": 1})).await;
    server.enqueue("m").await;
    let _unanswered = receiver.next().await;
    assert_eq!(receiver.accept().await, "m");
}

#[tokio::test]
pub async fn what_the_last_receiver_did_not_get_waits_for_the_next() {
    let (server, mut leaving, mut next) =
        (start().await, Receiver::start().await, Receiver::start().await);
    let id = server.register("/connect/", &leaving).await;
    for message in ["got", "missed", "missed too"] {
        server.enqueue(message).await;
    }
    let in_flight = leaving.next().await;
    server.until_dashboard([1, 0, 0, 3]).await;
    server.ask("POST /disconnect", id).await;
    in_flight.answer(200, &[], "");
    server.enqueue("newer").await;
    eventually("its queue is gone", async || {
        server.native.get("/queues/mq-go.1").await.status == 404
    })
    .await;
    server.register("/connect/", &next).await;
    for message in ["missed", "missed too", "newer"] {
        assert_eq!(next.accept().await, message);
    }
    assert!(leaving.is_quiet());
}

#[tokio::test]
async fn registrations_and_messages_survive_a_crash() {
    let (server, mut receiver) = (start().await, Receiver::start().await);
    server.ask("POST /connect", json!({"mode": "send"})).await;
    server.register("/connect", &receiver).await;
    server.enqueue("m").await;
    let _unanswered = receiver.next().await;
    server.until_dashboard([1, 1, 0, 1]).await;
    let server = server.crash_and_restart().await;
    assert_eq!(receiver.accept().await, r#"{"body":"m"}"#);
    server.native.post("/queues/mq-go/jobs", NOT_TEXT).await;
    server.ask("POST /send", json!({"id": 1, "body": "n"})).await;
    assert_eq!(receiver.accept().await, r#"{"body":"n"}"#);
    assert_eq!(server.native.post("/queues/mq-go.2.binary/take", "").await.body, NOT_TEXT);
    assert_eq!(server.ask("POST /connect", json!({"mode": "send"})).await.text(), r#"{"id":3}"#);
}
