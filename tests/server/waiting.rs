//! A sub that has waited long enough to be parked behaves exactly as a fresh one.

use rustix::process::Signal;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::support::{Certificate, Raw, Server, eventually, noise};

const AGES: [&str; 2] = ["0", "300ms"];

/// Sends `request`, and returns once it holds the key `k` and has waited for `age`.
async fn hold<S: AsyncRead + AsyncWrite + Unpin>(
    waiter: &mut Raw<S>,
    control: &mut Raw<S>,
    request: &str,
    age: &str,
) {
    waiter.write(request).await;
    until_keys(control, 200).await;
    control.write(format!("GET /sub/clock?wait={age} HTTP/1.1\r\n\r\n")).await;
    assert_eq!(control.answer().await.status, 204);
}

async fn until_keys<S: AsyncRead + AsyncWrite + Unpin>(control: &mut Raw<S>, status: u16) {
    eventually("the keys change", async || {
        control.write("GET /keys HTTP/1.1\r\n\r\n").await;
        control.answer().await.status == status
    })
    .await;
}

async fn waiter(server: &Server, request: &str, age: &str) -> Raw {
    let mut waiter = server.raw().await;
    hold(&mut waiter, &mut server.raw().await, request, age).await;
    waiter
}

#[tokio::test]
async fn the_response_and_the_connections_fate_follow_the_request() {
    let server = Server::start().await;
    for (ending, status_line, stays_open) in [
        ("HTTP/1.1\r\n\r\n", "HTTP/1.1 200 OK", true),
        ("HTTP/1.1\r\nConnection: close\r\n\r\n", "HTTP/1.1 200 OK", false),
        ("HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n", "HTTP/1.1 200 OK", true),
        ("HTTP/1.1\r\nContent-Length: 4\r\n\r\nbody", "HTTP/1.1 200 OK", true),
        ("HTTP/1.0\r\n\r\n", "HTTP/1.0 200 OK", false),
        ("HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n", "HTTP/1.0 200 OK", true),
    ] {
        let mut heads = Vec::new();
        for age in AGES {
            let mut waiter = waiter(&server, &format!("GET /sub/k {ending}"), age).await;
            assert_eq!(server.post("/rep/k", "hi").await.status, 200);
            let mut answer = waiter.answer().await;
            assert_eq!((&*waiter.status_line, answer.text()), (status_line, "hi"));
            answer.headers.remove("date");
            heads.push(answer.headers);
            if stays_open {
                waiter.write("GET /ping HTTP/1.1\r\n\r\n").await;
                assert_eq!(waiter.answer().await.said(), (200, "OK"));
            } else {
                assert_eq!(waiter.rest().await, b"");
            }
        }
        assert_eq!(heads[0], heads[1], "{ending}");
    }
}

#[tokio::test]
async fn a_hang_up_is_noticed_whatever_follows_the_request() {
    let server = Server::start().await;
    for ending in [
        "\r\n",
        "\r\n\r\n",
        "\r\nGET /ping HTTP/1.1\r\n\r\n",
        "Content-Length: 4\r\n\r\nbody",
        "Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n\r\n",
        "Upgrade: websocket\r\n\r\n\r\n",
    ] {
        for age in AGES {
            drop(waiter(&server, &format!("GET /sub/k HTTP/1.1\r\n{ending}"), age).await);
            server.until_free("/sub/k").await;
        }
    }
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order() {
    let server = Server::start().await;
    for age in AGES {
        let mut waiter = waiter(&server, "GET /sub/k HTTP/1.1\r\n\r\nGET /pi", age).await;
        waiter.write("ng HTTP/1.1\r\n\r\nGET /sub/k?wait=0.2 HTTP/1.1\r\n\r\n").await;
        let body = noise(200_000);
        waiter
            .write(format!("POST /rep/k HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len()))
            .await;
        let (_, rep) = tokio::join!(waiter.write(&body), server.post("/rep/k", &body));
        assert_eq!(rep.status, 200);
        assert!(waiter.answer().await.body == body);
        for expected in [(200, "OK"), (204, ""), (404, "Unknown key")] {
            assert_eq!(waiter.answer().await.said(), expected);
        }
    }
}

#[tokio::test]
async fn takeover_and_shutdown_reach_it() {
    for age in AGES {
        let mut server = Server::start().await;
        let mut old = waiter(&server, "GET /sub/k HTTP/1.1\r\n\r\n", age).await;
        let mut new = waiter(&server, "GET /sub/k HTTP/1.1\r\n\r\n", age).await;
        assert_eq!(old.answer().await.status, 409);
        server.signal(Signal::TERM);
        let answer = new.answer().await;
        assert_eq!((answer.status, answer.header("retry-after")), (503, Some("1")));
        drop((old, new));
        assert!(server.exit().await.success());
    }
}

#[tokio::test]
async fn it_outlasts_every_timeout() {
    let timeouts = ["ESUB_HEADER_TIMEOUT", "ESUB_BODY_TIMEOUT", "ESUB_WRITE_TIMEOUT"];
    let server = Server::with(&timeouts.map(|name| (name, "1"))).await;
    let over_http2 = server.http2().await.spawn("GET /sub/h2", "");
    let mut waiter = waiter(&server, "GET /sub/k HTTP/1.1\r\n\r\n", "2").await;
    for key in ["k", "h2"] {
        assert_eq!(server.post(&format!("/rep/{key}"), "hi").await.status, 200);
    }
    assert_eq!(over_http2.await.unwrap().text(), "hi");
    assert_eq!(waiter.answer().await.text(), "hi");
    waiter.write("GET /ping HTTP/1.1\r\n\r\n").await;
    assert_eq!(waiter.answer().await.status, 200);
}

#[tokio::test]
async fn over_tls_it_is_answered_reused_and_noticed_leaving() {
    let certificate = Certificate::new();
    let server = Server::with(&certificate.settings()).await;
    let connect = async || Raw::new(certificate.connect(&server, "http/1.1").await);
    let (mut control, body) = (connect().await, noise(5_000_000));
    for age in AGES {
        let mut waiter = connect().await;
        hold(&mut waiter, &mut control, "GET /sub/k HTTP/1.1\r\n\r\n", age).await;
        control
            .write(format!("POST /rep/k HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len()))
            .await;
        control.write(&body).await;
        assert_eq!(control.answer().await.status, 200);
        assert!(waiter.answer().await.body == body);
        hold(&mut waiter, &mut control, "GET /sub/k HTTP/1.1\r\n\r\n", age).await;
        drop(waiter);
        until_keys(&mut control, 204).await;
    }
}
