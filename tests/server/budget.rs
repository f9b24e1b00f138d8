//! No kind of client can overdraw `ESUB_MAX_BUFFERED`, and what has to wait for room is not lost.

use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpSocket};

use crate::support::redis::Redis;
use crate::support::{Client, Raw, Server, eventually, noise, soon};

/// More than the kernel buffers for a client that does not read.
const BODY: usize = 8 << 20;
const BUDGET: usize = 2 * BODY + (1 << 20);
const LIMITS: [(&str, &str); 4] = [
    ("ESUB_MAX_BODY", "8MiB"),
    ("ESUB_MAX_BUFFERED", "17MiB"),
    ("ESUB_PSUB_WINDOW_BYTES", "1GiB"),
    ("ESUB_SLOW_TIMEOUT", "1h"),
];

async fn start(settings: &[(&str, &str)]) -> Server {
    Server::with(&[&LIMITS, settings].concat()).await
}

async fn slow_client(server: &Client) -> Raw {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 * 1024).unwrap();
    Raw::new(socket.connect(server.address).await.unwrap())
}

/// Sends `line` from clients that read only the status. Returns those that got 200.
async fn slow_readers(server: &Client, line: &str, count: usize) -> Vec<Raw> {
    let mut served = Vec::new();
    for _ in 0..count {
        let mut reader = slow_client(server).await;
        reader.write(format!("{line} HTTP/1.1\r\n\r\n")).await;
        match &*reader.line().await {
            "HTTP/1.1 200 OK" => served.push(reader),
            status => assert_eq!(status, "HTTP/1.1 503 Service Unavailable"),
        }
    }
    served
}

/// Waits until two bodies are held, and checks for a while that no third one is.
async fn assert_full(server: &Client) {
    let buffered = async || server.metric("esub_buffered_bytes").await as usize;
    eventually("the budget is full", async || buffered().await >= 2 * BODY).await;
    for _ in 0..20 {
        let buffered = buffered().await;
        assert!(buffered <= BUDGET, "{buffered} bytes are buffered");
    }
}

async fn push_large(server: &Client, queue: &str, count: usize) {
    for _ in 0..count {
        assert_eq!(server.post(&format!("/queues/{queue}/jobs"), noise(BODY)).await.status, 201);
    }
}

#[tokio::test]
async fn slow_readers_of_a_stored_reply_share_the_budget() {
    let server = start(&[]).await;
    server.post("/rep/k?store=1", noise(BODY)).await;
    let readers = slow_readers(&server, "GET /rsub/k", 40).await;
    assert_eq!(readers.len(), 2);
    assert_full(&server).await;
    let refused = server.get("/rsub/k").await;
    assert_eq!(refused.said(), (503, "Too much data in flight (ESUB_MAX_BUFFERED)"));
    assert_eq!(server.head("/rsub/k").await.status, 200);
    drop(readers);
    server.until_metric("esub_buffered_bytes", 0).await;
    assert!(server.get("/rsub/k").await.body == noise(BODY));
}

#[tokio::test]
async fn slow_readers_of_a_calls_reply_share_the_budget() {
    let server = start(&[]).await;
    let pending = server.post("/call/q?id=1&wait=0", "").await;
    let job = server.post("/queues/q/take", "").await;
    let ack = format!("/queues/q/leases/{}/ack", job.header("esub-lease").unwrap());
    assert_eq!(server.post(&ack, noise(BODY)).await.status, 204);
    let caller = slow_readers(&server, "POST /call/q?id=1", 1).await;
    let collect = format!("GET {}", pending.header("location").unwrap());
    let collectors = slow_readers(&server, &collect, 4).await;
    assert_eq!((caller.len(), collectors.len()), (1, 1));
    assert!(slow_readers(&server, "POST /call/q?id=1", 2).await.is_empty());
}

#[tokio::test]
async fn a_replay_waits_for_room_and_keeps_its_order() {
    let server = start(&[]).await;
    for number in 0..5 {
        server.post("/rep/k?store=1", noise(BODY - 4 + number)).await;
    }
    let mut psub = server.socket("/psub/k?replay=1").await;
    server.until_metric("esub_buffered_bytes", 2 * BODY - 7).await;
    for number in 0..5 {
        assert!(psub.message().await.into_data() == noise(BODY - 4 + number));
        assert!(server.metric("esub_buffered_bytes").await as usize <= BUDGET);
    }
}

#[tokio::test]
async fn a_stored_body_larger_than_the_budget_is_sent_alone() {
    let mut server = start(&[]).await;
    server.post("/rep/k?store=1", noise(BODY)).await;
    server.kill().await;
    let smaller = [("ESUB_MAX_BODY", "1MiB"), ("ESUB_MAX_BUFFERED", "1MiB")];
    let server = Server::in_folder(server.folder.clone(), &[], &smaller).await;
    let readers = slow_readers(&server, "GET /rsub/k", 3).await;
    assert_eq!(readers.len(), 1);
    let mut psub = server.socket("/psub/k?replay=1").await;
    drop(readers);
    assert!(psub.message().await.into_data() == noise(BODY));
}

