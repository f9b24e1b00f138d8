//! Live calls.

use serde_json::json;

use crate::support::Server;

const LIVE: &str = "POST /call/q?live=1";

#[tokio::test]
async fn a_live_call_is_answered_and_counted_with_no_commit() {
    let server = Server::start().await;
    let mut worker = server.worker("worker=w").await;
    let commits = server.metric("esub_store_commits_total").await;
    for body in ["one", "two"] {
        let call = server.spawn(LIVE, body);
        let job = worker.echo().await;
        assert_eq!((&job["live"], &job["attempts"]), (&json!(true), &json!(1)));
        let answer = call.await.unwrap();
        assert_eq!((answer.said(), answer.header("esub-call-id")), ((200, body), None));
    }
    let totals = &server.queue_figures().await["totals"];
    assert_eq!([&totals["pushed"], &totals["taken"], &totals["acked"]], [2, 2, 2]);
    assert_eq!(server.get("/workers").await.json()["workers"][0]["processed"], 2);
    assert_eq!(server.metric("esub_calls_live_total").await, 2.0);
    assert_eq!(server.metric("esub_store_commits_total").await, commits);
}

#[tokio::test]
async fn what_needs_the_store_is_refused() {
    let server = Server::start().await;
    for query in ["id=a", "unique=a", "delay=1", "at=1"] {
        let answer = server.post(&format!("/call/q?live=1&{query}"), "").await;
        assert_eq!(answer.problem(), (400, "invalid_parameter".into()), "{query}");
    }
}

#[tokio::test]
async fn a_caller_that_leaves_or_times_out_cancels() {
    let server = Server::start().await;
    let mut worker = server.worker("cancel=1").await;
    let call = server.spawn(LIVE, "x");
    let job = worker.expect("job").await;
    call.abort();
    assert_eq!(worker.expect("cancel").await["lease"], job["lease"]);
    let settled = worker.settle(&job, json!({ "type": "ack" })).await;
    assert_eq!((&settled["code"], &settled["cancelled"]), (&json!("lease_lost"), &json!(true)));
    worker.close().await;

    let late = server.post("/call/q?live=1&wait=200ms", "x").await;
    assert_eq!((late.problem(), late.header("location")), ((504, "call_timeout".into()), None));
    server.until_figure("ready", 0).await;
}

#[tokio::test]
async fn failures_count_and_a_lost_call_goes_to_another_worker() {
    let server = Server::start().await;
    let mut first = server.worker("").await;
    let call = server.spawn("POST /call/q?live=1&max_attempts=3", "x");
    let job = first.expect("job").await;
    first.settle(&job, json!({ "type": "nack", "count": false })).await;
    let job = first.expect("job").await;
    first.settle(&job, json!({ "type": "nack", "reason": "once" })).await;
    let job = first.expect("job").await;
    assert_eq!((&job["attempts"], &job["reason"]), (&json!(2), &json!("once")));
    let mut second = server.worker("").await;
    drop(first);
    let job = second.expect("job").await;
    assert_eq!((&job["attempts"], &job["live"]), (&json!(3), &json!(true)));
    second.settle(&job, json!({ "type": "nack", "reason": "the last" })).await;
    let answer = call.await.unwrap();
    assert_eq!((answer.status, &answer.json()["detail"]), (502, &json!("the last")));
}

#[tokio::test]
async fn a_rule_of_the_store_sends_it_through_the_store() {
    let server = Server::start().await;
    let call = server.spawn(LIVE, "no websocket worker");
    server.settle_job(&server.take_job("wait=50").await, "ack", "by HTTP").await;
    assert_eq!(call.await.unwrap().said(), (200, "by HTTP"));

    let mut worker = server.worker("").await;
    let call = server.spawn(LIVE, "first");
    let job = worker.expect("job").await;
    worker.settle(&job, json!({ "type": "nack", "delay": "10ms" })).await;
    let job = worker.echo().await;
    assert_eq!((&job["attempts"], &job["live"]), (&json!(2), &json!(null)));
    assert_eq!(call.await.unwrap().said(), (200, "first"));

    let call = server.spawn("POST /call/q?live=1&label=gpu", "labelled");
    assert_eq!(worker.echo().await["label"], "gpu");
    assert_eq!(call.await.unwrap().status, 200);

    server.post("/queues/q/pause", "").await;
    let call = server.spawn(LIVE, "paused");
    server.until_figure("ready", 1).await;
    server.post("/queues/q/resume", "").await;
    worker.echo().await;
    assert_eq!(call.await.unwrap().said(), (200, "paused"));
    server.until_metric("esub_store_reply_bytes", 0).await;
}

