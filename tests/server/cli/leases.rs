//! `esubd work` on its socket and off it.

use serde_json::json;

use super::*;
use crate::support::noise;

#[tokio::test]
async fn a_running_job_outlasts_its_socket_and_keeps_its_slot() {
    let server = Server::start().await;
    let between = Between::open(&server).await;
    run_with_input(&server, &["push", "q", "--lines"], b"a\nb").await;
    let mut worker = work(&server, &["-n2", "--lease=5", &between.flag], GATED);
    worker.error_line().await;
    between.cut();
    let due =
        async || first_job(&server, "leased").await["due"].as_f64().expect("the lease was lost");
    let first = due().await;
    eventually("the first lease has passed", async || due().await > first + 5.0).await;
    assert_eq!(totals(&server).await["taken"], 1);
    open_gate(&server);
    assert_eq!(worker.end().await.said().1, "ab");
    let totals = totals(&server).await;
    assert_eq!(json!([totals["taken"], totals["acked"], totals["failed"]]), json!([2, 2, 0]));
}

#[tokio::test]
async fn a_command_whose_lease_ran_out_in_an_outage_still_fills_its_place() {
    let mut server = Server::start().await;
    server.post("/queues/q/jobs", "a").await;
    let mut worker = work(&server, &["-n2", "--lease=3"], GATED);
    worker.error_line().await;
    worker.signal(Signal::STOP);
    server.signal(Signal::TERM);
    server.exit().await;
    let server = same_again(&server).await;
    until_queue(&server, "q", "ready", 1).await;
    worker.signal(Signal::CONT);
    // Long enough for the socket to be back, though nothing depends on that.
    run(&server, &["sub", "k", "--wait=2"]).await;
    assert_eq!(totals(&server).await["taken"], 1);
    open_gate(&server);
    assert_eq!(worker.end().await.said().1, "aa");
    assert_eq!(totals(&server).await["acked"], 1);
}

#[tokio::test]
async fn a_count_runs_no_more_jobs_and_spends_no_attempt_on_the_rest() {
    let server = Server::start().await;
    run_with_input(&server, &["push", "q", "--lines"], "x\n".repeat(60).as_bytes()).await;
    assert_eq!(
        work(&server, &["-n21", "-c8"], "cat").end().await.said(),
        (0, &*"x".repeat(21), "")
    );
    let rest = server.get("/queues/q/jobs").await.json()["jobs"].take();
    let attempts: Vec<_> = rest.as_array().unwrap().iter().map(|job| &job["attempts"]).collect();
    assert_eq!(attempts, [0; 39]);
}

#[tokio::test]
async fn replies_of_any_size_reach_stored_and_live_calls_or_fail_alone() {
    let server = Server::with(&[("ESUB_MAX_BODY", "1MiB")]).await;
    let _worker = work(&server, &[], "tee body; cat body");
    for kind in ["--wait=1m", "--live"] {
        for size in [0, 100, 400_000, 400_000] {
            let ended = run_with_input(&server, &["call", "q", kind], &noise(size)).await;
            assert!(ended.code == 0 && ended.stdout == noise(size).repeat(2), "{}", ended.stderr);
        }
        let call = ["call", "q", "--max-attempts=1", kind];
        run_with_input(&server, &call, &noise(900_000)).await.assert_failed(7, "ESUB_MAX_BODY");
    }
}

#[tokio::test]
async fn a_live_call_is_not_stored_and_ends_with_its_caller() {
    let server = Server::start().await;
    let mut worker = work(&server, &[], UNTIL_TERM);
    until_queue(&server, "q", "waiting", 1).await;
    let call = start(&server, &["call", "q", "x", "--live"]);
    assert_eq!(worker.error_line().await, "started");
    assert_eq!(first_job(&server, "leased").await, Value::Null);
    call.signal(Signal::KILL);
    assert_eq!(worker.error_line().await, "terminated");
    let ended = run(&server, &["call", "nobody", "x", "--live", "--wait=10ms"]).await;
    assert!(ended.code == 6 && !ended.stderr.contains("--id"), "{ended:?}");
}

#[tokio::test]
async fn a_command_sees_the_same_job_with_a_socket_or_without() {
    let server = Server::start().await;
    let job = json!({"body_base64": "/w==", "attributes": {"Nul": "a\0b", "é": "ü"}});
    let script = "env | grep '^ESUB_JOB_\\(ATTR\\|CONTENT\\)' | LC_ALL=C sort; od -An -tx1";
    let expected = "ESUB_JOB_ATTR_NUL=a%00b\nESUB_JOB_ATTR__C3_A9=ü\n\
        ESUB_JOB_CONTENT_TYPE=application/octet-stream\n ff\n";
    for between in [Between::open(&server).await, Between::with_no_websockets(&server).await] {
        server.post("/queues/q/batch/push", json!({"jobs": [job]}).to_string()).await;
        assert_eq!(
            work(&server, &["-n1", &between.flag], script).end().await.said(),
            (0, expected, "")
        );
    }
}

#[tokio::test]
async fn an_old_server_gets_only_what_it_knows() {
    let server = Server::start().await;
    let old = Between::as_an_old_server(&server).await;
    server.post("/queues/q/jobs", "").await;
    assert_eq!(work(&server, &["-n1", &old.flag], "exit 1").end().await.code, 0);
    assert_eq!(totals(&server).await["failed"], 1);
    let _worker = work(&server, &[&old.flag], "cat");
    assert_eq!(run(&server, &["call", "q", "x", "--live", &old.flag]).await.said(), (0, "x", ""));
}
