//! Shutdown tells every client, keeps its deadline, and loses nothing that they leave behind.

use rustix::process::Signal;
use serde_json::json;

use crate::cluster::nodes;
use crate::push::receiver::Receiver;
use crate::support::redis::Redis;
use crate::support::{Client, Server, Socket, noise};

/// Together more than the kernel buffers for a psub that does not read.
const REPLIES: usize = 120;
const REPLY: usize = 120_000;
/// Only the deadline ends a psub that has stopped reading.
const PATIENT: [(&str, &str); 5] = [
    ("ESUB_REPLAY", "missed"),
    ("ESUB_PSUB_WINDOW_BYTES", "64MiB"),
    ("ESUB_SLOW_TIMEOUT", "1h"),
    ("ESUB_PING_FREQUENCY", "1h"),
    ("ESUB_SHUTDOWN_TIMEOUT", "0.5"),
];

async fn stop(server: &mut Server) {
    server.signal(Signal::TERM);
    assert!(server.exit().await.success());
}

async fn stop_and_restart(mut server: Server) -> Server {
    stop(&mut server).await;
    Server::in_folder(server.folder.clone(), &[], &[]).await
}

async fn send_replies(server: &Client, status: u16) {
    for number in 0..REPLIES {
        assert_eq!(server.post("/rep/k", noise(REPLY + number)).await.status, status);
    }
}

async fn assert_replayed(server: &Client) {
    let mut psub = server.socket("/psub/k?replay=1").await;
    for number in 0..REPLIES {
        assert!(psub.message().await.into_data() == noise(REPLY + number), "reply {number}");
    }
}

async fn stuck_psub(server: &Client, path: &str) -> Socket {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let stream = socket.connect(server.address).await.unwrap();
    Socket::open(stream, &format!("ws://{}{path}", server.address), &[]).await.unwrap()
}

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

#[tokio::test]
async fn the_window_of_a_psub_that_is_cut_off_is_stored() {
    let server = Server::with(&PATIENT).await;
    let _psub = stuck_psub(&server, "/psub/k").await;
    send_replies(&server, 200).await;
    assert_replayed(&*stop_and_restart(server).await).await;
}

#[tokio::test]
async fn a_replay_that_is_cut_off_holds_up_nothing_and_stays_missed() {
    let server = Server::with(&PATIENT).await;
    send_replies(&server, 404).await;
    let _psub = stuck_psub(&server, "/psub/k?replay=1").await;
    server.until_metric("esub_buffered_bytes", (REPLY..REPLY + REPLIES).sum()).await;
    assert_replayed(&*stop_and_restart(server).await).await;
}

#[tokio::test]
async fn a_window_is_stored_when_the_pools_other_node_does_not_answer() {
    let redis = Redis::start().await;
    let [mut leaving, frozen, staying] = nodes(&redis.url(), &PATIENT).await;
    let _psub = stuck_psub(&leaving, "/psub/k?shared=1").await;
    send_replies(&leaving, 200).await;
    let other = frozen.socket("/psub/k?shared=1").await;
    frozen.signal(Signal::STOP);
    stop(&mut leaving).await;
    drop((other, frozen));
    let mut lengths = Vec::new();
    let mut after = "0".to_owned();
    for _ in 0..REPLIES {
        let stored = staying.get(&format!("/rsub/k?after={after}")).await;
        after = stored.header("esub-seq").expect("a reply is missing").to_owned();
        lengths.push(stored.body.len());
    }
    lengths.sort_unstable();
    assert_eq!(lengths, Vec::from_iter(REPLY..REPLY + REPLIES));
}

#[tokio::test]
async fn a_frozen_redis_cannot_hold_the_exit() {
    let redis = Redis::start().await;
    let [mut node] = nodes(&redis.url(), &PATIENT).await;
    let _psub = stuck_psub(&node, "/psub/k").await;
    send_replies(&node, 200).await;
    redis.signal(Signal::STOP);
    stop(&mut node).await;
}

#[tokio::test]
async fn it_spends_no_attempt_of_any_holder() {
    let server = Server::with(&[
        ("ESUB_SHUTDOWN_TIMEOUT", "0.5"),
        ("ESUB_PUSH_ALLOW", "127.0.0.1"),
        ("ESUB_DIALECTS", "hfast=127.0.0.1:0"),
        ("ESUB_HFAST_SECRETS", "test.com=key"),
        ("ESUB_HFAST_WORKER_ADDRESS", "127.0.0.1:0"),
    ])
    .await;
    let queues = ["socket", "webhook", "dialect"];
    for queue in queues {
        server.put_json(&format!("/queues/{queue}"), json!({"max_attempts": 1})).await;
        server.post(&format!("/queues/{queue}/jobs"), "job\n").await;
    }
    let mut socket = server.socket("/queues/socket/consume").await;
    assert_eq!(socket.json().await["attempts"], 1);
    let mut receiver = Receiver::start().await;
    server.consume("webhook", json!({"url": receiver.url(), "timeout": "1h"})).await;
    let _unanswered = receiver.next().await;
    let mut dialect = server.dialect("hfast-workers").raw().await;
    dialect.write("CHAN dialect\n").await;
    while dialect.line().await != "job" {}

    let server = stop_and_restart(server).await;
    for queue in queues {
        let job = server.post(&format!("/queues/{queue}/take"), "").await;
        assert_eq!((job.status, job.header("esub-attempts")), (200, Some("1")), "{queue}");
    }
}

#[tokio::test]
async fn a_call_that_crosses_the_signal_gets_a_location_only_if_it_was_stored() {
    let mut server = Server::with(&[("ESUB_SHUTDOWN_TIMEOUT", "1h")]).await;
    server.send("PUT /queues/q", &[], r#"{"max_jobs":1}"#).await;
    let mut callers = [server.raw().await, server.raw().await];
    for caller in &mut callers {
        let head = "POST /call/q HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n";
        caller.write(head).await;
        assert_eq!(caller.answer().await.status, 100);
    }
    let sub = server.sub("k").await;
    server.signal(Signal::TERM);
    assert_eq!(sub.await.unwrap().status, 503);
    for (mut caller, expected) in callers.into_iter().zip([(503, true), (429, false)]) {
        caller.write("x").await;
        let answer = caller.answer().await;
        assert_eq!((answer.status, answer.header("location").is_some()), expected);
        assert_eq!(answer.header("esub-id").is_some(), expected.1);
    }
    assert!(server.exit().await.success());
}