#[tokio::test]
async fn what_a_peer_forwards_is_refused_when_the_holder_is_full() {
    const PIECE: usize = 200_000;
    let redis = Redis::start().await;
    let limits = [("ESUB_MAX_BODY", "1MiB"), ("ESUB_MAX_BUFFERED", "1MiB"), LIMITS[2], LIMITS[3]];
    let [holder, other] = crate::cluster::nodes(&redis.url(), &limits).await;
    let mut psub = holder.socket("/psub/k").await;
    let mut statuses = Vec::new();
    for _ in 0..8 {
        statuses.push(other.post("/rep/k", noise(PIECE)).await.status);
    }
    assert_eq!(statuses, [200, 200, 200, 200, 200, 503, 503, 503]);
    for _ in 0..5 {
        assert!(psub.message().await.into_data() == noise(PIECE));
    }
}

#[tokio::test]
async fn webhooks_wait_for_room_and_spend_no_attempt() {
    let server = start(&[("ESUB_PUSH_ALLOW", "127.0.0.1")]).await;
    push_large(&server, "q", 5).await;
    let receiver = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", receiver.local_addr().unwrap());
    server.consume("q", json!({"url": url, "concurrency": 5, "timeout": 600})).await;
    assert_full(&server).await;
    for _ in 0..5 {
        let mut request = Raw::new(soon(receiver.accept()).await.unwrap().0);
        let mut head = Vec::new();
        while head.last().is_none_or(|line: &String| !line.is_empty()) {
            head.push(request.line().await);
        }
        assert!(head.contains(&"Esub-Attempts: 1".to_owned()), "{head:?}");
        soon(request.stream.read_exact(&mut vec![0; BODY])).await.unwrap();
        request.write("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n").await;
    }
    server.until_queue("q", "/totals/acked", 5).await;
}

#[tokio::test]
async fn a_dialects_workers_wait_for_room() {
    let server = start(&[
        ("ESUB_DIALECTS", "hfast=127.0.0.1:0"),
        ("ESUB_HFAST_SECRETS", "test.com=key"),
        ("ESUB_HFAST_WORKER_ADDRESS", "127.0.0.1:0"),
    ])
    .await;
    push_large(&server, "q", 5).await;
    let mut workers = Vec::new();
    for _ in 0..5 {
        let mut worker = slow_client(&server.dialect("hfast-workers")).await;
        worker.write("CHAN q\n").await;
        assert_eq!([worker.line().await, worker.line().await], ["HELLO hfast.v1", "READY"]);
        workers.push(worker);
    }
    assert_full(&server).await;
    let served = workers.iter_mut().map(async |worker| {
        assert!(worker.line().await.starts_with("JOB "));
        soon(worker.stream.read_exact(&mut vec![0; BODY])).await.unwrap();
    });
    futures_util::future::join_all(served).await;
}

#[tokio::test]
async fn a_durable_call_waits_without_its_body() {
    let server =
        Server::with(&[("ESUB_MAX_BODY", "256KiB"), ("ESUB_MAX_BUFFERED", "256KiB")]).await;
    let mut calls = Vec::new();
    for count in 1..=30 {
        calls.push(server.spawn("POST /call/q?wait=1h", noise(15_000)));
        let is_stored = async || server.get("/queues/q").await.json()["ready"] == count;
        eventually("the call is stored", is_stored).await;
    }
    assert_eq!(server.post("/queues/q/jobs", noise(100_000)).await.status, 201);
}

#[tokio::test]
async fn the_reply_to_a_live_call_is_charged_until_it_is_read_however_it_came() {
    let server = Server::start().await;
    let mut worker = server.worker("prefetch=3").await;
    let (mut callers, reply) = (Vec::new(), "x".repeat(BODY));
    for way in ["ack", "batch", "reply_to"] {
        let mut caller = slow_client(&server).await;
        caller.write("POST /call/q?live=1 HTTP/1.1\r\n\r\n").await;
        let job = worker.expect("job").await;
        let (lease, url) = (job["lease"].as_str().unwrap(), job["reply_to"].as_str().unwrap());
        let (path, body) = match way {
            "ack" => (format!("/queues/q/leases/{lease}/ack"), reply.clone()),
            "batch" => {
                let batch = format!(r#"{{"jobs":[{{"lease":"{lease}","body":"{reply}"}}]}}"#);
                ("/queues/q/batch/ack".to_owned(), batch)
            }
            _ => (url[url.find("/rep/").unwrap()..].to_owned(), reply.clone()),
        };
        server.post(&path, body).await;
        assert_eq!(caller.line().await, "HTTP/1.1 200 OK", "{way}");
        callers.push(caller);
        server.until_metric("esub_buffered_bytes", callers.len() * BODY).await;
    }
}
