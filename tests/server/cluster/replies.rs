//! Any request may go to any node.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;

use super::{deliver, nodes};
use crate::support::redis::{Cluster, Redis};
use crate::support::{Certificate, Http2, Socket, eventually, noise, soon};

async fn numbers(member: &mut Socket, count: usize) -> Vec<usize> {
    let mut numbers = Vec::new();
    for _ in 0..count {
        numbers.push(member.text().await.parse().unwrap());
    }
    numbers
}

#[tokio::test]
async fn a_reply_is_forwarded_and_gets_the_status_it_would_have_got_there() {
    let redis = Redis::start().await;
    let [a, b] = nodes(&redis.url(), &[]).await;
    assert_eq!(b.post("/rep/k", "").await.said(), (404, "Unknown key"));
    assert_eq!(b.get("/keys").await.status, 204);
    for body in [vec![], noise(100), noise(5_000_000)] {
        let sub = a.sub("a%20key?token=t").await;
        let head = b.head("/rep/a%20key?token=t").await;
        assert_eq!(head.header("location"), Some(&*format!("http://{}/rep/a%20key", a.address)));
        assert_eq!(b.head("/sub/a%20key").await.status, 403);
        assert_eq!(b.get("/keys").await.json(), json!({a.address.to_string(): ["a key"]}));
        assert_eq!(b.post("/rep/a%20key", "").await.said(), (403, "Invalid token"));
        assert_eq!(b.post("/rep/a%20key?token=t&psub=1", "").await.status, 404);
        let rep = b.send("POST /rep/a%20key?token=t", &[("content-type", "a/b")], &body).await;
        assert_eq!(rep.said(), (200, "OK"));
        let answer = sub.await.unwrap();
        assert!(answer.body == body && answer.header("content-type") == Some("a/b"));
        assert_eq!(b.post("/rep/a%20key?token=t", "").await.said(), (404, "Unknown key"));
    }
    assert_eq!(b.get("/keys").await.status, 204);
    assert_eq!(redis.query::<u64>(&["HLEN", "esub:{all}:keys:subs"]).await, 0);
}

#[tokio::test]
async fn a_reply_just_after_acceptance_finds_its_holder_on_a_sharded_redis() {
    let redis = Cluster::start().await;
    let [a, b] = nodes(&redis.url(), &[]).await;
    for round in 0..100 {
        let sub = a.sub(&format!("s{round}")).await;
        assert_eq!(b.post(&format!("/rep/s{round}"), "sub").await.status, 200);
        let mut psub = b.socket(&format!("/psub/p{round}")).await;
        assert_eq!(a.post(&format!("/rep/p{round}"), "psub").await.status, 200);
        assert_eq!((sub.await.unwrap().text(), &*psub.text().await), ("sub", "psub"));
    }
    for shard in &redis.shards {
        assert!(!shard.query::<Vec<String>>(&["KEYS", "*keys:versions"]).await.is_empty());
    }
}

#[tokio::test]
async fn tokens_and_takeover_hold_for_subs() {
    let redis = Redis::start().await;
    let [a, b, c] = nodes(&redis.url(), &[]).await;
    let mut holder = a.sub("k").await;
    for node in [&b, &a, &c] {
        let newcomer = node.spawn("GET /sub/k?token=t", "");
        assert_eq!(holder.await.unwrap().status, 409);
        holder = newcomer;
        // Until then the next sub would count as simultaneous, and either might win.
        let there = format!("http://{}/sub/k", node.address);
        let has_moved = async || a.head("/sub/k?token=t").await.header("location") == Some(&*there);
        eventually("the directory follows", has_moved).await;
    }
    assert_eq!(a.get("/sub/k?token=u").await.said(), (403, "Sub already exists, token mismatch"));

    let racers = [&a, &b, &a, &b].map(|node| node.post("/rep/k?token=t", "hi"));
    let mut statuses: Vec<_> = join_all(racers).await.iter().map(|answer| answer.status).collect();
    statuses.sort_unstable();
    assert_eq!((statuses, holder.await.unwrap().text()), (vec![200, 404, 404, 404], "hi"));
}

