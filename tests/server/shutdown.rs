//! Shutdown tells every client.

use rustix::process::Signal;

use crate::support::{Server, noise};

#[tokio::test]
async fn polls_get_503_and_websockets_1001() {
    for signal in [Signal::TERM, Signal::INT] {
        let settings = [("ESUB_RECEIPT_TIMEOUT", "1h"), ("ESUB_SHUTDOWN_TIMEOUT", "1h")];
        let mut server = Server::with(&settings).await;
        let subs = [server.sub("one").await, server.http2().await.spawn("GET /sub/two", "")];
        server.until_held("/sub/two").await;
        let (mut psub, mut prep) =
            (server.socket("/psub/k?confirm=1").await, server.socket("/prep").await);
        let rep = server.spawn("POST /rep/k", "unconfirmed");
        assert_eq!(psub.text().await, "unconfirmed");
        let _silent = server.raw().await;

        server.signal(signal);
        assert_eq!(psub.closed().await, (1001, "Shutting down".to_owned()));
        assert_eq!(prep.closed().await, (1001, "Shutting down".to_owned()));
        for waiting in subs.into_iter().chain([rep]) {
            let answer = waiting.await.unwrap();
            assert_eq!(answer.said(), (503, "Shutting down"));
            assert_eq!(answer.header("retry-after"), Some("1"));
        }
        drop((psub, prep));
        assert!(server.exit().await.success());
    }
}

#[tokio::test]
async fn accepted_replies_are_written_before_the_close_frame() {
    let mut server = Server::with(&[("ESUB_PSUB_WINDOW_BYTES", "64MiB")]).await;
    let (mut psub, body) = (server.socket("/psub/k").await, noise(1 << 20));
    for _ in 0..16 {
        assert_eq!(server.post("/rep/k", &body).await.status, 200);
    }
    server.signal(Signal::TERM);
    for _ in 0..16 {
        assert!(psub.message().await.into_data() == body);
    }
    assert_eq!(psub.closed().await.0, 1001);
    drop(psub);
    assert!(server.exit().await.success());
}

#[tokio::test]
async fn a_stuck_client_cannot_hold_the_exit_past_the_deadline() {
    let mut server = Server::with(&[("ESUB_SHUTDOWN_TIMEOUT", "0.2")]).await;
    let mut stuck = server.raw().await;
    stuck.write("POST /rep/k HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\n").await;
    assert_eq!(stuck.answer().await.status, 100);
    server.signal(Signal::TERM);
    assert!(server.exit().await.success());
}
