//! The store's file: syncs, a full disk, refusals and backups.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;
use tempfile::TempDir;

use crate::support::{Server, esubd, eventually, soon};

/// Starts a server under strace, which writes to the file `trace`. With `-D` the server itself
/// is our child, and strace ends with it.
async fn traced(folder: Arc<TempDir>, options: &[&str]) -> Server {
    let wrapper = [&["strace", "-D", "-f", "-y", "-o", "trace"], options].concat();
    Server::in_folder(folder, &wrapper, &[]).await
}

#[tokio::test]
async fn the_sync_comes_before_the_answer() {
    let calls = "trace=pwrite64,fsync,fdatasync,write,writev,sendto";
    let server = traced(Arc::new(TempDir::new().unwrap()), &["-e", calls]).await;
    for _ in 0..3 {
        server.push_job("", "work").await;
        server.settle_job(&server.take_job("").await, "nack", "").await;
        server.settle_job(&server.take_job("").await, "ack", "").await;
        server.push_job("", "work").await;
        assert_eq!(server.post("/queues/q/take?ack=auto", "").await.status, 200);
        assert_eq!(server.post("/rep/k?store=1", "reply").await.status, 202);
    }
    // A lease alone is written but need not be synced.
    let mut needs_sync = [true, false, true, false, true, true, true, true].into_iter().cycle();
    let trace = || fs::read_to_string(server.folder.path().join("trace")).unwrap();
    eventually("all is traced", async || trace().matches("HTTP/1.1 2").count() == 24).await;

    // Each of these requests changes the store, so the log is written, then synced, then it is
    // answered. A call that another thread's line interrupts ends on a line of its own.
    let (mut written, mut synced) = (false, false);
    for line in trace().lines() {
        if line.contains("pwrite64(") && line.contains("-wal>") {
            (written, synced) = (true, false);
        } else if line.contains("sync") && line.ends_with("= 0") {
            synced |= line.contains("-wal>") || line.contains("resumed");
        } else if line.contains("HTTP/1.1 2") {
            let is_safe = synced | !needs_sync.next().unwrap();
            assert!(written && is_safe, "answered too early: {line}\n{}", trace());
            (written, synced) = (false, false);
        }
    }
}

#[tokio::test]
async fn a_failed_sync_is_never_a_success() {
    let mut first = Server::start().await;
    first.push_job("", "old").await;
    first.kill().await;
    let faults = "inject=fsync,fdatasync:error=EIO:when=5..8";
    let server = traced(first.folder.clone(), &["-e", "trace=fsync,fdatasync", "-e", faults]).await;
    let (mut accepted, mut refused) = (vec!["old".to_owned()], 0);
    for body in (0..15).map(|number| number.to_string()) {
        let answer = server.post("/queues/q/jobs", &body).await;
        if answer.status == 201 {
            accepted.push(body);
        } else {
            assert_eq!(answer.problem(), (503, "store_unavailable".into()));
            refused += 1;
        }
    }
    assert!(refused > 0 && accepted.last().unwrap() == "14", "{accepted:?}");
    assert_eq!(server.crash_and_restart().await.drain_queue().await, accepted);
}

fn cap_files(server: &Server, bytes: Option<u64>) {
    let limit = Rlimit { current: bytes, maximum: None };
    prlimit(Pid::from_raw(server.pid() as i32), Resource::Fsize, limit).unwrap();
}

#[tokio::test]
async fn a_full_disk_refuses_writes_until_there_is_room() {
    let server = Server::start().await;
    cap_files(&server, Some(512 << 10));
    let (mut accepted, mut refusals) = (Vec::new(), 0);
    for body in (0..100).map(|number| format!("{number:020000}")) {
        match server.post("/queues/q/jobs", &body).await.status {
            201 => accepted.push(body),
            503 | 507 => refusals += 1,
            status => panic!("{status}"),
        }
    }
    assert!(!accepted.is_empty() && refusals > 0);

    cap_files(&server, Some(1));
    assert_eq!(server.post("/call/q", "").await.status, 503);
    assert_eq!(server.get("/ready").await.status, 503);
    assert_eq!(server.queue_figures().await["ready"], accepted.len());
    let sub = server.sub("key").await;
    assert_eq!(server.post("/rep/key", "live").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "live");

    cap_files(&server, None);
    eventually("it is ready again", async || server.get("/ready").await.status == 200).await;
    accepted.push("after".to_owned());
    server.push_job("", "after").await;
    assert!(server.crash_and_restart().await.drain_queue().await == accepted);
}