#[tokio::test]
async fn tokens_and_takeover_hold_for_psubs() {
    let redis = Redis::start().await;
    let [a, b] = nodes(&redis.url(), &[]).await;
    let _pool = a.socket("/psub/pool?shared=1&token=t").await;
    for (query, cause) in [("shared=1", "token mismatch"), ("token=t", "shared mismatch")] {
        let refusal = b.try_socket(&format!("/psub/pool?{query}"), &[]).await.unwrap_err();
        assert!(refusal.status == 403 && refusal.text().ends_with(cause), "{refusal:?}");
    }

    let dead = a.socket("/psub/k").await;
    assert_eq!(b.post("/rep/k", "unconfirmed").await.status, 200);
    let mut heir = b.socket("/psub/k").await;
    drop(dead);
    assert_eq!(heir.text().await, "unconfirmed");
    let mut last = a.socket("/psub/k").await;
    assert_eq!(heir.closed().await.0, 4409);

    let sub = b.sub("k").await;
    for body in ["for the sub", "for the psub"] {
        assert_eq!(a.post("/rep/k", body).await.status, 200);
    }
    assert_eq!((sub.await.unwrap().text(), &*last.text().await), ("for the sub", "for the psub"));
}

#[tokio::test]
async fn with_one_and_five_members_on_two_nodes_each_gets_a_sixth_in_order() {
    let redis = Redis::start().await;
    let [a, b, c] = nodes(&redis.url(), &[]).await;
    let mut members = Vec::new();
    for node in [&a, &b, &b, &b, &b, &b] {
        members.push(node.socket("/psub/k?shared=1").await);
    }
    for number in 0..60 {
        assert_eq!(
            [&a, &a, &b, &c][number % 4].post("/rep/k", number.to_string()).await.status,
            200
        );
    }
    let mut prep = a.socket("/prep").await;
    for number in 60..1_200 {
        prep.send_json(json!({"key": "k", "data": number.to_string()})).await;
    }
    for (turn, member) in members.iter_mut().enumerate() {
        assert_eq!(numbers(member, 200).await, (turn..1_200).step_by(6).collect::<Vec<_>>());
    }
}

#[tokio::test]
async fn a_crashed_or_mute_members_replies_move_to_another_node() {
    let redis = Redis::start().await;
    let [a, b] = nodes(&redis.url(), &[]).await;
    let crashing = a.socket("/psub/k?shared=1").await;
    let mut survivor = b.socket("/psub/k?shared=1").await;
    for number in 0..40 {
        assert_eq!(b.post("/rep/k", number.to_string()).await.status, 200);
    }
    drop(crashing);
    assert_eq!(BTreeSet::from_iter(numbers(&mut survivor, 40).await), BTreeSet::from_iter(0..40));

    let _mute = a.socket("/psub/r?shared=1&confirm=1").await;
    let mut next = b.socket("/psub/r?shared=1&confirm=1").await;
    let rep = b.spawn("POST /rep/r", "work");
    assert_eq!(next.text().await, "work");
    next.send("ok").await;
    assert_eq!(rep.await.unwrap().said(), (200, "OK"));
    assert_eq!(a.post("/rep/r", "more").await.said(), (404, "No listeners remain"));
}

#[tokio::test]
async fn a_stalled_member_alone_on_its_node_is_skipped() {
    let redis = Redis::start().await;
    let [a, b] =
        nodes(&redis.url(), &[("ESUB_PSUB_WINDOW", "4"), ("ESUB_SLOW_TIMEOUT", "1h")]).await;
    let _stalled = a.socket("/psub/k?shared=1").await;
    let mut reader = b.socket("/psub/k?shared=1").await;
    for number in 0..20 {
        assert_eq!(b.post("/rep/k", number.to_string()).await.status, 200);
        if number % 2 == 1 || number >= 8 {
            assert_eq!(reader.text().await, number.to_string());
            reader.sync().await;
            reader.sync().await;
        }
    }
}

