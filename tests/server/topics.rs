//! Topics and subscriptions.

use serde_json::{Value, json};

use crate::dialects::server_with;
use crate::support::{Client, eventually};

impl Client {
    async fn subscribe(&self, name: &str, subscription: Value) {
        let answer = self.put_json(&format!("/topics/t/subscriptions/{name}"), subscription).await;
        assert_eq!(answer.status, 200, "{answer:?}");
    }

    /// The queues that got a copy, joined by spaces.
    async fn publish(&self, headers: &[(&str, &str)]) -> String {
        let answer = self.send("POST /topics/t/jobs?label=l", headers, "news").await.json();
        let jobs = answer["jobs"].as_array().unwrap().iter();
        jobs.map(|job| job["queue"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    }
}

#[tokio::test]
pub async fn a_publish_copies_to_each_matching_queue_once() {
    let server = server_with(&[]).await;
    server.subscribe("all", json!({"queue": "a"})).await;
    server.subscribe("again", json!({"queue": "a", "filter": {}})).await;
    server.subscribe("eu", json!({"queue": "b", "filter": {"Region": ["de", "fr"]}})).await;
    server.subscribe("big", json!({"queue": "c", "filter": {"region": "fr", "size": "big"}})).await;
    let server = server.crash_and_restart().await;
    eventually("it is ready", async || server.get("/ready").await.status == 200).await;
    let (fr, big) = (("esub-attr-region", "fr"), ("esub-attr-size", "big"));
    assert_eq!(server.publish(&[]).await, "a");
    assert_eq!(server.publish(&[("esub-attr-region", "FR"), big]).await, "a");
    assert_eq!(server.publish(&[fr]).await, "a b");
    assert_eq!(server.publish(&[fr, big]).await, "a b c");
    let copy = server.post("/queues/c/take?label=l", "").await;
    assert_eq!((copy.said(), copy.header("esub-attr-size")), ((200, "news"), Some("big")));
    assert_eq!(server.get("/queues/a").await.json()["ready"], 4);
}

#[tokio::test]
pub async fn a_publish_is_all_or_nothing() {
    let server = server_with(&[("ESUB_MAX_BODY", "1000"), ("ESUB_MAX_BUFFERED", "1000")]).await;
    server.subscribe("a", json!({"queue": "a"})).await;
    server.subscribe("b", json!({"queue": "b"})).await;
    server.put_json("/queues/b", json!({"max_jobs": 1})).await;
    assert_eq!(server.post("/topics/t/jobs", [b'x'; 501]).await.status, 413);
    for (query, status) in [("?unique=u", 201), ("?unique=u", 200), ("", 429)] {
        assert_eq!(server.post(&format!("/topics/t/jobs{query}"), "x").await.status, status);
    }
    assert_eq!(server.get("/queues/a").await.json()["ready"], 1);
}

#[tokio::test]
pub async fn topics_and_subscriptions_are_listed_replaced_and_deleted() {
    let server = server_with(&[]).await;
    assert_eq!(server.post("/topics/t/jobs", "x").await.json()["code"], "unknown_topic");
    assert_eq!(server.send("PUT /topics/u", &[], "").await.json()["subscriptions"], 0);
    assert_eq!(server.post("/topics/u/jobs", "x").await.said(), (200, r#"{"jobs":[]}"#));
    for (name, queue) in [("one", "old"), ("one", "a"), ("two", "b"), ("three", "c")] {
        server.subscribe(name, json!({"queue": queue})).await;
    }
    assert_eq!(server.send("PUT /topics/t", &[], "").await.json()["subscriptions"], 3);
    let page = server.get("/topics?limit=1").await.json();
    assert_eq!((&page["topics"][0]["name"], &page["next"]), (&json!("t"), &json!("t")));
    assert_eq!(server.get("/topics?after=t").await.json()["topics"][0]["name"], "u");
    assert_eq!(server.get("/topics/t/subscriptions/one").await.json()["queue"], "a");

    assert_eq!(server.delete_at("/topics/t/subscriptions/two").await.status, 204);
    assert_eq!(server.delete_at("/topics/t/subscriptions/two").await.status, 404);
    assert_eq!(server.delete_at("/queues/c").await.status, 204);
    let left = server.get("/topics/t/subscriptions").await.json();
    assert_eq!(left["subscriptions"].as_array().unwrap().len(), 1);
    assert_eq!(server.publish(&[]).await, "a");
    assert_eq!(server.delete_at("/topics/t").await.status, 204);
    assert_eq!(server.get("/topics/t").await.status, 404);
    assert_eq!(server.get("/queues/a").await.json()["ready"], 1);
}

#[tokio::test]
pub async fn subscriptions_made_at_once_are_all_kept() {
    let server = server_with(&[]).await;
    let add = |n| server.spawn(&format!("PUT /topics/t/subscriptions/{n}"), r#"{"queue":"q"}"#);
    for adding in (0..20).map(add).collect::<Vec<_>>() {
        assert_eq!(adding.await.unwrap().status, 200);
    }
    assert_eq!(server.get("/topics/t").await.json()["subscriptions"], 20);
}

#[tokio::test]
async fn bad_subscriptions_are_refused_with_the_cause() {
    let server = server_with(&[]).await;
    for (subscription, cause) in [
        (json!({}), "queue"),
        (json!({"queue": "a,b"}), "comma"),
        (json!({"queue": "q", "filter": {"n": 1}}), "list of strings"),
        (json!({"queue": "q", "filter": {"n": []}}), "empty list"),
        (json!({"queue": "q", "filters": {}}), "filters"),
    ] {
        let answer = server.put_json("/topics/t/subscriptions/s", subscription).await;
        assert!(answer.status == 400 && answer.text().contains(cause), "{answer:?}");
    }
    let marked =
        server.send("PUT /topics/m/subscriptions/s", &[], "\u{feff}{\"queue\":\"q\"}").await;
    assert_eq!(marked.status, 200);
    assert_eq!(server.post("/topics/a,b/jobs", "").await.json()["code"], "invalid_name");
    let wide = json!({"queue": "q", "filter": {"n": "v".repeat(60_000)}});
    for (n, status) in [200, 200, 200, 200, 409].into_iter().enumerate() {
        let path = format!("/topics/t/subscriptions/{n}");
        assert_eq!(server.put_json(&path, wide.clone()).await.status, status);
    }
}

#[tokio::test]
async fn only_publishing_is_open_to_the_api_token() {
    let server = server_with(&[("ESUB_API_TOKEN", "api"), ("ESUB_ADMIN_TOKEN", "admin")]).await;
    let api = [("authorization", "Bearer api")];
    for path in ["/topics/t", "/topics/t/subscriptions/s", "/queues/q/push"] {
        for method in ["GET", "PUT", "DELETE"] {
            assert_eq!(server.send(&format!("{method} {path}"), &api, "").await.status, 403);
        }
    }
    for line in ["GET /topics", "GET /topics/t/subscriptions"] {
        assert_eq!(server.send(line, &api, "").await.status, 403);
    }
    server.send("PUT /topics/t", &[("authorization", "Bearer admin")], "").await;
    assert_eq!(server.send("POST /topics/t/jobs", &api, "").await.status, 200);
}
