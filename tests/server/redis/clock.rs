//! A step in the clock of Redis's machine.

use std::process::Stdio;

use serde_json::json;
use tokio::process::Command;

use super::*;
use crate::support::redis::{Port, program};

/// An hour passes when the file `stepped` appears. libfaketime cannot start beside Redis's allocator.
const STEPPING_CLOCK: &str = r#"
#include <sys/time.h>
#include <time.h>
#include <unistd.h>
int gettimeofday(struct timeval *time, void *zone) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    time->tv_sec = now.tv_sec + (access("stepped", F_OK) ? 0 : 3600);
    time->tv_usec = now.tv_nsec / 1000;
    return 0;
}
"#;

#[tokio::test]
async fn a_step_ahead_brings_delayed_jobs_and_ends_no_live_session() {
    let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    std::fs::write(folder.path().join("clock.c"), STEPPING_CLOCK).unwrap();
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", "clock.so", "clock.c"]).current_dir(&folder);
    assert!(compiler.status().await.unwrap().success());
    let _redis = Command::new(program())
        .args(["--bind", "127.0.0.1", "--save", "", "--port", &port.number.to_string()])
        .env("LD_PRELOAD", folder.path().join("clock.so"))
        .current_dir(&folder)
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let (one, other) = two_nodes(&format!("redis://127.0.0.1:{}", port.number), &[]).await;
    push(&one, "q?delay=600", "due").await;
    let taker = waiting_taker(&other, "q").await;
    std::fs::write(folder.path().join("stepped"), "").unwrap();
    assert_eq!(crate::support::soon(taker).await.unwrap().said(), (200, "due"));

    std::fs::remove_file(folder.path().join("stepped")).unwrap();
    push(&one, "held", "").await;
    let mut worker = one.socket("/queues/held/consume").await;
    let job = worker.json().await;
    std::fs::write(folder.path().join("stepped"), "").unwrap();
    // Its timer makes the nodes look at the sessions at once.
    push(&other, "q?delay=0.05", "soon").await;
    assert_eq!(other.post("/queues/q/take?wait=1h", "").await.text(), "soon");
    worker.send_json(json!({ "type": "ack", "lease": job["lease"] })).await;
    assert_eq!(worker.json().await["ok"], true);
}
