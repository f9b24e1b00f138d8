use futures_util::future::join_all;
use rustix::process::Signal;

use super::{Source, TEXT};
use crate::support::redis::Redis;
use crate::support::{Client, Server, soon};

const FOLLOW: &str = "GET /v1/stream/s?offset=-1&live=sse";

async fn close(server: &Client) {
    assert_eq!(
        server.send("POST /v1/stream/s", &[("stream-closed", "true")], "").await.status,
        204
    );
}

#[tokio::test]
async fn a_browser_resumes_exactly_and_stops_at_the_end() {
    let server = Server::start().await;
    server.create_stream("s", &[TEXT]).await;
    server.append_text("s", "one").await;
    let mut source = Source::open(&server, FOLLOW, None).await;
    assert_eq!(source.head.header("x-accel-buffering"), Some("no"));
    assert_eq!(source.data().await, "one");

    let server = server.crash_and_restart().await;
    server.append_text("s", " two\n  three").await;
    close(&server).await;
    let mut source = Source::open(&server, FOLLOW, Some(&source.last_id)).await;
    assert_eq!(source.data().await, " two\n  three");
    // It has all the data, but has not been told that there will be no more.
    let mut source = Source::open(&server, FOLLOW, Some(&source.last_id)).await;
    assert_eq!((source.all().await, source.raw.rest().await), (vec![], vec![]));
    assert_eq!(Source::open(&server, FOLLOW, Some(&source.last_id)).await.head.status, 204);
}

#[tokio::test]
async fn characters_and_line_ends_survive_being_split() {
    let server = Server::start().await;
    server.create_stream("s", &[TEXT]).await;
    let mut live = Source::open(&server, FOLLOW, None).await;
    live.event().await;
    let mut text = String::new();
    for byte in "a😀\r\né".bytes() {
        server.append_text("s", [byte]).await;
        while let (kind, data) = live.event().await
            && kind == "data"
        {
            text += &data;
        }
    }
    assert_eq!(text, "a😀\né");
    let long = "€".repeat(200_000);
    server.append_text("s", &long).await;
    close(&server).await;
    assert!(live.all().await.concat() == long);
    assert!(Source::open(&server, FOLLOW, None).await.all().await.concat() == text + &long);
}

#[tokio::test]
async fn old_offsets_are_gone_and_streams_are_capped() {
    let server = Server::with(&[("ESUB_MAX_STORED_STREAMS", "1")]).await;
    server.create_stream("a/b", &[TEXT, ("esub-keep", "4")]).await;
    let mut offsets = Vec::new();
    for text in ["ab", "cd", "ef", "gh"] {
        offsets.push(server.append_text("a/b", text).await);
    }
    let from = async |offset: &str| server.get(&format!("/v1/stream/a/b?offset={offset}")).await;
    assert_eq!(from(&offsets[0]).await.status, 410);
    assert_eq!(from(&offsets[1]).await.said(), (200, "efgh"));
    let whole = from("-1").await;
    assert_eq!(whole.said(), (200, "efgh"));
    assert_eq!(whole.header("content-security-policy"), Some("sandbox"));
    assert_eq!(whole.header("cache-control"), Some("private, no-cache"));
    assert_eq!(server.send("PUT /v1/stream/c", &[], "").await.json()["code"], "too_many_streams");
    assert_eq!(server.metric("esub_streams").await, 1.0);

    let waiting = server.spawn("GET /v1/stream/a/b?offset=now&live=long-poll&wait=1h", "");
    server.until_metric("esub_stream_readers", 1).await;
    server.send("DELETE /v1/stream/a/b", &[], "").await;
    assert_eq!(soon(waiting).await.unwrap().status, 404);
    server.create_stream("a/b", &[TEXT]).await;
    server.append_text("a/b", "a later stream").await;
    assert_eq!(from(&offsets[1]).await.status, 410);
    let fork = server.send("PUT /v1/stream/f", &[("stream-forked-from", "/v1/stream/a/b")], "");
    assert_eq!(fork.await.status, 501);
    assert_eq!(server.get("/v1/stream/__ds/subscriptions/x").await.status, 501);
}

#[tokio::test]
async fn readers_that_do_not_read_leave_the_writer_its_room_and_lose_nothing() {
    let server = Server::with(&[("ESUB_MAX_BUFFERED", "4MiB"), ("ESUB_MAX_BODY", "1MiB")]).await;
    server.create_stream("s", &[TEXT]).await;
    let mut idle = join_all((0..20).map(|_| Source::open(&server, FOLLOW, None))).await;
    let pieces: Vec<_> = (0..100).map(|n| format!("{n:04}").repeat(32 * 1024)).collect();
    for piece in &pieces {
        server.append_text("s", piece).await;
    }
    close(&server).await;
    assert!(server.metric("esub_buffered_bytes").await <= f64::from(1 << 20));
    idle.truncate(1);
    assert!(idle[0].all().await.concat() == pieces.concat());
    server.until_metric("esub_buffered_bytes", 0).await;
}

#[tokio::test]
async fn readers_on_every_node_see_each_append_once_and_in_order() {
    let redis = Redis::start().await;
    let url = redis.url();
    let settings = [("ESUB_CLUSTER", &*url), ("ESUB_CLUSTER_TOKEN", "between-nodes")];
    let nodes = [Server::with(&settings).await, Server::with(&settings).await];
    nodes[0].create_stream("s", &[TEXT]).await;
    let (mut readers, mut text) = (Vec::new(), String::new());
    for n in 0..200 {
        if n % 25 == 0 {
            let mut source = Source::open(&nodes[n % 2], FOLLOW, None).await;
            readers.push(tokio::spawn(async move { source.all().await.concat() }));
        }
        nodes[n % 2].append_text("s", format!("{n},")).await;
        text += &format!("{n},");
    }
    close(&nodes[0]).await;
    for reader in readers {
        assert_eq!(soon(reader).await.unwrap(), text);
    }
}

#[tokio::test]
async fn a_store_fault_or_a_shutdown_ends_events_without_an_error_status() {
    let mut redis = Redis::start().await;
    let url = redis.url();
    let node =
        Server::with(&[("ESUB_CLUSTER", &url), ("ESUB_CLUSTER_TOKEN", "between-nodes")]).await;
    node.create_stream("s", &[TEXT]).await;
    let mut source = Source::open(&node, FOLLOW, None).await;
    source.event().await;
    redis.kill();
    source.raw.rest().await;
    let again = node.get("/v1/stream/s?offset=-1&live=sse").await;
    assert!(again.status == 200 && again.text().starts_with(": the store is"), "{again:?}");

    let mut server = Server::with(&[("ESUB_SHUTDOWN_TIMEOUT", "1h")]).await;
    server.create_stream("s", &[TEXT]).await;
    let path = "GET /v1/stream/s?offset=-1&live=";
    let over_http2 = server.http2().await;
    let followers =
        [server.spawn(&format!("{path}sse"), ""), over_http2.spawn(&format!("{path}sse"), "")];
    let polling = server.spawn(&format!("{path}long-poll"), "");
    server.until_metric("esub_stream_readers", 3).await;
    server.signal(Signal::TERM);
    for follower in followers {
        assert!(soon(follower).await.unwrap().text().starts_with("event: control"));
    }
    assert_eq!(soon(polling).await.unwrap().status, 503);
    assert!(server.exit().await.success());
}
