use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};

use super::{NOT_TEXT, Served};
use crate::support::{Raw, eventually, noise};

async fn start() -> Served {
    Served::start("burlesque", &[]).await
}

impl Served {
    async fn publish_to(&self, queue: &str, message: impl AsRef<[u8]>) {
        assert_eq!(
            self.post(&format!("/publish?queue={queue}"), message).await.said(),
            (200, "OK")
        );
    }

    /// Returns once `queue` has `count` polls, this one included.
    async fn poll(&self, queues: &str, queue: &str, count: u64) -> Raw {
        let mut poll = self.raw().await;
        poll.write(format!("GET /subscribe?queues={queues} HTTP/1.1\r\nHost: x\r\n\r\n")).await;
        self.until_status(queue, json!({"messages": 0, "subscriptions": count})).await;
        poll
    }

    async fn until_status(&self, queue: &str, status: Value) {
        eventually(&format!("{queue} is {status}"), async || {
            self.get("/status").await.json()[queue] == status
        })
        .await;
    }
}

#[tokio::test]
pub async fn a_message_is_the_raw_body_or_else_the_msg_parameter() {
    let server = start().await;
    let form = [("content-type", "application/x-www-form-urlencoded")];
    assert_eq!(
        server.send("POST /publish?queue=q&msg=no", &form, "msg=a+b%21").await.said(),
        (200, "OK")
    );
    assert_eq!(server.get("/publish?queue=q&msg=a+b%21").await.said(), (200, "OK"));
    assert_eq!(server.ask("DELETE /publish?queue=q", "").await.said(), (200, "OK"));
    server.publish_to("q", noise(300_000)).await;
    for message in [&b"msg=a+b%21"[..], b"a b!", b"", &noise(300_000)] {
        let got = server.post("/subscribe?queues=q", "").await;
        assert_eq!((got.status, got.header("queue"), &got.body[..]), (200, Some("q"), message));
        assert_ne!(got.header("content-type"), Some(form[0].1));
    }
    assert_eq!(server.get("/status").await.text(), r#"{"q":{"messages":0,"subscriptions":0}}"#);
    assert_eq!(server.native.get("/queues/q").await.json()["leased"], 0);
}

#[tokio::test]
async fn a_name_that_is_not_ascii_is_polled_and_named_in_errors() {
    let server = start().await;
    server.fill("caf%C3%A9").await;
    let refused = server.post("/publish?queue=caf%C3%A9", "m").await;
    assert!(refused.header("esub-error").is_some_and(|it| it.contains("café")), "{refused:?}");
    let got = server.get("/subscribe?queues=caf%C3%A9").await;
    assert_eq!((got.header("queue"), got.text()), (Some("café"), "filling"));
}

#[tokio::test]
async fn other_paths_and_failed_publishes() {
    let server = start().await;
    for path in ["/", "/publish/", "/subscribe/", "/status/", "/debug/x"] {
        assert_eq!(server.get(path).await.said(), (404, "404 page not found\n"));
    }
    server.fill("full").await;
    for (queue, cause) in
        [("", "queue name"), (&*"q".repeat(1025), "queue name"), ("full", "max_jobs")]
    {
        let answer = server.post(&format!("/publish?queue={queue}"), "m").await;
        assert_eq!(answer.said(), (500, "FAIL\n"));
        assert!(answer.header("esub-error").unwrap().contains(cause), "{answer:?}");
    }
}

#[tokio::test]
pub async fn queues_are_tried_in_order_and_the_longest_waiting_poll_wins() {
    let server = start().await;
    for (queue, message) in [("b", "b1"), ("a", "a1"), ("b", "b2")] {
        server.publish_to(queue, message).await;
    }
    for message in ["a1", "b1", "b2"] {
        assert_eq!(server.get("/subscribe?queues=none,,a,b").await.text(), message);
    }
    let mut first = server.poll("x,a,b", "a", 1).await;
    let mut second = server.poll("b%2Ca,a", "a", 2).await;
    let waiting = |subscriptions| json!({"messages": 0, "subscriptions": subscriptions});
    assert_eq!(
        server.get("/status").await.json(),
        json!({"a": waiting(2), "b": waiting(2), "x": waiting(1)})
    );
    server.publish_to("a", "one").await;
    assert_eq!(first.answer().await.said(), (200, "one"));
    server.publish_to("a", "two").await;
    assert_eq!(second.line().await, "HTTP/1.1 200 OK");
    // The PHP client looks for exactly this spelling.
    while second.line().await != "Queue: a" {}
    assert_eq!(server.get("/status").await.json()["x"], Value::Null);
}

#[tokio::test]
pub async fn an_abandoned_poll_is_withdrawn_and_loses_nothing() {
    let server = start().await;
    assert_eq!(server.get("/status").await.said(), (200, "{}"));
    drop(server.poll("q", "q", 1).await);
    server.until_status("q", Value::Null).await;
    server.publish_to("q", noise(16 << 20)).await;
    server.publish_to("q", "second").await;
    let mut leaving = server.raw().await;
    leaving.write("GET /subscribe?queues=q HTTP/1.1\r\nHost: x\r\n\r\n").await;
    assert_eq!(leaving.line().await, "HTTP/1.1 200 OK");
    drop(leaving);
    server.until_status("q", json!({"messages": 2, "subscriptions": 0})).await;
    assert_eq!(server.get("/subscribe?queues=q").await.body.len(), 16 << 20);
}

#[tokio::test]
pub async fn a_poll_waits_out_its_limit_even_with_no_queues() {
    let server = Served::start("burlesque", &[("ESUB_BURLESQUE_POLL_LIMIT", "300ms")]).await;
    for path in ["/subscribe?queues=q", "/subscribe"] {
        let (mut poll, started) = (server.raw().await, Instant::now());
        poll.write(format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n")).await;
        assert_eq!(poll.rest().await, b"");
        assert!(started.elapsed() >= Duration::from_millis(300), "{path}");
    }
}

#[tokio::test]
async fn a_poll_gets_no_response_from_a_server_that_is_full_or_stopping() {
    let full = Served::start("burlesque", &[("ESUB_MAX_CONNECTIONS", "1")]).await;
    assert_eq!(full.get("/status").await.status, 200);
    assert_eq!(full.raw().await.rest().await, b"");

    let mut server = start().await;
    let mut poll = server.poll("q", "q", 1).await;
    server.native.signal(Signal::TERM);
    assert_eq!(poll.rest().await, b"");
    assert!(server.native.exit().await.success());
}

#[tokio::test]
pub async fn flush_returns_what_it_removes() {
    let server = start().await;
    for (queue, message) in
        [("a", &b"a1"[..]), ("b", b"<b>"), ("a", NOT_TEXT), ("a", b"a2"), ("c", b"c")]
    {
        server.publish_to(queue, message).await;
    }
    let flushed = server.get("/flush?queues=b,none,a").await;
    let expected = r#"[{"queue":"b","message":"\u003cb\u003e"},{"queue":"a","message":"a1"},{"queue":"a","message":"a2"}]"#;
    assert_eq!(flushed.said(), (200, expected));
    assert_eq!(flushed.header("content-type"), Some("application/json; charset=utf-8"));
    assert_eq!(server.get("/flush?queues=a,b").await.said(), (200, "[]"));
    assert_eq!(server.get("/subscribe?queues=a.binary").await.body, NOT_TEXT);
    assert_eq!(server.get("/subscribe?queues=c").await.text(), "c");

    let jobs: Vec<_> = (0..1000).map(|n| json!({"body": n.to_string()})).collect();
    for _ in 0..2 {
        server.native.ask("POST /queues/a/batch/push", json!({"jobs": jobs})).await;
    }
    assert_eq!(server.get("/flush?queues=a").await.json().as_array().unwrap().len(), 2000);
}

#[tokio::test]
pub async fn status_has_rates_only_when_asked() {
    let server = start().await;
    let _poll = server.poll("idle", "idle", 1).await;
    server.publish_to("q", "1").await;
    server.publish_to("q", "2").await;
    server.get("/subscribe?queues=q").await;
    let sum =
        |list: &Value| list.as_array().unwrap().iter().map(|n| n.as_u64().unwrap()).sum::<u64>();
    eventually("the second is complete", async || {
        let status = server.get("/status?rates=please").await.json();
        let (q, idle) = (&status["q"], &status["idle"]);
        assert_eq!((&idle["in_rate"], &idle["out_rate_history"]), (&json!(0), &json!([])));
        assert_eq!(
            &q["in_rate"],
            q["in_rate_history"].as_array().unwrap().last().unwrap_or(&json!(0))
        );
        assert!(q["out_rate"].is_u64());
        (sum(&q["in_rate_history"]), sum(&q["out_rate_history"])) == (2, 1)
    })
    .await;
    assert_eq!(
        server.get("/status?rates=").await.json()["q"],
        json!({"messages": 1, "subscriptions": 0})
    );
}

#[tokio::test]
async fn every_stored_queue_is_listed_after_a_crash() {
    let server = start().await;
    for hundred in 0..11 {
        let names: Vec<_> = (0..100).map(|n| format!("{hundred}.{n}")).collect();
        server.native.post(&format!("/queues/{}/take", names.join(",")), "").await;
    }
    let server = server.crash_and_restart().await;
    assert_eq!(server.get("/status").await.json().as_object().unwrap().len(), 1100);
}

#[tokio::test]
async fn debug_pages() {
    let server = Served::start("burlesque", &[("ESUB_THREADS", "3")]).await;
    server.publish_to("%3Cb%3E", "four").await;
    server.publish_to("q", "six...").await;
    server.get("/subscribe?queues=q").await;
    let mut debug = server.get("/debug").await.json();
    assert!(debug["goroutines"].take().as_u64().unwrap() > 0);
    let cabinet = json!({"count": 1, "path": "-", "realtype": 16, "size": 0, "type": 16});
    assert_eq!(
        debug,
        json!({"gomaxprocs": 3, "goroutines": null, "version": "1.2.5", "kyoto_cabinet": cabinet})
    );
    let counters = json!({"PubCount": 2, "PubBs": 10, "SubCount": 1, "SubBs": 6});
    assert_eq!(server.get("/debug/vars").await.json()["counters"], counters);
    assert!(server.get("/dashboard").await.text().contains("<td>&lt;b><td>1<td>0"));
}
