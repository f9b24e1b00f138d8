//! What a request says is understood or refused, never ignored.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};
use serde_json::json;

use crate::support::Server;

fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn parameters_in_a_body_that_is_not_read_are_refused() {
    let server = Server::start().await;
    server.push_job("", "precious").await;
    let utf16: Vec<u8> = r#"{"state":"dead"}"#.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let multipart = "--x\r\nContent-Disposition: form-data; name=\"state\"\r\n\r\ndead\r\n--x--";
    for body in [
        br#"{"state":"dead"}"#,
        &b"state=dead"[..],
        b"'{state:dead}'",
        &utf16,
        multipart.as_bytes(),
    ] {
        let answer = server.post("/queues/q/purge", body).await;
        assert_eq!(answer.problem(), (400, "unexpected_body".into()));
        assert!(answer.text().contains("give state in the query"), "{answer:?}");
    }
    let coded =
        server.send("POST /queues/q/purge", &[("content-encoding", "gzip")], gzip(b"state=dead"));
    assert_eq!(coded.await.status, 400);
    for line in
        ["POST /queues/q/take", "POST /queues/q/redrive", "DELETE /queues/q", "DELETE /rsub/k"]
    {
        assert_eq!(server.send(line, &[], r#"{"label":"x"}"#).await.status, 400, "{line}");
    }
    for dummy in ["{}", "x", "null"] {
        assert_eq!(server.post("/queues/q/purge?state=dead", dummy).await.status, 204);
    }
    let job = server.take_job("").await;
    for body in [r#"{"delay":60,"reason":"busy"}"#, "delay=60&to=front", "final=1", "delay=soon"] {
        assert_eq!(
            server.settle_job(&job, "nack", body).await.problem(),
            (400, "unexpected_body".into())
        );
    }
    assert_eq!(server.settle_job(&job, "nack", r#"{"error":"late","delay":5}"#).await.status, 204);
    for reason in [r#"{"to":"bob@example.org","reason":"mailbox full"}"#, "count=12"] {
        let job = server.take_job("").await;
        assert_eq!(server.settle_job(&job, "nack", reason).await.status, 204);
        assert_eq!(server.get("/queues/q/jobs").await.json()["jobs"][0]["reason"], reason);
    }
}

#[tokio::test]
async fn a_coded_body_is_decoded_within_the_limits() {
    let server = Server::with(&[("ESUB_MAX_BODY", "100kB")]).await;
    let push = async |coding, body: &[u8]| {
        server.send("POST /queues/q/jobs", &[("content-encoding", coding)], body).await
    };
    let mut deflated = ZlibEncoder::new(Vec::new(), Compression::fast());
    deflated.write_all(b"b").unwrap();
    for (coding, body) in
        [("GZip", gzip(b"a")), ("deflate", deflated.finish().unwrap()), ("identity", b"c".into())]
    {
        assert_eq!(push(coding, &body).await.status, 201, "{coding}");
    }
    let batch = gzip(br#"{"jobs":[{"body":"d"}]}"#);
    server.send("POST /queues/q/batch/push", &[("content-encoding", "gzip")], batch).await;
    let unknown = push("br", b"x").await;
    assert_eq!((unknown.status, unknown.header("accept-encoding")), (415, Some("gzip, deflate")));
    assert_eq!(push("gzip", &gzip(&[0; 100_001])).await.status, 413);
    for damaged in [&b"plain"[..], &gzip(b"cut short")[..15]] {
        assert_eq!(push("gzip", damaged).await.problem(), (400, "invalid_encoding".into()));
    }
    assert_eq!(server.drain_queue().await, ["a", "b", "c", "d"]);

    let sub = server.sub("k").await;
    server.send("POST /rep/k", &[("content-encoding", "gzip")], gzip(b"opaque")).await;
    assert_eq!(sub.await.unwrap().body, gzip(b"opaque"));
}

#[tokio::test]
async fn a_character_set_is_no_coding() {
    let server = Server::start().await;
    let push = async |coding, body: &[u8]| {
        server.send("POST /queues/q/jobs", &[("content-encoding", coding)], body).await
    };
    let names = ["UTF-8", "utf8", "ISO-8859-1", "us-ascii", "windows-1252", "Shift_JIS", "none"];
    for name in names {
        assert_eq!(push(name, name.as_bytes()).await.status, 201, "{name}");
    }
    assert_eq!(server.drain_queue().await, names);
    assert_eq!(push("UTF-8, gzip", &gzip(b"both")).await.status, 201);
    for coding in ["br", "zstd", "compress", "snappy", "utf-8, br", "br, gzip"] {
        assert_eq!(
            push(coding, b"x").await.problem(),
            (415, "unknown_encoding".into()),
            "{coding}"
        );
    }
    assert!(push("gzip, gzip, gzip", b"x").await.text().contains("more than 2 codings"));
    assert_eq!(server.drain_queue().await, ["both"]);
}

#[tokio::test]
async fn a_list_with_spaces_is_refused_unless_the_queue_exists() {
    let server = Server::start().await;
    for route in ["take", "batch/take"] {
        let answer = server.post(&format!("/queues/high,%20low/{route}"), "").await;
        assert_eq!(answer.problem(), (400, "invalid_queue".into()));
    }
    assert_eq!(
        server.try_socket("/queues/high,%20low/consume", &[]).await.unwrap_err().status,
        400
    );
    server.post("/queues/%20low/jobs", "meant").await;
    assert_eq!(server.post("/queues/high,%20low/take", "").await.said(), (200, "meant"));
}

#[tokio::test]
async fn outer_spaces_survive_headers() {
    let server = Server::start().await;
    let job = json!({ "body": "", "label": " a", "attributes": { "k": "v ", "inner": "a b" } });
    server.post("/queues/q/batch/push", json!({ "jobs": [job] }).to_string()).await;
    let taken = server.http2().await.spawn("POST /queues/q/take", "").await.unwrap();
    let headers =
        ["esub-label", "esub-attr-k", "esub-attr-inner"].map(|it| taken.header(it).unwrap());
    assert_eq!(headers, ["%20a", "v%20", "a b"]);
}

#[tokio::test]
async fn each_ack_of_a_batch_stands_alone() {
    let server = Server::start().await;
    server.push_job("", "work").await;
    let job = server.take_job("").await;
    let acks = json!({ "jobs": [{ "lease": "fake" }, { "lease": job.header("esub-lease") }] });
    let results = &server.post("/queues/q/batch/ack", acks.to_string()).await.json()["jobs"];
    assert_eq!((&results[0]["code"], &results[1]["ok"]), (&json!("invalid_lease"), &json!(true)));
    assert_eq!(server.queue_figures().await["leased"], 0);
}

#[tokio::test]
async fn a_wrong_field_is_named_with_what_belongs_there() {
    let server = Server::start().await;
    for (line, body, place, expected) in [
        ("POST /queues/q/batch/push", r#"{"jobs":["a"]}"#, "jobs[0]", "expected an object"),
        ("POST /queues/q/batch/push", r#"{"jobs":[["a"]]}"#, "jobs[0]", "expected an object"),
        (
            "POST /queues/q/batch/push",
            r#"{"jobs":[{"body":{}}]}"#,
            "jobs[0]",
            "body: expected a string",
        ),
        ("POST /queues/q/batch/ack", r#"{"jobs":{}}"#, "jobs", "expected a list"),
        ("PUT /queues/q", r#"{"lease":[1]}"#, "lease", "expected a number or a string"),
        (
            "PUT /topics/t/subscriptions/s",
            r#"{"queue":"q","filter":{"k":1}}"#,
            "filter.k",
            "a list of strings",
        ),
    ] {
        let answer = server.send(line, &[], body).await;
        let detail = answer.json()["detail"].as_str().unwrap().to_owned();
        assert!(
            answer.status == 400 && detail.contains(place) && detail.contains(expected),
            "{detail}"
        );
    }
}

#[tokio::test]
async fn a_time_may_be_rfc_3339() {
    let server = Server::start().await;
    server.push_job("at=2127-01-01T09:00:00+01:00", "").await;
    let batch = json!({ "jobs": [{ "body": "", "at": "2127-01-01T08:00:00Z" }] });
    server.post("/queues/q/batch/push", batch.to_string()).await;
    let jobs = &server.get("/queues/q/jobs?state=delayed").await.json()["jobs"];
    assert_eq!([&jobs[0]["due"], &jobs[1]["due"]], [4_954_464_000.0; 2]);
}

#[tokio::test]
async fn a_refused_handshake_names_the_version() {
    let answer = Server::start().await.get("/queues/q/consume").await;
    assert_eq!((answer.status, answer.header("sec-websocket-version")), (426, Some("13")));
}
