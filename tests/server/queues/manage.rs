//! Settings, figures, lists and the operator's actions.

use serde_json::{Value, json};

use crate::support::{Client, Server};

#[tokio::test]
async fn settings_are_merged_and_applied() {
    let server = Server::start().await;
    assert_eq!(server.get("/queues/q").await.problem(), (404, "unknown_queue".into()));
    server.configure_queue(json!({ "lease": "2m", "max_jobs": 1 })).await;
    let queue = server.configure_queue(json!({ "delay": 3600.5, "retention": "7d" })).await.json();
    let expected = json!({
        "lease": 120.0, "delay": 3600.5, "retention": 604_800.0, "max_attempts": 10, "max_jobs": 1,
        "timeout": 0.0, "backoff": 1.0, "max_backoff": 300.0,
        "concurrency": 0, "group_concurrency": 1, "rate": null,
    });
    assert_eq!(queue["settings"], expected);
    assert_eq!(server.configure_queue(expected).await.status, 200);
    for bad in [json!({ "lease": 0 }), json!({ "max_jobs": -1 }), json!({ "leese": 1 })] {
        assert_eq!(server.configure_queue(bad).await.problem().0, 400);
    }
    server.push_job("", "a").await;
    assert_eq!(server.queue_figures().await["delayed"], 1);
    assert_eq!(server.post("/queues/q/jobs", "b").await.problem(), (429, "queue_full".into()));
}

#[tokio::test]
async fn a_paused_queue_accepts_jobs_and_hands_them_out_on_resume() {
    let server = Server::start().await;
    assert_eq!(server.post("/queues/q/pause", "").await.status, 204);
    server.push_job("", "a").await;
    assert_eq!(server.take_job("").await.status, 204);
    let waiting = server.spawn("POST /queues/q/take?wait=50", "");
    server.until_figure("waiting", 1).await;
    assert_eq!(server.post("/queues/q/resume", "").await.status, 204);
    assert_eq!(waiting.await.unwrap().text(), "a");
}

/// One field of every entry, over all pages.
async fn pages(client: &Client, path: &str, list: &str, field: &str) -> Vec<Value> {
    let (mut found, mut after) = (Vec::new(), String::new());
    loop {
        let page = client.get(&format!("{path}?limit=2&after={after}")).await.json();
        found.extend(page[list].as_array().unwrap().iter().map(|entry| entry[field].clone()));
        let Some(next) = page["next"].as_str() else { return found };
        after = next.to_owned();
    }
}

#[tokio::test]
async fn lists_come_in_pages() {
    let server = Server::start().await;
    let names = ["a", "b", "c", "d", "q"];
    for name in names {
        server.post(&format!("/queues/{name}/take?worker={name}"), "").await;
    }
    for name in names {
        server.push_job("", name).await;
    }
    assert_eq!(pages(&server, "/queues", "queues", "name").await, names);
    assert_eq!(pages(&server, "/workers", "workers", "name").await, names);
    assert_eq!(pages(&server, "/queues/q/jobs", "jobs", "body").await, names);
    server.push_job("priority=0", "aé").await;
    assert_eq!(server.get("/queues/q/jobs?preview=2").await.json()["jobs"][0]["body"], "a");
}

#[tokio::test]
async fn work_shows_in_figures_and_metrics() {
    let server = Server::start().await;
    for action in ["ack", "nack"] {
        server.push_job("", "a").await;
        server.settle_job(&server.take_job("worker=ada").await, action, "").await;
    }
    let totals = json!({ "pushed": 2, "taken": 2, "acked": 1, "failed": 1, "died": 0, "expired": 0, "cancelled": 0 });
    assert_eq!(server.queue_figures().await["totals"], totals);
    let worker = &server.get("/workers").await.json()["workers"][0];
    let seen = json!([worker["queues"], worker["processed"], worker["failed"]]);
    assert_eq!(seen, json!([["q"], 1, 1]));
    assert_eq!(server.metric("esub_jobs_pushed_total").await, 2.0);
    assert_eq!(server.metric(r#"esub_queue_jobs{queue="q",state="ready"}"#).await, 1.0);
}

#[tokio::test]
async fn the_operators_routes_need_the_admin_token() {
    let server = Server::with(&[("ESUB_API_TOKEN", "api"), ("ESUB_ADMIN_TOKEN", "admin")]).await;
    let status = async |line, token| {
        server.send(line, &[("authorization", &format!("Bearer {token}"))], "").await.status
    };
    assert_eq!(status("POST /queues/q/jobs", "wrong").await, 401);
    assert_eq!(status("POST /queues/q/jobs", "api").await, 201);
    for line in [
        "GET /queues",
        "GET /workers",
        "GET /queues/q",
        "GET /queues/q/jobs",
        "PUT /queues/q",
        "POST /queues/q/pause",
        "POST /queues/q/resume",
        "POST /queues/q/redrive",
        "POST /queues/q/purge",
        "DELETE /queues/q",
    ] {
        assert_eq!(status(line, "api").await, 403, "{line}");
        assert!(matches!(status(line, "admin").await, 200 | 204), "{line}");
    }
    assert_eq!(status("DELETE /queues/q", "admin").await, 404);
}
