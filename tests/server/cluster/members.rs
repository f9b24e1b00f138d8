//! `/members`, `/join` and `/announce`.

use rustix::process::Signal;
use serde_json::json;

use super::{BEARER, TOKEN, is_retryable, nodes, until_members};
use crate::support::redis::Redis;
use crate::support::{Server, eventually};

#[tokio::test]
async fn the_cluster_routes_take_only_the_cluster_token() {
    let redis = Redis::start().await;
    let [a, b] = nodes(&redis.url(), &[("ESUB_API_TOKEN", "api")]).await;
    for line in ["GET /members", "POST /join", "POST /announce", "GET /peer"] {
        for headers in [&[][..], &[("authorization", "Bearer api")]] {
            let refusal = a.send(line, headers, "").await;
            assert!(refusal.status == 401 && refusal.text().contains("cluster token"), "{line}");
        }
    }
    assert_eq!(a.send("GET /info", &[BEARER], "").await.status, 401);
    let members = a.send("GET /members", &[BEARER], "").await.json();
    let mut expected = [a.address, b.address];
    expected.sort();
    assert_eq!(
        [&members[0]["address"], &members[1]["address"]],
        expected.map(|it| json!(it)).each_ref()
    );
    assert_eq!(members[0]["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(Server::start().await.get("/members").await.json()["code"], "no_cluster");
}

#[tokio::test]
async fn a_node_with_the_wrong_token_stays_outside() {
    let redis = Redis::start().await;
    let [member] = nodes(&redis.url(), &[]).await;
    let [stranger] = nodes(&redis.url(), &[("ESUB_CLUSTER_TOKEN", "wrong")]).await;
    let ready = stranger.get("/ready").await;
    assert!(ready.status == 503 && ready.text().contains("ESUB_CLUSTER_TOKEN"), "{ready:?}");

    let (ours, theirs) = (member.sub("ours").await, stranger.sub("theirs").await);
    assert!(is_retryable(&stranger.post("/rep/ours", "no").await));
    assert_eq!(member.post("/rep/theirs", "no").await.status, 404);
    let address = json!({"address": stranger.address}).to_string();
    assert_eq!(member.send("POST /join", &[BEARER], address).await.json()["code"], "foreign_node");
    until_members(&member, 1).await;
    assert!(!ours.is_finished() && !theirs.is_finished());
    let stored: String = redis.query(&["GET", "esub:{members}:token"]).await;
    assert!(!stored.contains(TOKEN) && !member.logs().contains(TOKEN));
}

#[tokio::test]
async fn a_wrong_token_does_not_win_by_being_first_after_an_outage() {
    const WRONG: &[(&str, &str)] = &[("ESUB_CLUSTER_TOKEN", "wrong")];
    let is_outside =
        async |node: &Server| node.get("/ready").await.text().contains("CLUSTER_TOKEN");
    let is_ready = async |node: &Server| node.get("/ready").await.status == 200;
    let mut redis = Redis::start().await;
    let [mut member] = nodes(&redis.url(), &[]).await;
    let [mut refused] = nodes(&redis.url(), WRONG).await;
    assert!(is_outside(&refused).await);

    member.signal(Signal::STOP);
    redis.kill();
    eventually("it notices", async || !is_outside(&refused).await).await;
    redis.restart_empty().await;
    eventually("it is back, and waits for the members", async || is_outside(&refused).await).await;
    refused.kill().await;
    // One that never met the members cannot know better.
    let [newcomer] = nodes(&redis.url(), WRONG).await;
    member.signal(Signal::CONT);
    eventually("the newcomer is put out", async || is_outside(&newcomer).await).await;
    eventually("the member is back", async || is_ready(&member).await).await;

    member.kill().await;
    eventually("a new token follows the old one", async || is_ready(&newcomer).await).await;
}

#[tokio::test]
async fn a_server_without_redis_is_joined_and_its_keys_announced() {
    let redis = Redis::start().await;
    let [a, b] = nodes(&redis.url(), &[]).await;
    let mut guest = Server::with(&[("ESUB_CLUSTER_TOKEN", TOKEN)]).await;
    let address = guest.address;
    let announce = async |change: &str| {
        let body = json!({"address": address, change: ["k"]}).to_string();
        b.send("POST /announce", &[BEARER], body).await.status
    };
    let join = async |address| {
        a.send("POST /join", &[BEARER], json!({"address": address}).to_string()).await
    };
    assert_eq!(announce("new").await, 404);
    assert_eq!(join("nonsense".to_owned()).await.json()["code"], "invalid_json");
    assert_eq!(join(Server::start().await.address.to_string()).await.status, 502);
    for node in [address, address, b.address] {
        assert_eq!(join(node.to_string()).await.json()["address"], node.to_string());
    }

    let sub = guest.sub("k").await;
    assert_eq!(announce("new").await, 204);
    assert_eq!(a.get("/keys").await.json(), json!({address.to_string(): ["k"]}));
    // Longer than a member lasts unless it is renewed.
    assert_eq!(a.get("/sub/clock?wait=5").await.status, 204);
    assert_eq!(b.post("/rep/k", "hi").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "hi");
    assert_eq!(announce("fulfilled").await, 204);
    assert_eq!(a.get("/keys").await.status, 204);

    until_members(&b, 3).await;
    guest.kill().await;
    until_members(&b, 2).await;
}
