//! Requests as real clients send them, and as broken ones do.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{Certificate, Http2, Server, eventually, noise, soon};

#[tokio::test]
async fn chunked_uploads_and_expect_continue() {
    let server = Server::start().await;
    let mut raw = server.raw().await;
    let sub = server.sub("k").await;
    raw.write("POST /rep/k HTTP/1.1\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n")
        .await;
    assert_eq!(raw.answer().await.status, 100);
    raw.write("2\r\nhe\r\n").await;
    raw.write("3;ext=1\r\nllo\r\n0\r\nTrailer: 1\r\n\r\n").await;
    assert_eq!(raw.answer().await.said(), (200, "OK"));
    assert_eq!(sub.await.unwrap().text(), "hello");

    let sub = server.sub("k").await;
    raw.write("POST /rep/k HTTP/1.1\r\n\r\n").await;
    assert_eq!(raw.answer().await.said(), (200, "OK"));
    assert_eq!(sub.await.unwrap().said(), (200, ""));
}

#[tokio::test]
async fn an_upload_that_breaks_off_leaves_the_sub_waiting() {
    let server = Server::start().await;
    let sub = server.sub("k").await;
    let framings =
        ["Content-Length: 10\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"];
    for framing in framings {
        let mut raw = server.raw().await;
        raw.write(format!("POST /rep/k HTTP/1.1\r\n{framing}")).await;
        raw.stream.shutdown().await.unwrap();
        let answer = raw.answer().await;
        assert!(answer.status == 400 && answer.text().contains("Incomplete"), "{answer:?}");
    }
    assert_eq!(server.post("/rep/k", "whole").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "whole");
}

#[tokio::test]
async fn a_client_that_closes_its_side_after_the_request_is_answered() {
    let server = Server::start().await;
    for _ in 0..20 {
        let (sub, mut raw) = (server.sub("k").await, server.raw().await);
        raw.write("POST /rep/k HTTP/1.0\r\nContent-Length: 2\r\n\r\nhi").await;
        raw.stream.shutdown().await.unwrap();
        assert_eq!(raw.answer().await.said(), (200, "OK"));
        assert_eq!(sub.await.unwrap().text(), "hi");
    }
}

#[tokio::test]
async fn malformed_requests_are_told_why() {
    let server = Server::with(&[("ESUB_MAX_HEADERS", "16KiB")]).await;
    let long_header = format!("GET /ping HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(17_000));
    let long_path = format!("GET /sub/{} HTTP/1.1\r\n\r\n", "x".repeat(100_000));
    let many_headers = format!("GET /ping HTTP/1.1\r\n{}\r\n", "X: 1\r\n".repeat(101));
    for (request, status, cause) in [
        ("\x16\x03\x01 hello\r\n\r\n", 400, "method"),
        ("GET /ping HTTP/4.2\r\n\r\n", 400, "version"),
        ("GET /sub/a b HTTP/1.1\r\n\r\n", 400, "Malformed"),
        ("GET /ping HTTP/1.1\r\nno colon\r\n\r\n", 400, "header"),
        ("POST /rep/k HTTP/1.1\r\nContent-Length: -1\r\n\r\n", 400, "content-length"),
        ("POST /rep/k HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n", 400, "chunk size"),
        (&long_header, 431, "ESUB_MAX_HEADERS"),
        (&long_path, 431, "ESUB_MAX_HEADERS"),
        (&many_headers, 431, "100 headers"),
    ] {
        let mut raw = server.raw().await;
        raw.write("GET /ping HTTP/1.1\r\n\r\n").await;
        assert_eq!(raw.answer().await.status, 200);
        raw.write(request).await;
        let answer = raw.answer().await;
        assert!(answer.status == status && answer.text().contains(cause), "{answer:?}");
        assert_eq!(raw.rest().await, b"");
    }
}

#[tokio::test]
async fn the_largest_reply_reaches_a_slow_reader_after_its_sender_has_left() {
    let server = Server::start().await;
    let mut reader = server.raw().await;
    reader.write("GET /sub/k HTTP/1.1\r\nConnection: close\r\n\r\n").await;
    server.until_held("/sub/k").await;
    let body = noise(64 << 20);
    let mut sender = server.raw().await;
    sender.write(format!("POST /rep/k HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len())).await;
    sender.write(&body).await;
    assert_eq!(sender.answer().await.status, 200);
    drop(sender);
    assert!(reader.answer().await.body == body);
}

#[tokio::test]
async fn http2_works_in_clear_and_over_tls() {
    let certificate = Certificate::new();
    let (plain, secure) = (Server::start().await, Server::with(&certificate.settings()).await);
    let tls = certificate.connect(&secure, "h2").await;
    assert_eq!(tls.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
    let connections =
        [("http", plain.http2().await), ("https", Http2::over(tls, secure.address).await)];
    for (scheme, connection) in connections {
        let head = async || connection.spawn("HEAD /sub/k", "").await.unwrap();
        let cancelled = connection.spawn("GET /sub/k", "");
        eventually("it waits", async || head().await.status == 200).await;
        assert!(head().await.header("location").unwrap().starts_with(&format!("{scheme}://")));
        cancelled.abort();
        eventually("it is gone", async || head().await.status == 404).await;

        let (sub, body) = (connection.spawn("GET /sub/k", ""), noise(3_000_000));
        eventually("it waits", async || head().await.status == 200).await;
        assert_eq!(connection.spawn("POST /rep/k", &body).await.unwrap().status, 200);
        assert!(sub.await.unwrap().body == body);
        let psub = connection.spawn("GET /psub/k", "").await.unwrap();
        assert!(psub.status == 426 && psub.text().contains("HTTP/1.1"));
    }
}

#[tokio::test]
async fn close_connections_spares_only_upgrades() {
    let server = Server::with(&[("ESUB_CLOSE_CONNECTIONS", "false")]).await;
    let mut psub = server.socket("/psub/k").await;
    for path in ["/ping", "/nowhere", "/sub/k?wait=0.2"] {
        let mut raw = server.raw().await;
        raw.write(format!("GET {path} HTTP/1.1\r\n\r\n")).await;
        assert_eq!(raw.answer().await.header("connection"), Some("close"), "{path}");
        assert_eq!(soon(raw.stream.read(&mut [0])).await.unwrap(), 0);
    }
    assert_eq!(server.post("/rep/k", "hi").await.status, 200);
    assert_eq!(psub.text().await, "hi");
}
