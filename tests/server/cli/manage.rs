//! Following one job or call, and managing a queue.

use serde_json::json;

use super::*;

/// The words of each line that a command printed, having succeeded in silence.
async fn printed(server: &Server, words: &[&str]) -> Vec<String> {
    let ended = run(server, words).await;
    assert_eq!((ended.code, &*ended.stderr), (0, ""), "{words:?}");
    ended
        .said()
        .1
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect()
}

#[tokio::test]
async fn one_job_is_listed_shown_retried_and_cancelled() {
    let server = Server::start().await;
    let options =
        ["--at=2090-01-01T09:00:00+01:00", "--max-attempts=1", "--timeout=1m", "--attr=k=v"];
    run(&server, &[&["push", "q", "first"], &options[..]].concat()).await;
    run_with_input(&server, &[&["push", "q", "--lines"], &options[..]].concat(), b"\xff").await;
    for id in ["1", "2"] {
        let shown = printed(&server, &["job", "q", id]).await;
        for line in [
            "state delayed",
            "due 2090-01-01T08:00:00Z",
            "max_attempts 1",
            "timeout 60",
            "attributes k=v",
        ] {
            assert!(shown.iter().any(|it| it == line), "{line}: {shown:?}");
        }
    }
    assert_eq!(run(&server, &["job", "q", "2", "--body"]).await.stdout, b"\xff");

    printed(&server, &["retry", "q", "1"]).await;
    run(&server, &["retry", "q", "1"]).await.assert_failed(1, "error: ");
    work(&server, &["-n1", "--name=w"], "echo because >&2; exit 1").end().await;
    let dead = printed(&server, &["jobs", "q", "--state=dead"]).await;
    assert!(
        dead.len() == 2 && dead[1].starts_with("1 1 ") && dead[1].ends_with(" first [because]"),
        "{dead:?}"
    );
    let workers = printed(&server, &["workers"]).await;
    assert!(workers[1].starts_with("0 1 ") && workers[1].ends_with(" w [q]"), "{workers:?}");

    printed(&server, &["cancel", "q", "2"]).await;
    for action in ["job", "cancel", "retry"] {
        run(&server, &[action, "q", "2"]).await.assert_failed(5, "error: ");
    }
    assert!(run(&server, &["cancel", "q", "my-call"]).await.stderr.contains("--call"));
}

#[tokio::test]
async fn jobs_are_listed_past_the_first_page_and_up_to_a_limit() {
    let server = Server::start().await;
    run_with_input(&server, &["push", "q", "--lines"], "x\n".repeat(1005).as_bytes()).await;
    assert_eq!(printed(&server, &["jobs", "q"]).await.len(), 1 + 1005);
    let jobs = run(&server, &["jobs", "q", "-n1002", "--json"]).await.json();
    assert_eq!((jobs.len(), &jobs[1001]["id"]), (1002, &json!("1002")));
}

#[tokio::test]
async fn a_queue_is_configured_paused_redriven_purged_and_deleted() {
    let server = Server::start().await;
    let made = run(&server, &["configure", "q", "--max-attempts=1", "--lease=2m"]).await;
    assert!(made.code == 0 && made.stderr.contains("creating it"), "{made:?}");
    let settings = printed(&server, &["configure", "q"]).await;
    assert!(settings.contains(&"lease 120".into()) && settings.contains(&"max_attempts 1".into()));
    let figure = async |name: &str| server.get("/queues/q").await.json()[name].take();
    for (action, is_paused) in [("pause", true), ("resume", false)] {
        printed(&server, &[action, "q"]).await;
        assert_eq!(figure("paused").await, is_paused);
    }
    run_with_input(&server, &["push", "q", "--lines"], b"a\nb\nc").await;
    assert_eq!(run(&server, &["purge", "q"]).await.code, 2);
    for (action, ready) in [
        (&["redrive", "q"][..], 3),
        (&["purge", "q", "--state=dead"], 2),
        (&["purge", "q", "--all"], 0),
    ] {
        work(&server, &["-n1"], "exit 1").end().await;
        printed(&server, action).await;
        assert_eq!(json!([figure("ready").await, figure("dead").await]), json!([ready, 0]));
    }
    printed(&server, &["delete", "q"]).await;
    for action in ["jobs", "configure", "resume", "redrive", "delete"] {
        run(&server, &[action, "q"]).await.assert_failed(5, "error: ");
    }
}

#[tokio::test]
async fn a_detached_call_is_followed_by_its_id_with_no_admin_token() {
    let server = Server::with(&[("ESUB_ADMIN_TOKEN", "admin")]).await;
    let id = &*printed(&server, &["call", "q", "hi", "--detach", "-tt"]).await.remove(0);
    assert_eq!(printed(&server, &["call", "q", "x", "--detach", "--id=a/b"]).await, ["a/b"]);
    let status = run(&server, &["status", "q", "a/b", "--json"]).await.json();
    assert_eq!(
        status,
        [json!({"id": "a/b", "job": "2", "state": "ready", "ahead": 1, "attempts": 0})]
    );
    run(&server, &["status", "q", id]).await.assert_failed(4, "token");
    run(&server, &["status", "q", "none"]).await.assert_failed(5, "error: ");
    run(&server, &["wait", "q", "a/b", "--wait=10ms"]).await.assert_failed(6, "no reply yet");

    let waiting = start(&server, &["wait", "q", "a/b"]);
    printed(&server, &["cancel", "q", "--call", "a/b"]).await;
    waiting.end().await.assert_failed(7, "cancelled");
    assert_eq!(printed(&server, &["status", "q", "a/b"]).await, ["id a/b", "state cancelled"]);

    let _worker = work(&server, &[], "tr a-z A-Z");
    assert_eq!(printed(&server, &["wait", "q", id, "-tt"]).await, ["HI"]);
    assert_eq!(printed(&server, &["status", "q", id, "-tt"]).await[1], "state done");
    run(&server, &["cancel", "q", "--call", id, "-tt"]).await.assert_failed(1, "error: ");
}

#[tokio::test]
async fn users_text_cannot_drive_a_terminal_or_pass_for_a_field() {
    const NASTY: &str = "a\x1b[2J\u{9b}1m\u{202e}\r\x07\nstate dead";
    let server = Server::start().await;
    let job = json!({"body": NASTY, "attributes": {NASTY: NASTY}});
    server.post("/queues/q/batch/push", json!({"jobs": [job]}).to_string()).await;
    for words in ["jobs q", "job q 1", "job q 1 --body", "job q 1 --json"] {
        // `script` gives the command a terminal.
        let mut script = Command::new("script");
        script.args(["-qec", &format!("'{}' {words}", env!("CARGO_BIN_EXE_esubd")), "/dev/null"]);
        script.env_clear().env("ESUB_SERVER", server.address.to_string()).stdin(Stdio::piped());
        let ended = Running::of(&mut script).end().await;
        let shown = ended.said().1.replace("\r\n", "\n");
        assert!(
            shown.contains("[2J") && !shown.contains(['\x1b', '\u{9b}', '\u{202e}', '\r', '\x07']),
            "{ended:?}"
        );
        assert_eq!(shown.contains("\nstate dead"), words.ends_with("--body"), "{shown}");
        if words.ends_with("--json") {
            assert_eq!(serde_json::from_str::<Value>(&shown).unwrap()["body"], NASTY);
        }
    }
    assert_eq!(run(&server, &["job", "q", "1", "--body"]).await.said(), (0, NASTY, ""));
}
