//! Each limit gives a clear refusal while other clients are still served.

use futures_util::SinkExt;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio_tungstenite::tungstenite::Message;

use crate::support::{Server, eventually, noise, request, soon};

#[tokio::test]
async fn an_oversized_body_is_refused_and_the_sub_keeps_waiting() {
    let server = Server::with(&[("ESUB_MAX_BODY", "1000")]).await;
    let sub = server.sub("k").await;
    let large = "x".repeat(2_000_000);
    for framing in [
        "Expect: 100-continue\r\nContent-Length: 1001\r\n\r\n".to_owned(),
        format!("Content-Length: {}\r\n\r\n{large}", large.len()),
        format!("Transfer-Encoding: chunked\r\n\r\n3e9\r\n{}\r\n0\r\n\r\n", &large[..1001]),
    ] {
        let mut raw = server.raw().await;
        raw.write(format!("POST /rep/k HTTP/1.1\r\n{framing}")).await;
        assert_eq!(raw.answer().await.said(), (413, "Body larger than 1000 bytes (ESUB_MAX_BODY)"));
    }
    for size in [1001, 200_000] {
        let mut prep = server.socket("/prep").await;
        prep.send_json(json!({"key": "k", "data": large[..size]})).await;
        assert_eq!(prep.closed().await.0, 1009);
    }
    assert_eq!(server.post("/rep/k", &large[..1000]).await.status, 200);
    assert_eq!(sub.await.unwrap().body.len(), 1000);
}

#[tokio::test]
async fn slow_senders_and_silent_connections_are_ended() {
    let server =
        Server::with(&[("ESUB_HEADER_TIMEOUT", "0.5"), ("ESUB_BODY_TIMEOUT", "0.5")]).await;
    let (mut silent, mut idle, mut http2) =
        (server.raw().await, server.raw().await, server.raw().await);
    idle.write("GET /ping HTTP/1.1\r\n\r\n").await;
    http2.write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await;
    assert_eq!(idle.answer().await.status, 200);
    for (start, cause) in [
        ("GET /ping HTTP/1.1\r\nX-Slow: ", "ESUB_HEADER_TIMEOUT"),
        ("POST /rep/k HTTP/1.1\r\nContent-Length: 99999\r\n\r\n", "ESUB_BODY_TIMEOUT"),
    ] {
        let mut raw = server.raw().await;
        raw.write(start).await;
        eventually("the trickle is answered", async || {
            raw.write("x").await;
            let mut byte = [0];
            let peek = raw.stream.get_ref().peek(&mut byte);
            futures_util::FutureExt::now_or_never(peek).is_some()
        })
        .await;
        let answer = raw.answer().await;
        assert!(answer.status == 408 && answer.text().contains(cause), "{answer:?}");
    }
    assert_eq!((silent.rest().await, idle.rest().await), (vec![], vec![]));
    http2.rest().await;
}

#[tokio::test]
async fn a_reader_that_never_reads_gives_its_memory_back() {
    let server = Server::with(&[("ESUB_WRITE_TIMEOUT", "0.3")]).await;
    let mut http1 = server.raw().await;
    http1.write("GET /sub/1 HTTP/1.1\r\n\r\n").await;
    let mut http2 = server.http2().await;
    let _unread = http2.sender.send_request(request(server.address, "GET /sub/2", &[], ""));
    let body = noise(30_000_000);
    for key in ["1", "2"] {
        server.until_held(&format!("/sub/{key}")).await;
        assert_eq!(server.post(&format!("/rep/{key}"), &body).await.status, 200);
    }
    server.until_metric("esub_buffered_bytes", 0).await;
}

#[tokio::test]
async fn websockets_that_never_read_are_closed() {
    let server = Server::with(&[("ESUB_SLOW_TIMEOUT", "0.3")]).await;
    let long_answer = json!({"key": "k".repeat(1025), "data": ""}).to_string();
    for (path, message) in [
        ("/psub/k", Message::Ping(vec![0; 125].into())),
        ("/prep?confirm=1", Message::text(long_answer)),
    ] {
        let stream = tokio::net::TcpSocket::new_v4().unwrap();
        stream.set_recv_buffer_size(1).unwrap();
        let stream = stream.connect(server.address).await.unwrap();
        let url = format!("ws://{}{path}", server.address);
        let mut socket = crate::support::Socket::open(stream, &url, &[]).await.unwrap();
        soon(async { while socket.0.feed(message.clone()).await.is_ok() {} }).await;
    }
    server.until_free("/psub/k").await;
    server.until_metric("esub_prep_connected", 0).await;
}

#[tokio::test]
async fn large_uploads_share_one_budget_and_small_ones_still_pass() {
    let server = Server::with(&[("ESUB_MAX_BODY", "2MiB"), ("ESUB_MAX_BUFFERED", "3MiB")]).await;
    let (sub, body) = (server.sub("k").await, noise(2 << 20));
    let mut hog = server.raw().await;
    hog.write(format!("POST /rep/k HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len())).await;
    hog.write(&body[1..]).await;
    server.until_metric("esub_buffered_bytes", body.len() - 1).await;

    for framing in
        ["Content-Length: 2097152\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\n200000\r\n"]
    {
        let mut raw = server.raw().await;
        raw.write(format!("POST /rep/k HTTP/1.1\r\n{framing}")).await;
        raw.write(&body).await;
        let refused = raw.answer().await;
        assert_eq!((refused.status, refused.header("retry-after")), (503, Some("1")));
    }
    let mut prep = server.socket("/prep").await;
    prep.send_json(json!({"key": "k", "data": "x".repeat(2 << 20)})).await;
    assert_eq!(prep.closed().await.0, 1013);
    assert_eq!(server.post("/rep/k", "small").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "small");

    hog.stream.shutdown().await.unwrap();
    server.until_metric("esub_buffered_bytes", 0).await;
    assert_eq!(server.post("/rep/k", &body).await.status, 404);
}

#[tokio::test]
async fn the_file_limit_is_raised_and_running_out_is_a_503() {
    let server = Server::under(&["prlimit", "--nofile=32:128"], &[]).await;
    let mut admitted = Vec::new();
    let refusal = loop {
        let mut raw = server.raw().await;
        raw.write("GET /ping HTTP/1.1\r\n\r\n").await;
        match raw.answer().await {
            answer if answer.status == 200 => admitted.push(raw),
            answer => break answer,
        }
    };
    assert_eq!(admitted.len(), 64);
    assert_eq!(refusal.said(), (503, "Too many connections (ESUB_MAX_CONNECTIONS)"));
    admitted[0].write("GET /ping HTTP/1.1\r\n\r\n").await;
    assert_eq!(admitted[0].answer().await.status, 200);
    admitted.clear();
    eventually("there is room again", async || server.get("/ping").await.status == 200).await;
}

#[tokio::test]
async fn open_http2_requests_are_bounded() {
    let server = Server::with(&[("ESUB_MAX_STREAMS", "2")]).await;
    let connection = server.http2().await;
    let _subs = ["a", "b"].map(|key| connection.spawn(&format!("GET /sub/{key}"), ""));
    server.until_metric("esub_sub_connected", 2).await;
    let refused = connection.spawn("GET /sub/c", "").await.unwrap();
    assert_eq!(refused.said(), (503, "Too many open requests (ESUB_MAX_STREAMS)"));
    assert_eq!(server.post("/rep/a", "").await.status, 200);
    let ping = async || connection.spawn("GET /ping", "").await.unwrap().status == 200;
    eventually("there is room again", ping).await;
}
