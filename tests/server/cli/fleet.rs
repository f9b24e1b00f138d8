use serde_json::json;

use super::*;

#[tokio::test]
async fn limits_are_set_shown_and_removed() {
    let server = Server::start().await;
    for _ in 0..2 {
        run(&server, &["push", "q", "x"]).await;
    }
    let limits = ["configure", "q", "--json", "--concurrency=1", "--group-concurrency=2"];
    let settings = run(&server, &[&limits[..], &["--rate=10/1m"]].concat()).await.json().remove(0);
    let shown = ["concurrency", "group_concurrency", "rate"].map(|name| &settings[name]);
    assert_eq!(json!(shown), json!([1, 2, {"jobs": 10, "per": 60.0}]));
    server.post("/queues/q/take", "").await;
    assert!(run(&server, &["queues"]).await.said().1.ends_with("at limit  q\n"));
    let removed = run(&server, &["configure", "q", "--json", "--rate=0"]).await;
    assert_eq!(removed.json()[0]["rate"], Value::Null);
    assert_eq!(run(&server, &["configure", "q", "--rate=10"]).await.code, 2);
}

#[tokio::test]
async fn a_command_is_told_its_group_and_its_trace() {
    const PARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let server = Server::start().await;
    server.send("POST /queues/q/jobs", &[("traceparent", PARENT)], "").await;
    run(&server, &["push", "q", "", "--group", "tenant é"]).await;
    let ended = work(&server, &["-n2"], r#"echo "$ESUB_JOB_GROUP/$TRACEPARENT""#).end().await;
    assert_eq!(ended.said(), (0, &*format!("/{PARENT}\ntenant é/\n"), ""));
}

#[tokio::test]
async fn a_schedule_is_set_listed_and_removed() {
    let server = Server::start().await;
    let set = ["schedule", "q", "tick", "--name=a/b", "--cron=* * * * * *", "--label=l"];
    assert!(run(&server, &set).await.said().1.ends_with("Z  a/b  [* * * * * *, UTC]\n"));
    let worker = work(&server, &["-n1", "--label=l"], "cat");
    assert_eq!(worker.end().await.said(), (0, "tick", ""));
    assert_eq!(run(&server, &["schedules", "q", "--json"]).await.json()[0]["name"], "a/b");
    assert_eq!(run(&server, &["unschedule", "q", "a/b"]).await.said(), (0, "", ""));
    run(&server, &["unschedule", "q", "a/b"]).await.assert_failed(5, "no such schedule");
    run(&server, &[&set[..], &["--zone=Berlin"]].concat()).await.assert_failed(1, "zone");
}