#[tokio::test]
async fn a_full_worker_gets_no_call_and_the_least_busy_gets_the_next() {
    let server = Server::start().await;
    let mut slow = server.worker("prefetch=2").await;
    let _stuck = server.spawn(LIVE, "stuck");
    slow.expect("job").await;
    let mut fast = server.worker("").await;
    for _ in 0..5 {
        let call = server.spawn(LIVE, "quick");
        fast.echo().await;
        assert_eq!(call.await.unwrap().status, 200);
    }
    fast.close().await;
    let _second = server.spawn(LIVE, "second");
    slow.expect("job").await;
    let _third = server.spawn(LIVE, "third");
    server.until_figure("ready", 1).await;
    slow.sync().await;
}

#[tokio::test]
async fn live_and_stored_work_share_a_slot() {
    let server = Server::start().await;
    let mut worker = server.worker("").await;
    let mut caller = server.socket("/call").await;
    let call =
        |n: u32| json!({ "type": "call", "ref": n, "queue": "q", "live": true, "body": "live" });
    caller.send_json(call(0)).await;
    let first = worker.expect("job").await;
    let backlog = json!({ "jobs": vec![json!({ "body": "stored" }); 500] });
    server.post("/queues/q/batch/push", backlog.to_string()).await;
    worker.settle(&first, json!({ "type": "ack" })).await;
    // A call always waits, and so does the backlog. A busy machine may send some through the store.
    let (mut live, mut stored) = (0, 0);
    for n in 1..400 {
        caller.send_json(call(n)).await;
        caller.sync_past_replies().await;
        let job = worker.echo().await;
        live += u32::from(job["live"] == true);
        stored += u32::from(job["body"] == "stored");
        if live >= 5 && stored >= 5 {
            return;
        }
    }
    panic!("{live} live calls and {stored} stored jobs");
}

#[tokio::test]
async fn a_worker_written_for_esub_answers_through_reply_to() {
    let server = Server::start().await;
    let mut worker = server.worker("").await;
    let call = server.spawn(LIVE, "x");
    let job = worker.expect("job").await;
    let path = job["reply_to"].as_str().unwrap().split_once("/rep/").unwrap().1;
    let guessed = format!("/rep/{}-0", path.rsplit_once('-').unwrap().0);
    assert_eq!(server.post(&guessed, "no").await.status, 403);
    assert_eq!(server.post(&format!("/rep/{path}"), "yes").await.status, 200);
    assert_eq!(call.await.unwrap().said(), (200, "yes"));
    assert_eq!(server.post(&format!("/rep/{path}"), "again").await.status, 404);
}

#[tokio::test]
async fn an_attempt_times_out() {
    let server = Server::start().await;
    let _worker = server.worker("").await;
    let answer = server.post("/call/q?live=1&timeout=50ms&max_attempts=1", "x").await;
    assert_eq!((answer.status, &answer.json()["detail"]), (502, &json!("the attempt timed out")));
}

#[tokio::test]
async fn its_lease_is_settled_only_under_its_own_queue() {
    let server = Server::start().await;
    let mut worker = server.worker("").await;
    let call = server.spawn(LIVE, "x");
    let job = worker.expect("job").await;
    let ack = |queues| format!("/queues/{queues}/leases/{}/ack", job["lease"].as_str().unwrap());
    assert_eq!(server.post(&ack("other"), "no").await.problem(), (409, "lease_lost".into()));
    assert_eq!(server.post(&ack("other,q"), "yes").await.status, 204);
    assert_eq!(call.await.unwrap().said(), (200, "yes"));
}
