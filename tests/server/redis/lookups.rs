//! Replies that race their subscribers, and wake-ups that go missing.

use serde_json::json;

use super::relay::Relay;
use super::*;
use crate::support::redis::Redis;

/// A wait for this outlasts the test.
const PATIENT: &[(&str, &str)] = &[("ESUB_REDIS_TIMEOUT", "10m")];

#[tokio::test]
async fn a_sub_that_is_listed_just_after_the_look_up_gets_the_reply() {
    let redis = Redis::start().await;
    let relay = Relay::to(&redis).await;
    let (holder, slow) = (node(&redis.url(), &[]).await, node(&relay.url, PATIENT).await);
    let (rep, sub) = relay.delaying("new", slow.post("/rep/new", "hi"), holder.sub("new")).await;
    assert_eq!((rep.status, sub.await.unwrap().text()), (200, "hi"));
    let (head, _) = relay.delaying("seen", slow.head("/sub/seen"), holder.sub("seen")).await;
    assert_eq!(head.status, 200);

    let (last, next) = (holder.sub("moving").await, node(&redis.url(), &[]).await);
    #[expect(clippy::async_yields_async, reason = "the sub is answered only after this")]
    let moves = async {
        assert_eq!(holder.post("/rep/moving", "first").await.status, 200);
        assert_eq!(last.await.unwrap().text(), "first");
        next.sub("moving").await
    };
    let (rep, sub) = relay.delaying("moving", slow.post("/rep/moving", "second"), moves).await;
    assert_eq!(rep.status, 200);
    assert_eq!(sub.await.unwrap().text(), "second");
}

#[tokio::test]
async fn replies_that_look_again_keep_their_order() {
    let redis = Redis::start().await;
    let (one, other) = two_nodes(&redis.url(), &[]).await;
    let mut prep = one.socket("/prep").await;
    for key in ["a", "b", "c", "d", "e"] {
        let mut send = async |numbers: std::ops::Range<u32>| {
            for number in numbers {
                prep.send_json(json!({ "key": key, "data": number.to_string() })).await;
            }
        };
        send(0..100).await;
        let path = format!("/psub/{key}");
        let (mut psub, ()) = tokio::join!(other.socket(&path), send(100..400));
        send(400..500).await;
        let first: u32 = psub.text().await.parse().unwrap();
        for number in first + 1..500 {
            assert_eq!(psub.text().await, number.to_string());
        }
    }
}

#[tokio::test]
async fn a_look_up_writes_nothing() {
    let redis = Redis::start().await;
    let (one, other) = two_nodes(&redis.url(), &[]).await;
    let _psub = one.socket("/psub/held").await;
    let versions =
        async || redis.query::<Vec<String>>(&["HGETALL", "esub:{all}:keys:versions"]).await;
    let look = async || {
        assert_eq!(other.post("/rep/held", "").await.status, 200);
        assert_eq!(other.post("/rep/nobody", "").await.status, 404);
        assert_eq!(other.head("/sub/nobody").await.status, 404);
    };
    look().await;
    let before = versions().await;
    look().await;
    assert_eq!((before.len(), versions().await), (4, before));
}

#[tokio::test]
async fn a_lost_echo_does_not_hide_that_the_subscription_has_ended() {
    let redis = Redis::start().await;
    let relay = Relay::to(&redis).await;
    let node = node(&relay.url, PATIENT).await;
    // As when Redis thaws: an echo is published just after its listener has been given up.
    let cut_off = redis.query::<()>(&["CLIENT", "KILL", "TYPE", "pubsub"]);
    relay.delaying_request("PUBLISH", cut_off).await;
    wakes(&node, &node, "q").await;
}

#[tokio::test]
async fn a_reader_gets_its_reply_once_though_no_wake_up_comes() {
    let redis = Redis::start().await;
    let relay = Relay::to(&redis).await;
    let (writer, reader) = (node(&redis.url(), &[]).await, node(&relay.url, PATIENT).await);
    let reading = reader.spawn("GET /rsub/k?wait=1h", "");
    writer.until_held("/sub/k").await;
    relay.lose_published_messages();
    assert_eq!(writer.post("/rep/k?store=1", "hi").await.status, 200);
    let answer = reading.await.unwrap();
    assert_eq!((answer.said(), answer.header("esub-seq")), ((200, "hi"), Some("1")));
}
