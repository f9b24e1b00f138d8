//! Push consumers.

pub mod receiver;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::dialects::server_with;
use crate::support::{Answer, Certificate, Client, Server, eventually, noise};
use receiver::Receiver;

const LOOPBACK: (&str, &str) = ("ESUB_PUSH_ALLOW", "127.0.0.1");

impl Client {
    pub async fn put_json(&self, path: &str, body: Value) -> Answer {
        self.send(&format!("PUT {path}"), &[], body.to_string()).await
    }

    pub async fn delete_at(&self, path: &str) -> Answer {
        self.send(&format!("DELETE {path}"), &[], "").await
    }

    /// Waits until the figure at a JSON pointer, such as `/totals/acked`, has this value.
    pub async fn until_queue(&self, queue: &str, pointer: &str, value: u64) {
        let holds = async || {
            self.get(&format!("/queues/{queue}")).await.json().pointer(pointer)
                == Some(&json!(value))
        };
        eventually(&format!("{queue}{pointer} is {value}"), holds).await;
    }

    pub async fn consume(&self, queue: &str, consumer: Value) {
        let answer = self.put_json(&format!("/queues/{queue}/push"), consumer).await;
        assert_eq!(answer.status, 200, "{answer:?}");
    }

    /// The first job of `q` in this state, once there is one.
    async fn first_job(&self, state: &str) -> Value {
        self.until_queue("q", &format!("/{state}"), 1).await;
        self.get(&format!("/queues/q/jobs?state={state}")).await.json()["jobs"][0].take()
    }
}

#[tokio::test]
pub async fn a_job_is_posted_as_it_is_and_acked_by_a_2xx() {
    let (server, mut receiver) = (server_with(&[LOOPBACK]).await, Receiver::start().await);
    let headers = [("content-type", "image/png"), ("esub-attr-size", "big")];
    server.send("POST /queues/q/jobs?label=l", &headers, noise(100_000)).await;
    server.consume("q", json!({"url": receiver.url()})).await;
    let job = receiver.next().await;
    assert_eq!((job.head.method.as_str(), job.head.uri.to_string()), ("POST", "/hook?a=b".into()));
    let names =
        ["content-type", "esub-id", "esub-queue", "esub-attempts", "esub-label", "esub-attr-size"];
    assert_eq!(names.map(|name| job.header(name)), ["image/png", "1", "q", "1", "l", "big"]);
    assert_eq!(job.body, noise(100_000));
    job.answer(204, &[], "");
    server.until_queue("q", "/totals/acked", 1).await;
    server.until_metric("esub_push_delivered_total", 1).await;

    let shown = json!({"url": receiver.url(), "concurrency": 4, "timeout": 30.0, "backoff": 1.0, "max_backoff": 300.0});
    assert_eq!(server.get("/queues/q/push").await.json(), shown);
    assert_eq!(server.delete_at("/queues/q/push").await.status, 204);
    assert_eq!(server.delete_at("/queues/q/push").await.json()["code"], "no_push_consumer");
    server.post("/queues/q/jobs", "later").await;
    assert_eq!(server.post("/queues/q/take?wait=60", "").await.said(), (200, "later"));
    assert!(receiver.is_quiet());
}

#[tokio::test]
pub async fn the_response_answers_a_call_unless_it_is_too_large() {
    let server = server_with(&[LOOPBACK, ("ESUB_MAX_BODY", "200")]).await;
    let mut receiver = Receiver::start().await;
    server.consume("q", json!({"url": receiver.url(), "backoff": "1ms"})).await;
    let call = server.spawn("POST /call/q", "6*7");
    receiver.next().await.answer(200, &[], "4".repeat(201));
    receiver.next().await.answer(200, &[("content-type", "text/x-number")], "42");
    let reply = call.await.unwrap();
    assert_eq!((reply.said(), reply.header("content-type")), ((200, "42"), Some("text/x-number")));
}

#[tokio::test]
async fn a_compressed_response_is_decoded_for_the_caller() {
    let (server, mut receiver) = (server_with(&[LOOPBACK]).await, Receiver::start().await);
    server.consume("q", json!({"url": receiver.url(), "backoff": "1ms"})).await;
    let call = server.spawn("POST /call/q", "6*7");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut gzip, b"42").unwrap();
    receiver.next().await.answer(200, &[("content-encoding", "gzip")], "not gzip");
    receiver.next().await.answer(200, &[("content-encoding", "gzip")], gzip.finish().unwrap());
    assert_eq!(call.await.unwrap().said(), (200, "42"));
}