#[tokio::test]
async fn nodes_with_certificates_of_their_own_forward_over_tls() {
    let (redis, certificates) = (Redis::start().await, [Certificate::new(), Certificate::new()]);
    let mut clients = Vec::new();
    for certificate in &certificates {
        let [node] = nodes(&redis.url(), &certificate.settings()).await;
        clients
            .push((Http2::over(certificate.connect(&node, "h2").await, node.address).await, node));
    }
    let sub = clients[0].0.spawn("GET /sub/k", "");
    let head = async || clients[1].0.spawn("HEAD /sub/k", "").await.unwrap();
    eventually("it is held", async || head().await.status == 200).await;
    let location = format!("https://{}/sub/k", clients[0].1.address);
    assert_eq!(head().await.header("location"), Some(&*location));
    assert_eq!(clients[1].0.spawn("POST /rep/k", "hi").await.unwrap().status, 200);
    assert_eq!(soon(sub).await.unwrap().text(), "hi");
}

#[tokio::test]
async fn installations_with_different_prefixes_share_nothing() {
    let redis = Redis::start().await;
    let [ours] = nodes(&redis.url(), &[]).await;
    let theirs = [("ESUB_REDIS_PREFIX", "other"), ("ESUB_CLUSTER_TOKEN", "other")];
    let [theirs] = nodes(&redis.url(), &theirs).await;
    let sub = ours.sub("k").await;
    assert_eq!(theirs.post("/rep/k", "theirs").await.status, 404);
    deliver(&ours, "k", "ours").await;
    assert_eq!(sub.await.unwrap().text(), "ours");
}

#[tokio::test]
async fn replies_missed_on_one_node_are_replayed_on_another_with_no_hole() {
    const COUNT: usize = 2_000;
    let redis = Redis::start().await;
    let [a, b] = nodes(&redis.url(), &[("ESUB_REPLAY", "missed")]).await;
    assert_eq!(a.post("/rep/k", "0").await.header("esub-stored"), Some("1"));
    let mut prep = a.socket("/prep").await;
    let sending = tokio::spawn(async move {
        for number in 1..COUNT {
            prep.send_json(json!({"key": "k", "data": number.to_string()})).await;
        }
        prep.close().await;
    });
    let mut psub = b.socket("/psub/k?replay=1").await;
    let received = numbers(&mut psub, COUNT).await;
    assert_eq!((received[0], BTreeSet::from_iter(received).len()), (0, COUNT));
    soon(sending).await.unwrap();

    let reader = b.spawn("GET /rsub/stored?wait=1h", "");
    a.until_held("/rsub/stored").await;
    assert_eq!(a.post("/rep/stored?store=1", "hi").await.status, 200);
    let answer = reader.await.unwrap();
    assert_eq!((answer.text(), answer.header("esub-seq").is_some()), ("hi", true));
}

/// Nodes hang up on each other after 10 s of silence.
#[tokio::test]
async fn a_trickle_of_forwarded_replies_waits_for_slow_receipts() {
    let redis = Redis::start().await;
    let [a, b] = nodes(&redis.url(), &[("ESUB_RECEIPT_TIMEOUT", "1m")]).await;
    let mut member = a.socket("/psub/k?confirm=1").await;
    let (mut reps, mut pace) = (Vec::new(), tokio::time::interval(Duration::from_millis(500)));
    for number in 0..24 {
        pace.tick().await;
        reps.push(b.spawn("POST /rep/k", number.to_string()));
        assert_eq!(member.text().await, number.to_string());
    }
    for rep in reps {
        member.send("ok").await;
        assert_eq!(rep.await.unwrap().said(), (200, "OK"));
    }
}
