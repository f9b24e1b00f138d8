//! The pages' headers and the dashboard's data. tests/browser has the pages at work.

use serde_json::json;

use crate::support::redis::Redis;
use crate::support::{Server, eventually};

#[tokio::test]
async fn a_page_is_the_body_of_its_own_401_and_may_load_nothing() {
    let server = Server::with(&[("ESUB_API_TOKEN", "s3cret")]).await;
    for path in ["/dashboard", "/docs"] {
        let line = format!("GET {path}");
        let open = server.send(&line, &[("authorization", "Bearer s3cret")], "").await;
        let locked = server.get(path).await;
        assert_eq!((open.status, locked.status), (200, 401));
        assert!(open.body == locked.body && open.text().starts_with("<!doctype html>"));
        assert_eq!(locked.header("www-authenticate"), Some("Bearer"));
        for answer in [open, locked] {
            let policy = answer.header("content-security-policy").unwrap();
            assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"));
        }
        let foreign = server.send(&line, &[("origin", "https://other.example")], "").await;
        assert_eq!(foreign.json()["code"], "foreign_origin");
    }
}

#[tokio::test]
async fn keys_are_listed_up_to_a_bound_and_a_filter_finds_any() {
    let server = Server::start().await;
    let http2 = server.http2().await;
    let _subs: Vec<_> =
        (0..1000).map(|n| http2.spawn(&format!("GET /sub/k{n}?token=s3cret"), "")).collect();
    let _exact = server.sub("k").await;
    let _members =
        [server.socket("/psub/p?shared=1").await, server.socket("/psub/p?shared=1").await];
    server.until_metric("esub_sub_connected", 1001).await;

    let answer = server.get("/dashboard/data").await;
    assert!(!answer.text().contains("s3cret"));
    let data = answer.json();
    assert_eq!((&data["node"]["subs"], &data["node"]["psubs"]), (&json!(1001), &json!(2)));
    assert_eq!(data["keys"]["subs"].as_array().unwrap().len(), 100);
    assert_eq!(data["keys"]["pools"], json!([{"key": "p", "shared": true, "members": 2}]));
    let keys =
        async |text| server.get(&format!("/dashboard/data?key={text}")).await.json()["keys"].take();
    assert_eq!(keys("999").await, json!({"subs": ["k999"], "pools": [], "pool_count": 1}));
    assert_eq!(keys("k").await["subs"][0], "k");
}

#[tokio::test]
async fn traffic_leaves_out_watching_and_latency_leaves_out_waiting() {
    let server = Server::start().await;
    server.get("/sub/k?wait=0").await;
    server.post("/rep/k", "nobody").await;
    server.post("/queues/q/jobs", "").await;
    for watched in ["/queues", "/workers", "/queues/q/jobs", "/dashboard/data", "/metrics"] {
        server.get(watched).await;
    }
    server.get("/queues/q/jobs/1").await;
    server.get("/queues/q/schedules").await;
    server.get("/dashboard/find?id=1").await;
    let data = server.get("/dashboard/data").await.json();
    let traffic = &data["traffic"];
    assert_eq!((&traffic["requests"], &traffic["unsuccessful"]), (&json!(3), &json!(1)));
    let writes = traffic["writes"].as_array().unwrap().iter().map(|it| it.as_u64().unwrap());
    assert_eq!((writes.sum::<u64>(), &data["jobs"]["pushed"]), (1, &json!(1)));
}

#[tokio::test]
async fn an_id_is_found_in_any_queue_and_whatever_the_calls_token() {
    let redis = Redis::start().await;
    let settings = [("ESUB_CLUSTER", &*redis.url()), ("ESUB_CLUSTER_TOKEN", "t")];
    for server in [Server::start().await, Server::with(&settings).await] {
        let pushed = server.post("/queues/a/jobs", "").await.json()["id"].take();
        let id = pushed.as_str().unwrap();
        let call = server.post(&format!("/call/b?wait=0&id={id}&token=s3cret"), "").await;
        let find = async |query| server.get(&format!("/dashboard/find?{query}")).await.json();
        assert_eq!(
            find(format!("id={id}&limit=1")).await,
            json!({"found": [{"queue": "a", "job": id, "is_call": false}], "next": "a"})
        );
        let found = json!([{"queue": "b", "job": call.header("esub-id"), "is_call": true}]);
        assert_eq!(find(format!("id={id}&after=a")).await, json!({"found": found, "next": null}));
        for other in [format!("0{id}"), u64::MAX.to_string()] {
            assert_eq!(find(format!("id={other}")).await["found"], json!([]));
        }
        assert_eq!(find(String::new()).await["code"], "invalid_parameter");
    }
}

#[tokio::test]
async fn a_clusters_members_are_listed_with_their_counts() {
    let redis = Redis::start().await;
    let settings = [("ESUB_CLUSTER", &*redis.url()), ("ESUB_CLUSTER_TOKEN", "t")];
    let (here, there) = tokio::join!(Server::with(&settings), Server::with(&settings));
    let _sub = there.sub("k").await;
    eventually("the other node's sub is counted", async || {
        let data = here.get("/dashboard/data").await.json();
        let mut members = data["members"].as_array().unwrap().iter();
        members.any(|it| it["address"] == there.address.to_string() && it["subs"] == 1)
    })
    .await;
}