#[tokio::test]
pub async fn the_request_of_a_cancelled_or_timed_out_job_is_dropped() {
    let (server, mut receiver) = (server_with(&[LOOPBACK]).await, Receiver::start().await);
    server.consume("q", json!({"url": receiver.url(), "timeout": "1h", "concurrency": 2})).await;
    server.post("/queues/q/jobs", "bystander").await;
    let bystander = receiver.next().await;
    server.post("/queues/q/jobs", "cancelled").await;
    let request = receiver.next().await;
    let job = format!("/queues/q/jobs/{}", request.header("esub-id"));
    assert_eq!(server.delete_at(&job).await.status, 204);
    request.dropped().await;

    server.post("/queues/q/jobs?timeout=3&max_attempts=1", "slow").await;
    receiver.next().await.dropped().await;
    assert_eq!(server.first_job("dead").await["reason"], "the attempt timed out");
    bystander.answer(200, &[], "");
    server.until_queue("q", "/totals/acked", 1).await;
    assert!(receiver.is_quiet());
}

#[tokio::test]
pub async fn failures_are_retried_until_the_job_is_dead() {
    let (server, mut receiver) = (server_with(&[LOOPBACK]).await, Receiver::start().await);
    server.put_json("/queues/q", json!({"max_attempts": 3})).await;
    server.consume("q", json!({"url": receiver.url(), "backoff": "1ms"})).await;
    server.post("/queues/q/jobs", "job").await;
    drop(receiver.next().await);
    receiver.next().await.answer(404, &[], "");
    let last = receiver.next().await;
    assert_eq!(last.header("esub-attempts"), "3");
    last.answer(500, &[], "out of ink\n");
    assert_eq!(server.first_job("dead").await["reason"], "the receiver answered 500: out of ink");
    assert_eq!(server.metric("esub_push_failed_total").await, 3.0);
}

#[tokio::test]
pub async fn a_timeout_or_a_retry_after_delays_the_job() {
    let (server, mut receiver) = (server_with(&[LOOPBACK]).await, Receiver::start().await);
    let wait = |job: &Value| job["due"].as_f64().unwrap() - job["created"].as_f64().unwrap();
    server.consume("q", json!({"url": receiver.url(), "backoff": 200})).await;
    let in_two_hours = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(7300));
    let its_clock = ("date", "Sun, 06 Nov 1994 08:00:00 GMT");
    for (headers, least) in [
        (&[("retry-after", "3600")][..], 3600.0),
        (&[("retry-after", &in_two_hours)], 7200.0),
        (&[("retry-after", "Sunday, 06-Nov-94 09:00:00 GMT"), its_clock], 3600.0),
        (&[("retry-after", "99999999999999999999999")], 86_400.0),
        (&[("retry-after", its_clock.1)], 200.0),
        (&[("retry-after", "soon")], 200.0),
    ] {
        server.post("/queues/q/jobs", "job").await;
        receiver.next().await.answer(429, headers, "");
        let wait = wait(&server.first_job("delayed").await);
        assert!((least..least + 200.0).contains(&wait), "{headers:?}: {wait}");
        server.post("/queues/q/purge", "").await;
    }

    server.consume("q", json!({"url": receiver.url(), "timeout": "50ms", "backoff": "1h"})).await;
    server.post("/queues/q/jobs", "job").await;
    let job = server.first_job("delayed").await;
    assert_eq!(job["reason"], "the receiver did not answer within 50ms");
    assert!((3600.0..3800.0).contains(&wait(&job)), "{job}");
}

#[tokio::test]
pub async fn a_stalled_receiver_holds_its_share_and_no_other_receiver_up() {
    let server = server_with(&[LOOPBACK]).await;
    let (mut stalled, mut quick) = (Receiver::start().await, Receiver::start().await);
    server.consume("slow", json!({"url": stalled.url(), "concurrency": 2, "timeout": "1h"})).await;
    server.consume("fast", json!({"url": quick.url(), "concurrency": 1})).await;
    for n in 0..10 {
        server.post("/queues/slow/jobs", n.to_string()).await;
        server.post("/queues/fast/jobs", n.to_string()).await;
    }
    let (first, _second) = (stalled.next().await, stalled.next().await);
    for n in 0..10 {
        assert_eq!(quick.accept().await, n.to_string());
    }
    assert!(stalled.is_quiet());
    assert_eq!(server.get("/queues/slow").await.json()["ready"], 8);
    first.answer(200, &[], "");
    assert_eq!(stalled.next().await.text(), "2");
}