#[tokio::test]
async fn reads_go_on_while_writes_fail_and_something_is_due() {
    let server = Server::start().await;
    server.post("/call/q?id=id&wait=0", "work").await;
    server.take_job("lease=3").await;
    cap_files(&server, Some(1));
    // Only the end of the lease has anything to write.
    eventually("a write fails", async || server.get("/ready").await.status == 503).await;
    for path in ["/queues", "/queues/q", "/queues/q/jobs?state=leased", "/workers"] {
        assert_eq!(server.get(path).await.status, 200, "{path}");
    }
    assert!(server.get("/metrics").await.text().contains(r#"queue="q""#));

    cap_files(&server, None);
    eventually("the lease has ended", async || server.queue_figures().await["ready"] == 1).await;
}

#[tokio::test]
async fn a_failing_checkpoint_is_a_fault() {
    let mut first = Server::start().await;
    first.push_job("", "old").await;
    first.kill().await;
    let file = first.folder.path().join("esubd.db").canonicalize().unwrap();
    let faults = "inject=fsync,fdatasync:error=EIO";
    let options = ["-P", file.to_str().unwrap(), "-e", "trace=fsync,fdatasync", "-e", faults];
    let server = traced(first.folder.clone(), &options).await;
    server.push_job("", vec![b'x'; 5 << 20]).await;
    eventually("it is not ready", async || server.get("/ready").await.status == 503).await;
    let refused = server.post("/queues/q/jobs", "more").await;
    assert!(refused.status == 503 && refused.text().contains("its log"), "{}", refused.text());
    assert_eq!(server.queue_figures().await["ready"], 2);
}

#[tokio::test]
async fn a_log_that_cannot_be_copied_holds_up_writes_until_it_can() {
    let server = Server::start().await;
    let large = || vec![b'x'; 5 << 20];
    server.push_job("", large()).await;
    // The log has room for the next job, and the file has not.
    cap_files(&server, Some(7 << 20));
    server.push_job("", large()).await;
    eventually("it is not ready", async || server.get("/ready").await.status == 503).await;
    cap_files(&server, None);
    eventually("it is ready again", async || server.get("/ready").await.status == 200).await;
    server.push_job("", "after").await;
    assert_eq!(server.crash_and_restart().await.drain_queue().await.len(), 3);
}

#[tokio::test]
async fn a_store_in_memory_has_a_bound_and_no_file() {
    let server = Server::with(&[("ESUB_DATA", "memory"), ("ESUB_DATA_MAX_BYTES", "1MiB")]).await;
    server.push_job("", vec![b'x'; 1 << 20]).await;
    assert_eq!(server.post("/queues/q/jobs", "").await.problem(), (507, "store_full".into()));
    assert_eq!(server.drain_queue().await.len(), 1);
    server.push_job("", "").await;
    assert_eq!(fs::read_dir(server.folder.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn disk_and_memory_level_off_with_an_old_job_pinned() {
    const ROUND: u64 = 8 << 20;
    let server = Server::with(&[("ESUB_THREADS", "1")]).await;
    server.post("/queues/pinned/jobs", "old").await;
    let round = async || {
        for _ in 0..32 {
            server.push_job("", vec![0; ROUND as usize / 32]).await;
        }
        while server.take_job("ack=auto").await.status == 200 {}
        let files = fs::read_dir(server.folder.path()).unwrap();
        let disk: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
        let pages = fs::read_to_string(format!("/proc/{}/statm", server.pid())).unwrap();
        (disk, pages.split(' ').nth(1).unwrap().parse::<u64>().unwrap() * 4096)
    };
    let mut used = Vec::new();
    for _ in 0..6 {
        used.push(round().await);
    }
    assert!(used[5].0 < used[1].0 + ROUND && used[5].1 < used[1].1 + ROUND, "{used:?}");
}

/// Runs esubd to its end, and returns its complaint if it failed.
async fn run(folder: &Path, arguments: &[&str]) -> Result<(), String> {
    let output = soon(esubd(folder).args(arguments).output()).await.unwrap();
    output.status.success().then_some(()).ok_or(String::from_utf8(output.stderr).unwrap())
}

#[tokio::test]
async fn a_file_that_is_in_use_newer_or_damaged_stops_the_start() {
    let mut server = Server::start().await;
    server.push_job("", "work").await;
    let (folder, file) = (server.folder.clone(), server.folder.path().join("esubd.db"));
    assert!(run(folder.path(), &[]).await.unwrap_err().contains("another esubd has it open"));
    server.push_job("", "more").await;
    server.kill().await;

    let (good, log) = (fs::read(&file).unwrap(), folder.path().join("esubd.db-wal"));
    let good_log = fs::read(&log).unwrap();
    let newer = [&good[..63], &[99], &good[64..]].concat();
    // The log holds a later copy of the last page, and none of the one before it.
    let (head, tail) = good.split_at(good.len() - 2 * 4096);
    let overwritten = [head, &[0xff; 4096], &tail[4096..]].concat();
    for (content, complaint) in
        [(newer, "newer esubd"), (overwritten, "damaged"), (vec![], "damaged")]
    {
        fs::write(&file, &content).unwrap();
        let error = run(folder.path(), &[]).await.unwrap_err();
        assert!(error.contains(complaint) && error.contains("esubd.db"), "{error}");
        assert!(fs::read(&file).unwrap() == content && fs::read(&log).unwrap() == good_log);
    }
    fs::write(&file, good).unwrap();
    assert_eq!(Server::in_folder(folder, &[], &[]).await.drain_queue().await, ["work", "more"]);
}

#[tokio::test]
async fn a_backup_copies_a_running_store() {
    let server = Server::start().await;
    let folder = server.folder.path();
    assert!(run(folder, &["backup", "copy.db"]).await.unwrap_err().contains("esubd.db"));
    server.push_job("", "0").await;
    let pushing = async {
        for number in 1.. {
            server.push_job("", number.to_string()).await;
        }
    };
    tokio::select! {
        result = run(folder, &["backup", "copy.db"]) => result.unwrap(),
        () = pushing => {}
    }
    assert!(run(folder, &["backup", "copy.db"]).await.unwrap_err().contains("exists"));

    let copy = Server::in_folder(server.folder.clone(), &[], &[("ESUB_DATA", "copy.db")]).await;
    let ready = copy.queue_figures().await["ready"].as_u64().unwrap();
    let expected: Vec<_> = (0..ready.max(1)).map(|number| number.to_string()).collect();
    assert_eq!(copy.drain_queue().await, expected);
}

/// Starts a server on the file, and checks for what `tests/fixtures/format-1.sh` wrote.
async fn open_fixture(file: &[u8]) -> Server {
    let folder = Arc::new(TempDir::new().unwrap());
    fs::write(folder.path().join("esubd.db"), file).unwrap();
    let server = Server::in_folder(folder, &[], &[]).await;
    assert_eq!(server.queue_figures().await["settings"]["max_attempts"], 1);
    for state in ["ready", "delayed", "leased", "dead"] {
        let page = server.get(&format!("/queues/q/jobs?state={state}")).await.json();
        assert_eq!(page["jobs"][0]["body"], json!(state));
    }
    assert_eq!(server.post("/queues/q/jobs?unique=key", "").await.status, 200);
    let job = server.take_job("label=label").await;
    assert_eq!((job.text(), job.header("esub-attr-name")), ("ready", Some("value")));
    assert_eq!(server.take_job("").await.text(), "0".repeat(5000));
    assert_eq!(server.post("/call/q?id=id&token=token&wait=0", "").await.said(), (200, "reply"));
    server
}

#[tokio::test]
async fn a_store_of_format_1_opens() {
    open_fixture(include_bytes!("../../fixtures/format-1.db")).await;
}

/// `tests/fixtures/format-3.sh` says how the file was written.
#[tokio::test]
async fn a_store_of_format_3_opens() {
    let server = open_fixture(include_bytes!("../../fixtures/format-3.db")).await;
    for (id, reply) in [("filed", "reply"), ("large", &"0".repeat(5000)), ("answered", "reply")] {
        assert_eq!(server.get(&format!("/call/tray/{id}")).await.said(), (200, reply));
    }
    let leased = &server.get("/queues/tray/jobs?state=leased").await.json()["jobs"][0];
    assert_eq!((&leased["body"], &leased["worker"]), (&json!("leased"), &json!("worker")));

    let job = &server.get("/queues/tray/jobs?state=ready").await.json()["jobs"][0];
    let expected = json!({
        "body": "open", "content_type": "text/plain", "attributes": {"name": "value"},
        "priority": 7, "attempts": 1, "max_attempts": 9, "timeout": 36500.0 * 86400.0,
        "reason": "reason", "call_id": "open", "tracestate": "a=1",
    });
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&job[name], value, "{name}");
    }
    let taken = server.post("/queues/tray/take", "").await;
    let (_, answer) = taken.header("esub-reply-to").unwrap().split_once("/rep/").unwrap();
    server.post(&format!("/rep/{answer}"), "late").await;
    assert_eq!(server.get("/call/tray/open?token=token").await.said(), (200, "late"));
}

/// `tests/fixtures/format-2.sh` says how the file was written.
#[tokio::test]
async fn a_store_of_format_2_opens() {
    let server = open_fixture(include_bytes!("../../fixtures/format-2.db")).await;
    assert_eq!(server.get("/queues/fleet").await.json()["settings"]["rate"]["jobs"], 100);
    assert_eq!(server.get("/queues/later/schedules/leap").await.json()["cron"], "0 0 29 2 *");
    assert_eq!(server.get("/call/fleet/cancelled").await.problem(), (502, "call_cancelled".into()));
    assert_eq!(server.get("/v1/stream/log").await.said(), (200, "line"));

    let job = server.post("/queues/fleet/take", "").await;
    assert!(job.text() == "open" && job.header("traceparent").is_some());
    let nack = format!("/queues/fleet/leases/{}/nack", job.header("esub-lease").unwrap());
    server.post(&nack, "").await;
    assert_eq!(server.get("/call/fleet/open").await.problem(), (502, "call_failed".into()));
    assert_eq!(server.get("/queues/fleet").await.json()["held_back"], "groups");
}
