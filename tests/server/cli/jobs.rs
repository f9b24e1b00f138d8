use serde_json::json;

use super::*;

#[tokio::test]
async fn a_push_carries_its_options_singly_and_by_lines() {
    let server = Server::start().await;
    let options = ["--priority=7", "--label=é", "--attr=Size=a b", "--content-type=text/x"];
    let push = [&["push", "a/b", "--delay=1h", "--ttl=2h"][..], &options].concat();
    assert_eq!(run_with_input(&server, &push, b"x").await.said(), (0, "1\n", ""));
    let by_lines = [&push[..], &["--lines"]].concat();
    assert_eq!(run_with_input(&server, &by_lines, b"x\n").await.said(), (0, "2\n", ""));
    let page = server.get("/queues/a%2Fb/jobs?state=delayed").await.json();
    for job in [&page["jobs"][0], &page["jobs"][1]] {
        let fields = ["body", "priority", "label", "attributes", "content_type"].map(|it| &job[it]);
        assert_eq!(json!(fields), json!(["x", 7, "é", {"size": "a b"}, "text/x"]));
        let spare = job["expires"].as_f64().unwrap() - job["due"].as_f64().unwrap();
        assert_eq!(spare.round(), 3600.0);
    }
    for created in [true, false] {
        let ended = run(&server, &["push", "q", "x", "--unique", "u", "--json"]).await;
        assert_eq!(ended.json(), [json!({"id": "3", "created": created})]);
    }
    run(&server, &["push", "a,b", "x"]).await.assert_failed(1, "Invalid queue");
}

#[tokio::test]
async fn lines_are_pushed_as_they_arrive_and_all_of_them_even_to_a_closed_pipe() {
    let server = Server::start().await;
    let mut push = Running::of(command(&server, &["push", "q", "--lines"]).stdin(Stdio::piped()));
    let mut stdin = push.child.stdin.take().unwrap();
    stdin.write_all(b"\xff\n\n").await.unwrap();
    assert_eq!(push.line().await, "1");
    push.close_stdout();
    stdin.write_all(("job\n".repeat(2500) + "no newline").as_bytes()).await.unwrap();
    drop(stdin);
    assert_eq!(push.end().await.said(), (0, "", ""));
    assert_eq!(server.get("/queues/q").await.json()["ready"], 2502);
    assert_eq!(server.post("/queues/q/take", "").await.body, b"\xff"[..]);
}

#[tokio::test]
async fn a_call_is_one_job_across_a_restart() {
    let server = Server::start().await;
    let mut call = start(&server, &["call", "q", "question", "--wait", "1m"]);
    until_queue(&server, "q", "ready", 1).await;
    let server = restart(server, call.error_line()).await;
    let _worker = start(&server, &["work", "q", "--", "tr", "a-z", "A-Z"]);
    assert_eq!(call.end().await.said(), (0, "QUESTION", ""));
    assert_eq!(server.get("/queues/q").await.json()["totals"]["pushed"], 1);
}

#[tokio::test]
async fn a_call_that_times_out_names_the_id_that_collects_it() {
    let server = Server::start().await;
    let ended = run(&server, &["call", "q", "late", "--wait", "10ms", "--token", "t"]).await;
    ended.assert_failed(6, "--id ");
    let id = ended.stderr.split_whitespace().last().unwrap();
    assert_eq!(
        run(&server, &["work", "q", "-n1", "--content-type=a/b", "--", "cat"]).await.code,
        0
    );
    run(&server, &["call", "q", "", "--id", id]).await.assert_failed(4, "token");
    let ended = run(&server, &["call", "q", "", "--id", id, "--token", "t", "--json"]).await;
    assert_eq!(ended.json(), [json!({"id": id, "content_type": "a/b", "body": "late"})]);
}

#[tokio::test]
async fn queues_are_listed_past_the_first_page() {
    let server = Server::start().await;
    server.post("/queues/a%20b/jobs?delay=1h", "").await;
    server.post("/queues/a%20b/pause", "").await;
    let table = concat!(
        "   READY  DELAYED   LEASED     DEAD  WAITING   OLDEST    STATE  QUEUE\n",
        "       0        1        0        0        0        -   paused  a b\n",
    );
    assert_eq!(run(&server, &["queues"]).await.said(), (0, table, ""));
    for hundred in 0..10 {
        let names: Vec<_> = (0..100).map(|unit| format!("q{hundred}-{unit}")).collect();
        server.post(&format!("/queues/{}/take", names.join(",")), "").await;
    }
    assert_eq!(run(&server, &["queues", "--json"]).await.json().len(), 1001);
    assert_eq!(run(&server, &["queues", "a b", "--json"]).await.json()[0]["delayed"], 1);
    run(&server, &["queues", "none"]).await.assert_failed(5, "none");
    let mut listing = start(&server, &["queues", "--json"]);
    listing.close_stdout();
    assert_eq!(listing.end().await.said(), (0, "", ""));
}

#[tokio::test]
async fn lines_from_windows_are_the_same_jobs_and_a_doubtful_one_is_named() {
    let server = Server::start().await;
    let file = "\u{feff}a.jpg\r\n\r\nb.jpg\r\n";
    let utf16: Vec<_> = file.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (flags, input, last, warning) in [
        (&[][..], file.as_bytes(), "b.jpg", ""),
        (&[], &utf16, "b.jpg", ""),
        (&[], b"a.jpg\nb.jpg \n", "b.jpg ", "warning: line 2 ends in a space"),
        (&["--trim"], b"\ta.jpg\nb.jpg \n", "b.jpg", ""),
    ] {
        let ended =
            run_with_input(&server, &[&["push", "q", "--lines"], flags].concat(), input).await;
        assert_eq!((ended.code, ended.stderr.split(',').next()), (0, Some(warning)));
        let taken = server.post("/queues/q/batch/take", "").await.json();
        let bodies: Vec<_> =
            taken["jobs"].as_array().unwrap().iter().map(|job| &job["body"]).collect();
        assert_eq!(bodies, ["a.jpg", last]);
    }
}
