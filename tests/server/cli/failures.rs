//! What `esubd work` makes of a job that does not succeed.

use serde_json::json;

use super::*;

/// Seconds from the first delayed job's failure to its next attempt.
async fn pause(server: &Server) -> f64 {
    let job = first_job(server, "delayed").await;
    job["due"].as_f64().expect("no delayed job") - job["failed"].as_f64().unwrap()
}

#[tokio::test]
async fn a_plain_job_backs_off_unless_a_delay_is_named_and_a_call_does_not() {
    let server = Server::start().await;
    run(&server, &["configure", "q", "--backoff=1h", "--max-backoff=1h", "--max-attempts=3"]).await;
    for (flags, seconds) in
        [(&["-n1"][..], 900.0..7200.0), (&["-n1", "--retry-delay=5m"], 299.0..301.0)]
    {
        server.post("/queues/q/jobs", "").await;
        work(&server, flags, "exit 1").end().await;
        assert!(seconds.contains(&pause(&server).await), "{flags:?}");
        server.post("/queues/q/purge", "").await;
    }
    server.post("/queues/q/jobs", "").await;
    work(&server, &["-n3", "--retry-delay=0"], "exit 1").end().await;
    assert_eq!(first_job(&server, "dead").await["attempts"], 3);
    let _worker = work(&server, &[], "echo attempt $ESUB_JOB_ATTEMPTS >&2; exit 1");
    run(&server, &["call", "q", "x"]).await.assert_failed(7, "attempt 3");
}

#[tokio::test]
async fn named_exit_codes_fail_a_job_for_good_or_snooze_it() {
    let server = Server::start().await;
    let flags = ["-n2", "--final-exit=64,65", "--snooze-exit=75", "--snooze-delay=1h"];
    for between in [Between::open(&server).await, Between::with_no_websockets(&server).await] {
        run(&server, &["push", "q", "65"]).await;
        run(&server, &["push", "q", "75", "--max-attempts=1"]).await;
        let flags = [&flags[..], &[between.flag.as_str()]].concat();
        work(&server, &flags, "echo why >&2; exit $(cat)").end().await;
        let dead = first_job(&server, "dead").await;
        assert_eq!(json!([dead["attempts"], dead["reason"]]), json!([1, "exit status: 65\nwhy"]));
        let snoozed = first_job(&server, "delayed").await;
        assert_eq!(snoozed["attempts"], 0);
        assert!(snoozed["due"].as_f64().unwrap() >= snoozed["created"].as_f64().unwrap() + 3600.0);
        server.post("/queues/q/purge", "").await;
    }
    let both = work(&server, &["--final-exit=3", "--snooze-exit=2,3"], "true");
    both.end().await.assert_failed(2, "3 is in both");
}

#[tokio::test]
async fn a_cancel_gives_the_command_sigterm_and_frees_the_worker() {
    let server = Server::start().await;
    for between in [Between::open(&server).await, Between::with_no_websockets(&server).await] {
        let mut worker = work(&server, &["-n2", "--lease=1h", &between.flag], UNTIL_TERM);
        for (start, cancel) in
            [(&["push", "q", "x"][..], &[][..]), (&["call", "q", "x", "-d"], &["--call"])]
        {
            let id = run(&server, start).await.said().1.trim().to_owned();
            assert_eq!(worker.error_line().await, "started");
            assert_eq!(
                run(&server, &[&["cancel", "q", &id], cancel].concat()).await.said(),
                (0, "", "")
            );
            assert_eq!(worker.error_line().await, "terminated");
            assert!(worker.error_line().await.contains("cancelled"));
        }
        assert_eq!(worker.end().await.code, 0);
    }
    let totals = totals(&server).await;
    assert_eq!(json!([totals["taken"], totals["cancelled"], totals["acked"]]), json!([4, 4, 0]));
}

#[tokio::test]
async fn a_jobs_own_timeout_ends_its_command() {
    let server = Server::start().await;
    let worker = work(&server, &["-n1"], "sleep 1000");
    let call = ["call", "q", "x", "--timeout=200ms", "--max-attempts=1"];
    run(&server, &call).await.assert_failed(7, "timed out");
    assert_eq!(worker.end().await.code, 0);
}

#[tokio::test]
async fn stopping_a_worker_spends_no_attempt() {
    let server = Server::start().await;
    run(&server, &["push", "q", "x", "--max-attempts=1"]).await;
    for is_whole_service in [false, true] {
        let mut worker = work(&server, &[], "echo $$ >&2; exec sleep 100");
        let command = Pid::from_raw(worker.error_line().await.parse().unwrap()).unwrap();
        worker.signal(Signal::TERM);
        assert!(worker.error_line().await.contains("finishing"));
        match is_whole_service {
            true => kill_process(command, Signal::TERM).unwrap(),
            false => worker.signal(Signal::TERM),
        }
        assert_eq!(worker.end().await.code, 0);
        assert_eq!(first_job(&server, "ready").await["attempts"], 0);
    }
}
