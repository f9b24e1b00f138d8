use super::*;
use crate::support::noise;

fn is_running(pid: &str) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|it| !it.contains(") Z "))
}

async fn one_attempt() -> Server {
    let server = Server::start().await;
    server.send("PUT /queues/q", &[], r#"{"max_attempts": 1}"#).await;
    server
}

#[tokio::test]
async fn a_large_body_goes_through_a_command_and_back() {
    let (server, body) = (Server::start().await, noise(3_000_000));
    let _worker = start(&server, &["work", "other,q", "--", "cat"]);
    assert!(run_with_input(&server, &["call", "q"], &body).await.stdout == body);
}

#[tokio::test]
async fn no_shell_reads_the_arguments_and_variables_describe_the_job() {
    let server = Server::start().await;
    server.post("/queues/q/jobs", noise(1_000_000)).await;
    let ended = run(&server, &["work", "q", "-n1", "--", "echo", "$HOME; *"]).await;
    assert_eq!(ended.said(), (0, "$HOME; *\n", ""));
    server.send("POST /queues/q/jobs?label=l", &[("esub-attr-a-b", "$(v)")], "").await;
    let script =
        "echo $ESUB_JOB_ID $ESUB_JOB_QUEUE $ESUB_JOB_ATTEMPTS $ESUB_JOB_LABEL $ESUB_JOB_ATTR_A_B";
    assert_eq!(work(&server, &["-n1"], script).end().await.said(), (0, "2 q 1 l $(v)\n", ""));
    assert_eq!(server.get("/queues/q").await.json()["totals"]["acked"], 2);
}

#[tokio::test]
async fn a_failing_exit_is_a_nack_with_the_end_of_the_error_output() {
    let server = one_attempt().await;
    let worker = work(&server, &["-n1", "--json"], "seq 5000 >&2; echo the cause >&2; exit 3");
    let ended = run(&server, &["call", "q", "x"]).await;
    ended.assert_failed(7, "the call failed: exit status: 3 ");
    assert!(ended.stderr.ends_with("5000 the cause\n"), "{ended:?}");
    let report = worker.end().await.json().remove(0);
    assert!(report["ok"] == false && report["reason"].as_str().unwrap().len() < 4096, "{report}");
}

#[tokio::test]
async fn a_command_is_ended_for_printing_too_much_or_taking_too_long() {
    let server = one_attempt().await;
    for (flag, script, cause) in [
        ("--max-output=1MiB", "yes", "more than 1048576 bytes"),
        ("--timeout=50ms", "trap '' TERM; sleep 100", "still running after 50ms"),
    ] {
        let worker = work(&server, &["-n1", flag], script);
        run(&server, &["call", "q", "x"]).await.assert_failed(7, cause);
        assert_eq!(worker.end().await.code, 0);
    }
}

#[tokio::test]
async fn a_program_that_cannot_run_does_not_use_up_the_queue() {
    let server = Server::start().await;
    server.post("/queues/q/jobs", "").await;
    run(&server, &["work", "q", "--", "no-such-program"]).await.assert_failed(2, "no-such-program");
    assert_eq!(server.get("/queues/q").await.json()["totals"]["taken"], 0);

    server.post("/queues/q/jobs", "").await;
    std::os::unix::fs::symlink("/bin/rm", server.folder.path().join("vanishing")).unwrap();
    let ended = run(&server, &["work", "q", "--", "./vanishing", "vanishing"]).await;
    assert!(ended.code == 1 && ended.stderr.contains("error: cannot start"), "{ended:?}");
    let queue = server.get("/queues/q").await.json();
    assert_eq!((&queue["ready"], &queue["totals"]["taken"]), (&1.into(), &2.into()));
}

#[tokio::test]
async fn a_lease_is_kept_for_a_long_command() {
    let server = Server::start().await;
    server.post("/queues/q/jobs", "long").await;
    let mut worker = work(&server, &["-n1", "--lease=3"], GATED);
    worker.error_line().await;
    let due = async || {
        let page = server.get("/queues/q/jobs?state=leased").await.json();
        page["jobs"][0]["due"].as_f64().expect("the lease was lost")
    };
    let first = due().await;
    eventually("the first lease has passed", async || due().await > first + 3.0).await;
    open_gate(&server);
    assert_eq!(worker.end().await.said(), (0, "long", ""));
    assert_eq!(server.get("/queues/q").await.json()["totals"]["taken"], 1);
}

#[tokio::test]
async fn a_job_that_ends_while_the_server_is_down_is_acked_later() {
    let server = Server::start().await;
    server.post("/queues/q/jobs", "first\n").await;
    let mut worker = work(&server, &["-n2", "--lease=1m"], GATED);
    worker.error_line().await;
    let gate = server.folder.path().join("go");
    let server = restart(server, async {
        std::fs::write(gate, "").unwrap();
        assert!(worker.error_line().await.ends_with("trying again"));
    })
    .await;
    server.post("/queues/q/jobs", "second\n").await;
    assert_eq!(worker.end().await.said(), (0, "first\nsecond\n", "started\n"));
    assert_eq!(server.get("/queues/q").await.json()["totals"]["acked"], 2);
}

#[tokio::test]
async fn a_signal_lets_the_running_commands_finish_and_starts_no_more() {
    let server = Server::start().await;
    run_with_input(&server, &["push", "q", "--lines"], b"x\nx\nx\nx\nx").await;
    let mut worker = work(&server, &["--concurrency=3", "--name=w"], GATED);
    for _ in 0..3 {
        assert_eq!(worker.error_line().await, "started");
    }
    worker.signal(Signal::TERM);
    assert!(worker.error_line().await.contains("finishing"));
    open_gate(&server);
    assert_eq!(worker.end().await.said(), (0, "xxx", ""));
    assert_eq!(server.get("/queues/q").await.json()["ready"], 2);
    assert_eq!(server.get("/workers").await.json()["workers"][0]["processed"], 3);
}

#[tokio::test]
async fn a_second_signal_ends_the_command_with_its_children_and_gives_the_job_back() {
    let server = Server::start().await;
    server.post("/queues/q/jobs", "").await;
    let mut worker = work(&server, &[], "sleep 100 & echo $! >&2; wait");
    let grandchild = worker.error_line().await;
    worker.signal(Signal::INT);
    worker.error_line().await;
    worker.signal(Signal::INT);
    assert_eq!(worker.end().await.code, 0);
    let job = &server.get("/queues/q/jobs").await.json()["jobs"][0];
    assert_eq!(job["attempts"], 0);
    assert_eq!(job["reason"], "the worker was stopped");
    eventually("the grandchild has ended", async || !is_running(&grandchild)).await;
}

#[tokio::test]
async fn a_closed_pipe_stops_a_worker_without_failing_its_job() {
    let server = Server::start().await;
    let mut worker = work(&server, &[], "seq 100000");
    worker.close_stdout();
    server.post("/queues/q/jobs", "").await;
    assert_eq!(worker.end().await.said(), (0, "", ""));
    assert_eq!(server.get("/queues/q").await.json()["totals"]["acked"], 1);
}

#[tokio::test]
async fn a_space_in_the_list_is_refused_unless_a_queue_has_that_name() {
    let server = Server::start().await;
    let words = ["work", "high, low", "-n1", "--", "cat"];
    run(&server, &words).await.assert_failed(2, r#"no queue is named " low""#);
    assert_eq!(server.get("/queues").await.json()["queues"], serde_json::json!([]));
    server.post("/queues/%20low/jobs", "meant").await;
    assert_eq!(run(&server, &words).await.said(), (0, "meant", ""));
}

#[tokio::test]
async fn a_hangup_is_a_graceful_stop_however_often_it_comes_and_none_under_nohup() {
    let server = Server::start().await;
    run_with_input(&server, &["push", "q", "--lines"], b"a\nb\nc").await;
    let under = |setting| {
        let mut env = Command::new("env");
        env.args([
            setting,
            env!("CARGO_BIN_EXE_esubd"),
            "work",
            "q",
            "-n2",
            "--",
            "sh",
            "-c",
            GATED,
        ]);
        env.env_clear().env("ESUB_SERVER", server.address.to_string());
        Running::of(env.current_dir(server.folder.path()).kill_on_drop(true))
    };
    let mut worker = under("--default-signal=HUP");
    worker.error_line().await;
    let mut detached = under("--ignore-signal=HUP");
    detached.error_line().await;
    worker.signal(Signal::HUP);
    assert!(worker.error_line().await.contains("finishing"));
    worker.signal(Signal::HUP);
    detached.signal(Signal::HUP);
    open_gate(&server);
    assert_eq!(worker.end().await.said(), (0, "a", ""));
    assert_eq!(detached.end().await.said(), (0, "bc", "started\n"));
}

#[tokio::test]
async fn commands_and_their_children_end_with_a_worker_that_is_killed() {
    let server = Server::start().await;
    // The first job leaves a daemon behind, which is no longer the worker's to end.
    let script = r#"trap '' TERM; sleep 100 >&- 2>&- & echo $! >&2; [ "$(cat)" = daemon ] || wait"#;
    let mut worker = work(&server, &["-c2"], script);
    let mut children = Vec::new();
    for body in ["daemon", "", ""] {
        server.post("/queues/q/jobs", body).await;
        children.push(worker.error_line().await);
    }
    worker.signal(Signal::KILL);
    let daemon = children.remove(0);
    eventually("the children have ended", async || !children.iter().any(|it| is_running(it))).await;
    assert!(is_running(&daemon));
    kill_process(Pid::from_raw(daemon.parse().unwrap()).unwrap(), Signal::KILL).unwrap();
}