#[tokio::test]
async fn only_listed_hosts_are_called_and_redirects_are_not_followed() {
    let (mut listed, unlisted) = (Receiver::start().await, Receiver::start().await);
    let mut server = server_with(&[("ESUB_PUSH_ALLOW", &listed.address.to_string())]).await;
    let refused = server.put_json("/queues/q/push", json!({"url": unlisted.url()})).await;
    assert_eq!((refused.status, &refused.json()["code"]), (403, &json!("host_not_allowed")));
    server.consume("q", json!({"url": listed.url(), "backoff": "1h"})).await;
    server.post("/queues/q/jobs", "job").await;
    listed.next().await.answer(307, &[("location", &unlisted.url())], "");
    assert_eq!(server.first_job("delayed").await["reason"], "the receiver answered 307");
    assert!(unlisted.is_quiet());

    // A consumer that was stored under another list is not run.
    server.kill().await;
    let other_list = [("ESUB_PUSH_ALLOW", &*unlisted.address.to_string())];
    let server = Server::in_folder(Arc::clone(&server.folder), &[], &other_list).await;
    server.post("/queues/q/jobs", "kept").await;
    eventually("it says so", async || server.logs().contains("does not push")).await;
    assert_eq!(server.post("/queues/q/take", "").await.said(), (200, "kept"));
    assert!(listed.is_quiet());

    let unset = server_with(&[]).await;
    assert_eq!(unset.put_json("/queues/q/push", json!({"url": listed.url()})).await.status, 403);
}

#[tokio::test]
async fn bad_consumers_are_refused_with_the_cause() {
    let (server, receiver) = (server_with(&[LOOPBACK]).await, Receiver::start().await);
    for (consumer, cause) in [
        (json!({}), "url"),
        (json!({"url": receiver.address}), "http or https"),
        (json!({"url": receiver.url(), "concurrency": 0}), "concurrency"),
        (json!({"url": receiver.url(), "timeout": "soon"}), "timeout"),
        (json!({"url": receiver.url(), "retries": 1}), "retries"),
    ] {
        let answer = server.put_json("/queues/q/push", consumer).await;
        assert!(answer.status == 400 && answer.text().contains(cause), "{answer:?}");
    }
}

#[tokio::test]
async fn https_needs_a_trusted_certificate() {
    let (trusted, unknown) = (Certificate::new(), Certificate::new());
    let server = server_with(&[LOOPBACK, ("SSL_CERT_FILE", &trusted.cert_path)]).await;
    let (mut good, bad) = (Receiver::with_tls(&trusted).await, Receiver::with_tls(&unknown).await);
    for (queue, address) in [("good", good.address), ("q", bad.address)] {
        server.consume(queue, json!({"url": format!("https://{address}/"), "backoff": "1h"})).await;
        server.post(&format!("/queues/{queue}/jobs"), "secret").await;
    }
    assert_eq!(good.accept().await, "secret");
    assert!(server.first_job("delayed").await["reason"].as_str().unwrap().contains("certificate"));
    assert!(bad.is_quiet());
}

#[tokio::test]
async fn a_push_in_flight_survives_a_crash_and_is_seen_out_by_a_shutdown() {
    let server = server_with(&[LOOPBACK, ("ESUB_SHUTDOWN_TIMEOUT", "60")]).await;
    let mut receiver = Receiver::start().await;
    server.consume("q", json!({"url": receiver.url()})).await;
    server.post("/queues/q/jobs", "job").await;
    let _unanswered = receiver.next().await;
    let mut server = server.crash_and_restart().await;
    let again = receiver.next().await;
    assert_eq!((again.text(), again.header("esub-attempts")), ("job", "2"));

    server.signal(Signal::TERM);
    eventually("it stops", async || server.logs().contains("shutting down")).await;
    again.answer(200, &[], "");
    assert!(server.exit().await.success());
    let server = Server::in_folder(Arc::clone(&server.folder), &[], &[]).await;
    assert_eq!(server.get("/queues/q").await.json()["totals"]["acked"], 1);
}

#[tokio::test]
async fn a_content_type_that_is_not_ascii_is_passed_on() {
    const KIND: &str = "text/plain; title=\"é\"";
    let (server, mut receiver) = (server_with(&[LOOPBACK]).await, Receiver::start().await);
    let batch = json!({"jobs": [{"body": "a", "content_type": KIND}]}).to_string();
    assert_eq!(server.send("POST /queues/q/batch/push", &[], batch).await.status, 201);
    server.consume("q", json!({"url": receiver.url()})).await;
    assert_eq!(receiver.next().await.head.headers["content-type"].as_bytes(), KIND.as_bytes());

    let mut raw = server.raw().await;
    raw.write(format!("PUT /v1/stream/s HTTP/1.0\r\ncontent-type: {KIND}\r\n\r\n")).await;
    assert_eq!(raw.answer().await.header("content-type"), Some(KIND));
}
