//! What holds for all dialects.

use std::io::Write;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use tempfile::TempDir;

use super::{NOT_TEXT, Served, hfast, server_with};
use crate::push::receiver::Receiver;
use crate::support::{Certificate, Http2, Server, esubd, soon};

/// All seven on one server, with `test` for mq-go's queue.
pub async fn all(certificate: &Certificate, settings: &[(&str, &str)]) -> Server {
    let names = ["burlesque", "dispenserd", "hfast", "miniqueue", "mq-go", "presque", "psqlqueue"];
    let wanted = names.map(|name| format!("{name}=127.0.0.1:0")).join(",");
    let common = [
        ("ESUB_DIALECTS", &*wanted),
        ("ESUB_MINIQUEUE_CERT", &certificate.cert_path),
        ("ESUB_MINIQUEUE_KEY", &certificate.key_path),
        ("ESUB_MQGO_QUEUE", "test"),
        ("ESUB_PUSH_ALLOW", "127.0.0.1"),
    ];
    server_with(&[&common[..], &hfast::SETTINGS, settings].concat()).await
}

pub async fn miniqueue(server: &Server, certificate: &Certificate) -> Http2 {
    let client = server.dialect("miniqueue");
    Http2::over(certificate.connect(&client, "h2").await, client.address).await
}

