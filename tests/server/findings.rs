//! Faults that the soak, a review or other servers' histories brought up.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::Signal;
use serde_json::json;
use tokio::time::sleep;

use crate::support::redis::Redis;
use crate::support::{Server, eventually, noise, request, soon};

#[tokio::test]
async fn a_slow_http2_reader_is_not_taken_for_an_idle_connection() {
    let server = Server::with(&[("ESUB_HEADER_TIMEOUT", "0.5")]).await;
    let body = noise(2 << 20);
    let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
    builder.initial_stream_window_size(16 << 10);
    assert_eq!(server.post("/rep/k?store=1", &body).await.status, 202);
    let (mut sender, connection) =
        builder.handshake(TokioIo::new(server.connect().await)).await.unwrap();
    tokio::spawn(connection);

    let response = sender.send_request(request(server.address, "GET /rsub/k", &[], ""));
    let (mut frames, mut read) = (soon(response).await.unwrap().into_body(), Vec::new());
    // Four seconds in all: past the timeout, and the time that an idle client has to leave.
    while let Some(frame) = soon(frames.frame()).await {
        let piece = frame.unwrap().into_data().unwrap();
        sleep(Duration::from_secs(4).mul_f64(piece.len() as f64 / body.len() as f64)).await;
        read.extend(piece);
    }
    assert!(read == body);
}

#[tokio::test]
async fn sockets_that_are_waiting_for_others_still_answer_pings() {
    let server = Server::with(&[("ESUB_RECEIPT_TIMEOUT", "1h")]).await;
    let mut psub = server.socket("/psub/k?confirm=1").await;
    let mut prep = server.socket("/prep?confirm=1").await;
    prep.send_json(json!({ "key": "k", "data": "unconfirmed" })).await;
    assert_eq!(psub.text().await, "unconfirmed");
    let mut worker = server.socket("/queues/q/consume").await;
    server.post("/queues/q/jobs", "unsettled").await;
    assert_eq!(worker.json().await["body"], "unsettled");
    for socket in [&mut psub, &mut prep, &mut worker] {
        socket.sync().await;
    }
}

/// The Redis client's own default gives up after half a second.
#[tokio::test]
async fn a_pause_of_redis_within_the_timeout_fails_nothing() {
    let redis = Redis::start().await;
    let url = redis.url();
    let cluster = [("ESUB_CLUSTER", &*url), ("ESUB_CLUSTER_TOKEN", "secret")];
    let server = Server::with(&[&cluster[..], &[("ESUB_REDIS_TIMEOUT", "1m")]].concat()).await;
    eventually("it is ready", async || server.get("/ready").await.status == 200).await;
    redis.signal(Signal::STOP);
    let push = server.spawn("POST /queues/q/jobs", "work");
    sleep(Duration::from_secs(1)).await;
    assert!(!push.is_finished());
    redis.signal(Signal::CONT);
    assert_eq!(push.await.unwrap().status, 201);
}
