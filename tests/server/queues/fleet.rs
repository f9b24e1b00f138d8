//! Groups, limits, schedules and traces, through the routes. The store's contract has their rules.

use serde_json::{Value, json};

use crate::support::{Answer, Server};

const PARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

async fn schedule(server: &Server, name: &str, body: Value) -> Answer {
    server.send(&format!("PUT /queues/q/schedules/{name}"), &[], body.to_string()).await
}

#[tokio::test]
async fn groups_take_turns_and_keep_their_order() {
    let server = Server::start().await;
    for body in ["a1", "a2", "b1"] {
        server.push_job(&format!("group={}", &body[..1]), body).await;
    }
    let (first, second) = (server.take_job("").await, server.take_job("").await);
    assert_eq!(
        [first.text(), second.text(), first.header("esub-group").unwrap()],
        ["a1", "b1", "a"]
    );
    assert_eq!(server.queue_figures().await["held_back"], "groups");
    let mut worker = server.worker("").await;
    server.settle_job(&first, "ack", "").await;
    let job = worker.expect("job").await;
    assert_eq!((&job["body"], &job["group"]), (&json!("a2"), &json!("a")));
}

#[tokio::test]
async fn limits_hold_for_live_calls_too() {
    let server = Server::start().await;
    let mut worker = server.worker("prefetch=5").await;
    let rate = json!({ "jobs": 1, "per": 3600.0 });
    for (limit, lifted, why) in [
        (json!({ "concurrency": 1 }), json!({ "concurrency": 0 }), "concurrency"),
        (json!({ "rate": rate }), json!({ "rate": null }), "rate"),
    ] {
        let settings = &server.configure_queue(limit.clone()).await.json()["settings"];
        assert_eq!(settings[why], limit[why]);
        let calls = [(); 2].map(|()| server.spawn("POST /call/q?live=1", "x"));
        let first = worker.expect("job").await;
        server.until_figure("ready", 1).await;
        assert_eq!(server.queue_figures().await["held_back"], why);
        server.configure_queue(lifted).await;
        worker.echo().await;
        worker.send_json(json!({ "type": "ack", "lease": first["lease"] })).await;
        for call in calls {
            assert_eq!(call.await.unwrap().status, 200);
        }
    }
    for bad in [
        json!(10),
        json!({ "jobs": 0, "per": 1 }),
        json!({ "jobs": 1, "per": 0 }),
        json!({ "per": 1 }),
    ] {
        let answer = server.configure_queue(json!({ "rate": bad })).await;
        assert!(answer.status == 400 && answer.text().contains("rate"), "{answer:?}");
    }
}

#[tokio::test]
async fn a_schedule_pushes_its_job_and_outlasts_a_crash() {
    let server = Server::start().await;
    let nightly = json!({ "cron": "0 3 * * *", "zone": "Asia/Kolkata", "job": { "body": "n" } });
    let next = schedule(&server, "nightly", nightly).await.json()["next"].clone();
    let at = |run: usize| next[run].as_f64().unwrap();
    assert_eq!((at(0) % 86_400.0, at(4) - at(0)), (21.5 * 3600.0, 4.0 * 86_400.0));
    schedule(
        &server,
        "often",
        json!({ "cron": "* * * * * *", "job": { "body": "tick", "label": "l" } }),
    )
    .await;
    let server = server.crash_and_restart().await;
    let mut instants = Vec::new();
    for _ in 0..2 {
        let job = server.take_job("wait=50&label=l").await;
        assert_eq!(job.text(), "tick");
        instants.push(job.header("esub-attr-scheduled").unwrap().parse::<u64>().unwrap());
    }
    assert!(instants[0] < instants[1]);
    let page = server.get("/queues/q/schedules?limit=1").await.json();
    assert_eq!(
        (&page["schedules"][0]["job"], &page["next"]),
        (&json!({ "body": "n" }), &json!("nightly"))
    );
    assert_eq!(server.send("DELETE /queues/q/schedules/often", &[], "").await.status, 204);
    assert_eq!(
        server.get("/queues/q/schedules/often").await.problem(),
        (404, "unknown_schedule".into())
    );
}

#[tokio::test]
async fn a_bad_schedule_is_told_its_field() {
    let server = Server::start().await;
    for (name, value, cause) in [
        ("cron", json!("0 25 * * *"), "Invalid cron"),
        ("cron", json!("0 0 30 2 *"), "Invalid cron"),
        ("zone", json!("Berlin"), "Invalid zone"),
        ("job", json!({ "body": "", "prio": 1 }), "job: "),
        ("job", json!({ "body": "", "at": 5 }), "job: Invalid at"),
        ("job", json!(null), "Invalid job"),
    ] {
        let mut body = json!({ "cron": "0 3 * * *", "job": { "body": "" } });
        body[name] = value;
        let answer = schedule(&server, "s", body).await;
        assert!(answer.status == 400 && answer.text().contains(cause), "{cause}: {answer:?}");
    }
}

#[tokio::test]
async fn a_trace_reaches_the_worker_unless_it_is_invalid() {
    let server = Server::start().await;
    for (parent, state, kept) in [
        (PARENT, "a=1,b=2", [Some(PARENT), Some("a=1,b=2")]),
        (PARENT, "NOT VALID", [Some(PARENT), None]),
        ("00-short", "a=1", [None, None]),
    ] {
        server
            .send("POST /queues/q/jobs", &[("traceparent", parent), ("tracestate", state)], "")
            .await;
        let job = server.take_job("").await;
        assert_eq!(["traceparent", "tracestate"].map(|name| job.header(name)), kept);
    }
    let (mut worker, mut caller) = (server.worker("").await, server.socket("/call").await);
    for live in [true, false] {
        let call = json!({ "type": "call", "ref": live.to_string(), "queue": "q", "live": live, "traceparent": PARENT });
        caller.send_json(call).await;
        assert_eq!(worker.echo().await["traceparent"], PARENT);
    }
}
