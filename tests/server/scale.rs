//! Size: huge inputs under a memory cap, many clients at once, and many rounds.

use std::fs;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;
use socket2::SockRef;
use tokio::io::AsyncWriteExt;

use crate::support::redis::Redis;
use crate::support::{Answer, Server, eventually, noise};

const MIB: u64 = 1 << 20;

/// A server whose allocations fail, and so end it, past 256 MiB.
async fn capped(settings: &[(&str, &str)]) -> Server {
    let settings = [settings, &[("ESUB_THREADS", "2")]].concat();
    Server::under(&["prlimit", &format!("--data={}", 256 * MIB)], &settings).await
}

/// Resident bytes that are not the binary's own pages.
fn memory(server: &Server) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim().strip_suffix(" kB").unwrap().parse::<u64>().unwrap() * 1024
}

fn disk(server: &Server) -> u64 {
    let files = fs::read_dir(server.folder.path()).unwrap();
    files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
}

/// It only ever goes up, since the tests share this process.
fn allow_files(needed: u64) {
    let allowed = rlimit::increase_nofile_limit(u64::MAX).unwrap();
    assert!(allowed >= needed, "this test needs {needed} open files, and may have {allowed}");
}

/// JSON that ends a recursive reader's stack, and JSON whose tree would take 256 MiB.
fn monsters() -> [String; 3] {
    let depth = 100_000;
    [
        format!("{}{}", "[".repeat(depth), "]".repeat(depth)),
        format!("{}0{}", r#"{"a":"#.repeat(depth), "}".repeat(depth)),
        format!("[{}0]", "0,".repeat(4_200_000)),
    ]
}

#[track_caller]
fn assert_refused(line: &str, answer: &Answer) {
    assert!([400, 413].contains(&answer.status), "{line}: {}", answer.status);
    assert!(answer.body.len() < 1_000 && answer.json()["detail"].is_string(), "{line}");
}

#[tokio::test]
async fn deep_and_wide_json_is_refused_on_every_route() {
    let server = capped(&[("ESUB_PUSH_ALLOW", "127.0.0.1")]).await;
    for (line, form) in [
        ("POST /queues/q/batch/push", r#"{"jobs":@}"#),
        ("POST /queues/q/batch/push", r#"{"jobs":[{"body":"","attributes":@}]}"#),
        ("POST /queues/q/batch/push", r#"{"jobs":[{"body":"","delay":@}]}"#),
        ("POST /queues/q/batch/take", r#"{"max":@}"#),
        ("POST /queues/q/batch/ack", r#"{"jobs":[{"lease":@}]}"#),
        ("PUT /queues/q", r#"{"lease":@}"#),
        ("PUT /queues/q/push", r#"{"url":"http://127.0.0.1/","timeout":@}"#),
        ("PUT /topics/t", r#"{"a":@}"#),
        ("PUT /topics/t/subscriptions/s", r#"{"queue":"q","filter":{"a":@}}"#),
    ] {
        for monster in monsters() {
            assert_refused(line, &server.send(line, &[], form.replace('@', &monster)).await);
        }
    }
    assert_eq!(server.get("/queues").await.json()["queues"], json!([]));
}

#[tokio::test]
async fn deep_and_wide_json_is_refused_on_the_cluster_routes() {
    let redis = Redis::start().await;
    let server = capped(&[("ESUB_CLUSTER", &redis.url()), ("ESUB_CLUSTER_TOKEN", "secret")]).await;
    for (line, form) in [("POST /join", r#"{"address":@}"#), ("POST /announce", r#"{"new":@}"#)] {
        for monster in monsters() {
            let mut raw = server.raw().await;
            let body = form.replace('@', &monster);
            let head = format!("Authorization: Bearer secret\r\nContent-Length: {}", body.len());
            // The refusal of a large body comes before its end.
            raw.write(format!(
                "{line} HTTP/1.1\r\n{head}\r\n\r\n{}",
                &body[..body.len().min(1 << 20)]
            ))
            .await;
            assert_refused(line, &raw.answer().await);
        }
    }
}

#[tokio::test]
async fn deep_and_wide_json_closes_a_websocket_with_the_cause() {
    let server = capped(&[]).await;
    let mut psub = server.socket("/psub/k").await;
    for monster in monsters() {
        for (path, form) in [
            ("/prep", r#"{"key":"k","data":@}"#),
            ("/prep", r#"{"key":"k","data":"","psub":@}"#),
            ("/queues/q/consume", r#"{"type":@}"#),
            ("/queues/q/consume", r#"{"type":"nack","lease":"1-1","delay":@}"#),
        ] {
            let mut socket = server.socket(path).await;
            socket.send(form.replace('@', &monster)).await;
            let (code, reason) = socket.closed().await;
            assert!(code == 1007 && reason.contains("Invalid JSON"), "{form}: {code} {reason}");
        }
        let mut prep = server.socket("/prep").await;
        prep.send(format!(r#"{{"key":"k","ignored":{monster},"data":"whole"}}"#)).await;
        assert_eq!(psub.text().await, "whole");
    }
}

#[tokio::test]
async fn a_batch_may_be_large_in_bytes_but_not_in_jobs() {
    let server = capped(&[]).await;
    let batch = |job: &str, count| format!(r#"{{"jobs":[{}]}}"#, vec![job; count].join(","));
    for count in [1_001, 1_000_000] {
        for (action, job) in [("push", r#"{"body":""}"#), ("ack", r#"{"lease":"1-1"}"#)] {
            let answer = server.post(&format!("/queues/q/batch/{action}"), batch(job, count)).await;
            assert!(answer.status == 400 && answer.text().contains("more than 1000"), "{answer:?}");
        }
    }
    for line in ["POST /queues/q/batch/take?max=1001", "GET /queues/q/jobs?limit=1001"] {
        assert_refused(line, &server.send(line, &[], "").await);
    }
    let refused = server.try_socket("/queues/q/consume?prefetch=1001", &[]).await.unwrap_err();
    assert_refused("consume", &refused);

    let job = json!({ "body": "x".repeat(20_000) }).to_string();
    assert_eq!(server.post("/queues/q/batch/push", batch(&job, 1_000)).await.status, 201);
    let taken = server.post("/queues/q/batch/take?max=1000", "").await.json();
    let bytes = taken["jobs"].as_array().unwrap().len() as u64 * 20_000;
    assert!(bytes.abs_diff(16 * MIB) <= 20_000, "{bytes}");
}

#[tokio::test]
async fn uploads_of_twice_the_memory_cap_at_once_are_served_or_sent_away() {
    let server = capped(&[("ESUB_MAX_BODY", "8MiB"), ("ESUB_MAX_BUFFERED", "32MiB")]).await;
    let body = noise(8 << 20);
    let paths = ["/rep/k", "/rep/k?store=1", "/queues/q/jobs", "/call/q?wait=0"];
    // All but the last byte, so that whatever the server admits it holds.
    let uploads = join_all(paths.iter().cycle().take(64).map(async |path| {
        let mut raw = server.raw().await;
        raw.write(format!("POST {path} HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len())).await;
        // A refused upload may find its connection closed.
        drop(raw.stream.write_all(&body[1..]).await);
        raw
    }))
    .await;
    assert!(server.metric("esub_buffered_bytes").await <= (32 * MIB) as f64);
    let sub = server.sub("small").await;
    assert_eq!(server.post("/rep/small", "served").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "served");

    let mut refusals = 0;
    for mut raw in uploads {
        drop(raw.stream.write_all(b"!").await);
        let answer = raw.answer().await;
        assert!([201, 202, 404, 503, 504].contains(&answer.status), "{answer:?}");
        refusals += usize::from(answer.status == 503 && answer.header("retry-after").is_some());
    }
    assert!(refusals >= 60, "{refusals}");
    server.until_metric("esub_buffered_bytes", 0).await;
    assert_eq!(server.post("/queues/q/jobs", &body).await.status, 201);
}

#[tokio::test]
async fn ten_thousand_clients_reconnect_together() {
    const CLIENTS: usize = 10_000;
    allow_files(12_000);
    let server = capped(&[]).await;
    let subscribe = async |key: usize, token: &str| {
        let mut raw = server.raw().await;
        // Closing resets it, which leaves no port in TIME_WAIT.
        SockRef::from(raw.stream.get_ref()).set_linger(Some(Duration::ZERO)).unwrap();
        raw.write(format!("GET /sub/{key}?token={token} HTTP/1.1\r\n\r\n")).await;
        raw
    };
    // While the server is frozen, only the listen backlog can hold them.
    let somaxconn = fs::read_to_string("/proc/sys/net/core/somaxconn").unwrap();
    let early = somaxconn.trim().parse::<usize>().unwrap().min(1_000) - 1;
    server.signal(Signal::STOP);
    let mut subs = join_all((0..early).map(|key| subscribe(key, ""))).await;
    server.signal(Signal::CONT);
    subs.extend(join_all((early..CLIENTS).map(|key| subscribe(key, ""))).await);
    server.until_metric("esub_sub_connected", CLIENTS).await;

    // Each is back at once, so takeovers race the clean-up of the old subs.
    drop(subs);
    let subs = join_all((0..CLIENTS).map(|key| subscribe(key, "new"))).await;
    let (mut prep, mut owed) = (server.socket("/prep?confirm=1").await, Vec::from_iter(0..CLIENTS));
    eventually("every new sub has had its reply", async || {
        for keys in std::mem::take(&mut owed).chunks(1_000) {
            for key in keys.iter().map(usize::to_string) {
                prep.send_json(json!({ "key": key, "token": "new", "data": key })).await;
            }
            for key in keys {
                owed.extend((prep.text().await != "ok").then_some(*key));
            }
        }
        owed.is_empty()
    })
    .await;
    for (key, mut raw) in subs.into_iter().enumerate() {
        assert_eq!(raw.answer().await.said(), (200, &*key.to_string()));
    }
    server.until_metric("esub_sub_connected", 0).await;
}

#[tokio::test]
async fn ten_times_the_idle_psubs_cost_a_few_kib_each() {
    allow_files(4_000);
    let server = capped(&[]).await;
    let mut psubs = Vec::new();
    let mut grow_to = async |count| {
        while psubs.len() < count {
            psubs.push(server.socket(&format!("/psub/{}", psubs.len())).await);
        }
        memory(&server)
    };
    let (few, many) = (grow_to(200).await, grow_to(2_000).await);
    assert!(many < few + 1_800 * 8 * 1024, "{few} then {many}");
}

#[tokio::test]
async fn a_small_reply_does_not_keep_the_large_frame_that_it_came_in() {
    let server = capped(&[]).await;
    let (_stalled, mut prep) = (server.socket("/psub/k").await, server.socket("/prep").await);
    let before = memory(&server);
    let message = format!(r#"{{"key":"k","data":"small"}}{}"#, " ".repeat(60_000));
    for _ in 0..500 {
        prep.send(&*message).await;
    }
    prep.sync().await;
    assert!(memory(&server) < before + 8 * MIB, "{before} then {}", memory(&server));
}

#[tokio::test]
async fn ten_times_the_backlog_takes_ten_times_the_disk_and_no_more_memory_than_the_cache() {
    let server = capped(&[]).await;
    let batch = json!({ "jobs": vec![json!({ "body": "x".repeat(8_000) }); 100] }).to_string();
    let fill = async |batches| {
        for _ in 0..batches {
            assert_eq!(server.post("/queues/q/batch/push", &batch).await.status, 201);
        }
        (disk(&server), memory(&server))
    };
    let (usual, tenfold) = (fill(10).await, fill(90).await);
    assert!(tenfold.0 <= 10 * usual.0 && tenfold.1 < usual.1 + 40 * MIB, "{usual:?} {tenfold:?}");
}

/// `queues/disk.rs` has the same for jobs.
#[tokio::test]
async fn memory_and_disk_level_off_over_rounds_of_new_keys() {
    const KEYS: usize = 100;
    let server = Server::with(&[("ESUB_REPLAY", "missed"), ("ESUB_THREADS", "1")]).await;
    let body = "x".repeat(20_000);
    let live_and_stored = async |key: String| {
        assert_eq!(server.post(&format!("/rep/{key}?store=1"), &body).await.status, 202);
        let mut psub = server.socket(&format!("/psub/{key}?replay=1")).await;
        assert!(psub.text().await == body);
        psub.close().await;
        assert_eq!(server.send(&format!("DELETE /rsub/{key}"), &[], "").await.status, 204);
        assert_eq!(server.get(&format!("/rsub/{key}?wait=1ms")).await.status, 204);
    };
    let mut used = Vec::new();
    for round in 0..10 {
        // Long keys, so that a table that kept them would show.
        join_all((0..KEYS).map(|key| live_and_stored(format!("{round}-{key:01000}")))).await;
        used.push((disk(&server), memory(&server)));
    }
    let (round, settled, last) = ((KEYS * body.len()) as u64, used[3], used[9]);
    assert!(last.0 < settled.0 + 2 * round && last.1 < settled.1 + 2 * round, "{used:?}");
    assert_eq!(server.get("/keys").await.status, 204);
    assert_eq!(server.metric("esub_store_reply_bytes").await, 0.0);
}