/// Each dialect pushes a job that says `NAME` and then `padding`. Returns the statuses.
pub async fn push_everywhere(
    server: &Server,
    certificate: &Certificate,
    padding: &str,
) -> Vec<u16> {
    let headers = [("host", "test.com"), ("content-type", "application/json")];
    let mut statuses = Vec::new();
    for (name, path, body) in [
        ("burlesque", "/publish?queue=test", "@"),
        ("dispenserd", "/schedule", r#"{"lane":"test","message":"@"}"#),
        ("hfast", &format!("/queue/test/{}", hfast::MD5), "@"),
        ("mq-go", "/send/", r#"{"body":"@"}"#),
        ("presque", "/q/test", "@"),
        ("psqlqueue", "/v1/queues/test/messages", r#"{"body":"@"}"#),
    ] {
        let body = body.replace('@', &format!("{name}{padding}"));
        statuses
            .push(server.dialect(name).send(&format!("POST {path}"), &headers, body).await.status);
    }
    let publishing = miniqueue(server, certificate)
        .await
        .spawn("POST /publish/test", format!("miniqueue{padding}"));
    statuses.push(publishing.await.unwrap().status);
    statuses
}

/// Takes the jobs of [`push_everywhere`], each in another dialect than it came from.
pub async fn take_everywhere(server: &Server, certificate: &Certificate) {
    assert_eq!(server.get("/queues/test").await.json()["ready"], 7);
    assert_eq!(server.dialect("presque").get("/q/test").await.text(), "burlesque");
    assert_eq!(
        server.dialect("burlesque").get("/subscribe?queues=test").await.text(),
        "dispenserd"
    );
    let page = server.dialect("psqlqueue").get("/v1/queues/test/messages?limit=1").await.json();
    assert!(page["data"][0]["body"].as_str().unwrap().ends_with("\r\n\r\nhfast"));
    let received =
        server.dialect("dispenserd").ask("POST /receive_block", json!({"lane": "test"})).await;
    assert_eq!(received.json()["message"], "mq-go");
    let mut worker = server.dialect("hfast-workers").raw().await;
    worker.write("CHAN test\n").await;
    assert_eq!(
        [worker.line().await, worker.line().await, worker.line().await],
        ["HELLO hfast.v1", "READY", "JOB 5 7"]
    );
    let stream =
        miniqueue(server, certificate).await.spawn("POST /subscribe/test", r#""INIT""ACK""#);
    assert_eq!(stream.await.unwrap().text(), "{\"msg\":\"psqlqueue\"}\n{\"msg\":\"miniqueue\"}\n");
    let mut receiver = Receiver::start().await;
    server
        .dialect("mq-go")
        .ask("POST /connect/", json!({"ClientURL": receiver.url(), "mode": "receive"}))
        .await;
    assert_eq!(receiver.accept().await, "miniqueue");
}

#[tokio::test]
async fn queues_are_shared_by_name_and_survive_a_crash() {
    let certificate = Certificate::new();
    let server = all(&certificate, &[]).await;
    assert_eq!(
        push_everywhere(&server, &certificate, "").await,
        [200, 200, 200, 200, 201, 204, 201]
    );
    take_everywhere(&server.crash_and_restart().await, &certificate).await;
}

#[tokio::test]
async fn limits_metrics_and_shutdown_cover_every_listener() {
    let certificate = Certificate::new();
    let mut server = all(&certificate, &[("ESUB_MAX_BODY", "100")]).await;
    assert_eq!(push_everywhere(&server, &certificate, &"x".repeat(100)).await, [413; 7]);
    server.dialect("presque").get("/anything/else").await;
    for route in [
        "burlesque_publish",
        "dispenserd_schedule",
        "hfast_queue",
        "miniqueue_publish",
        "mqgo_send",
        "presque_q",
        "psqlqueue_messages",
        "presque_other",
    ] {
        server.until_metric(&format!("esub_http_request_count{{route=\"{route}\""), 1).await;
    }

    let blocked = server.dialect("dispenserd").spawn("POST /receive_block", "");
    let stream = miniqueue(&server, &certificate).await.spawn("POST /subscribe/main", "\"INIT\"");
    server.until_queue("main", "/waiting", 2).await;
    server.signal(Signal::TERM);
    for answer in [blocked.await.unwrap(), stream.await.unwrap()] {
        assert_eq!((answer.status, answer.header("retry-after")), (503, Some("1")));
    }
    assert!(server.exit().await.success());
    assert!(!server.logs().contains("cutting off"));
}

#[tokio::test]
async fn a_call_that_a_dialect_cannot_carry_is_not_answered_by_it() {
    let server = Served::start("psqlqueue", &[]).await;
    assert_eq!(server.native.post("/call/q?wait=1ms", NOT_TEXT).await.status, 504);
    assert_eq!(server.get("/v1/queues/q/messages").await.json()["data"], json!([]));
    let held_back = server.native.get("/queues/q/jobs?state=delayed").await.json();
    assert!(held_back["jobs"][0]["reason"].as_str().unwrap().contains("not UTF-8"));
}

#[tokio::test]
async fn with_a_token_a_dialect_binds_loopback_unless_given_an_address() {
    for (token, wanted, ip) in [
        ("", "presque=0", "127.0.0.2"),
        ("t", "presque=0", "127.0.0.1"),
        ("t", "presque=127.0.0.3:0", "127.0.0.3"),
    ] {
        let server = Server::with(&[
            ("ESUB_BIND", "127.0.0.2"),
            ("ESUB_API_TOKEN", token),
            ("ESUB_DIALECTS", wanted),
        ])
        .await;
        assert_eq!(server.dialect("presque").address.ip().to_string(), ip);
        assert_eq!(server.dialect("presque").get("/status/").await.status, 200);
    }
    assert!(!Server::start().await.logs().contains("dialect"));
}

#[tokio::test]
async fn a_dialect_that_cannot_be_served_stops_start_up_with_the_cause() {
    let (folder, running) = (TempDir::new().unwrap(), Server::start().await);
    for (wanted, cause) in [
        ("sqs", "burlesque, dispenserd"),
        ("presque=0,presque=0", "twice"),
        ("miniqueue=0", "ESUB_MINIQUEUE_CERT"),
        ("hfast=0", "ESUB_HFAST_SECRETS"),
        (&format!("presque={}", running.address), "presque=IP:PORT"),
    ] {
        let mut command = esubd(folder.path());
        let output = soon(command.envs([("ESUB_DIALECTS", wanted), hfast::SETTINGS[1]]).output())
            .await
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && said.contains(cause), "{said}");
    }
}

#[tokio::test]
async fn long_listings_wait_for_room_in_the_budget_and_come_whole() {
    let server =
        all(&Certificate::new(), &[("ESUB_MAX_BODY", "2MiB"), ("ESUB_MAX_BUFFERED", "3MiB")]).await;
    let bodies = ["a", "b", "c"].map(|letter| letter.repeat(1200 << 10));
    for body in &bodies {
        server.post("/queues/test/jobs", body).await;
    }
    for (dialect, path, list, field) in [
        ("dispenserd", "/jobs", "/test", "/message"),
        ("presque", "/status/test?with_desc=1", "/jobs", ""),
        ("burlesque", "/flush?queues=test", "", "/message"),
    ] {
        server.until_metric("esub_buffered_bytes", 0).await;
        let mut hog = server.raw().await;
        hog.write("POST /rep/k HTTP/1.1\r\nContent-Length: 2097152\r\n\r\n").await;
        hog.write(vec![0; 2_000_000]).await;
        server.until_metric("esub_buffered_bytes", 2_000_000).await;
        let mut listing = server.dialect(dialect).spawn(&format!("GET {path}"), "");
        let early = tokio::time::timeout(Duration::from_secs(1), &mut listing).await;
        assert!(early.is_err(), "{dialect} overdrew the budget");
        drop(hog);
        let listed = soon(listing).await.unwrap().json();
        let entries = listed.pointer(list).unwrap().as_array().unwrap().iter();
        assert!(entries.map(|it| it.pointer(field).unwrap()).eq(&bodies), "{dialect}");
    }
}

#[tokio::test]
async fn compressed_json_is_decoded_and_opaque_bodies_stay_as_they_are() {
    let server = all(&Certificate::new(), &[("ESUB_MQGO_QUEUE", "apart")]).await;
    let gzip = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let send = async |dialect, line, coding, text| {
        let headers = [("content-type", "application/json"), ("content-encoding", coding)];
        server.dialect(dialect).send(line, &headers, gzip(text)).await.status
    };
    for (dialect, line, text) in [
        ("presque", "POST /q/q", "1"),
        ("dispenserd", "POST /schedule", r#"{"lane":"q","message":"1"}"#),
        ("psqlqueue", "POST /v1/queues/q/messages", r#"{"body":"1"}"#),
    ] {
        assert_eq!(send(dialect, line, "br", text).await, 415, "{dialect}");
        assert!(send(dialect, line, "gzip", text).await < 300, "{dialect}");
        assert_eq!(server.post("/queues/q/take", "").await.said(), (200, "1"), "{dialect}");
    }
    assert_eq!(send("mq-go", "POST /send/", "gzip", r#"{"body":"1"}"#).await, 200);
    assert_eq!(send("burlesque", "POST /publish?queue=q", "gzip", "1").await, 200);
    assert_eq!(server.post("/queues/q/take", "").await.body, gzip("1"));
}
