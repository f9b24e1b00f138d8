//! Topics, push consumers and dialects on the store in Redis, with one node and with two.

use std::cell::RefCell;

use serde_json::json;

use super::together::{all, miniqueue as miniqueue_client, push_everywhere, take_everywhere};
use super::{burlesque, dispenserd, hfast, miniqueue, mq_go, presque, psqlqueue};
use crate::push::receiver::Receiver;
use crate::support::redis::Redis;
use crate::support::{Certificate, Server, eventually};
use crate::{push, topics};

thread_local!(static REDIS_URL: RefCell<Option<String>> = const { RefCell::new(None) });

/// A server on SQLite, unless the test is being repeated on Redis.
pub async fn server_with(settings: &[(&str, &str)]) -> Server {
    let Some(url) = REDIS_URL.with_borrow(Clone::clone) else {
        return Server::with(settings).await;
    };
    // With no place for a file, a test cannot pass on SQLite by mistake.
    let cluster = [
        ("ESUB_CLUSTER", &*url),
        ("ESUB_CLUSTER_TOKEN", "between-nodes"),
        ("ESUB_DATA", "/dev/null/esubd.db"),
    ];
    let node = Server::with(&[&cluster, settings].concat()).await;
    eventually("the node is ready", async || node.get("/ready").await.status == 200).await;
    node
}

/// Runs each test again, on an empty Redis.
fn repeat(tests: &[fn()]) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    for test in tests {
        let redis = runtime.block_on(Redis::start());
        REDIS_URL.set(Some(redis.url()));
        test();
    }
}

#[test]
fn topics() {
    repeat(&[
        topics::a_publish_copies_to_each_matching_queue_once,
        topics::a_publish_is_all_or_nothing,
        topics::topics_and_subscriptions_are_listed_replaced_and_deleted,
        topics::subscriptions_made_at_once_are_all_kept,
    ]);
}

#[test]
fn push() {
    repeat(&[
        push::a_job_is_posted_as_it_is_and_acked_by_a_2xx,
        push::the_response_answers_a_call_unless_it_is_too_large,
        push::failures_are_retried_until_the_job_is_dead,
        push::the_request_of_a_cancelled_or_timed_out_job_is_dropped,
        push::a_timeout_or_a_retry_after_delays_the_job,
        push::a_stalled_receiver_holds_its_share_and_no_other_receiver_up,
    ]);
}

#[test]
fn burlesque() {
    repeat(&[
        burlesque::a_message_is_the_raw_body_or_else_the_msg_parameter,
        burlesque::queues_are_tried_in_order_and_the_longest_waiting_poll_wins,
        burlesque::an_abandoned_poll_is_withdrawn_and_loses_nothing,
        burlesque::a_poll_waits_out_its_limit_even_with_no_queues,
        burlesque::flush_returns_what_it_removes,
        burlesque::status_has_rates_only_when_asked,
    ]);
}

#[test]
fn dispenserd() {
    repeat(&[
        dispenserd::jobs_come_lowest_number_first_and_in_order_within_it,
        dispenserd::one_job_wakes_one_blocked_call_and_a_hang_up_takes_none,
        dispenserd::a_job_that_is_not_text_is_listed_in_base64_and_moved_aside,
    ]);
}

#[test]
fn hfast() {
    repeat(&[
        hfast::the_payload_is_the_whole_request_without_the_secret,
        hfast::a_later_worker_asks_for_each_job,
        hfast::a_documented_worker_is_pushed_jobs_from_several_queues,
        hfast::a_job_goes_back_to_the_front_when_its_worker_fails,
    ]);
}

#[test]
fn miniqueue() {
    repeat(&[
        miniqueue::curl_publishes_and_consumes_in_both_directions_at_once,
        miniqueue::ack_nack_back_and_dack,
        miniqueue::a_message_is_held_until_its_stream_ends_and_then_goes_to_the_front,
        miniqueue::an_ack_sent_ahead_counts_even_if_the_stream_is_cancelled,
        miniqueue::delete_drops_ready_delayed_and_held_messages_of_that_topic_only,
    ]);
}

#[test]
fn mq_go() {
    repeat(&[
        mq_go::bare_paths_speak_the_documented_version,
        mq_go::messages_wait_for_a_receiver_and_then_go_to_all_that_are_there,
        mq_go::what_the_last_receiver_did_not_get_waits_for_the_next,
    ]);
}

#[test]
fn presque() {
    repeat(&[
        presque::a_job_comes_back_unparsed_and_a_failed_one_joins_the_back,
        presque::due_jobs_go_ahead_earliest_first,
        presque::a_uniq_key_is_held_until_its_job_is_fetched_or_its_queue_deleted,
        presque::batches_are_arrays_of_strings,
        presque::a_stopped_queue_takes_jobs_and_gives_none,
        presque::workers_are_registered_and_credited,
    ]);
}

#[test]
fn psqlqueue() {
    repeat(&[
        psqlqueue::queues_are_declared_replaced_listed_and_deleted,
        psqlqueue::messages_are_fetched_by_limit_and_label,
        psqlqueue::ack_and_nack_go_by_id_until_cleanup_or_purge,
        psqlqueue::deadlines_delays_and_retention,
        psqlqueue::topics_copy_messages_to_matching_subscriptions,
    ]);
}

#[tokio::test]
async fn jobs_cross_dialects_and_nodes() {
    let (redis, certificate) = (Redis::start().await, Certificate::new());
    REDIS_URL.set(Some(redis.url()));
    let (mut one, other) = tokio::join!(all(&certificate, &[]), all(&certificate, &[]));
    assert!(push_everywhere(&one, &certificate, "").await.iter().all(|status| *status < 300));
    one.kill().await;
    take_everywhere(&other, &certificate).await;
}

#[tokio::test]
async fn nodes_share_subscriptions_and_the_work_of_a_push_consumer() {
    let (redis, mut receiver) = (Redis::start().await, Receiver::start().await);
    REDIS_URL.set(Some(redis.url()));
    let settings = [("ESUB_PUSH_ALLOW", "127.0.0.1")];
    let (one, mut other) = tokio::join!(server_with(&settings), server_with(&settings));
    one.put_json("/topics/t/subscriptions/s", json!({"queue": "q"})).await;
    one.put_json(
        "/queues/q/push",
        json!({"url": receiver.url(), "concurrency": 1, "timeout": "1h"}),
    )
    .await;
    for body in ["a", "b"] {
        assert_eq!(other.post("/topics/t/jobs", body).await.status, 201);
    }
    // Each node has one slot, so two requests at once come from both.
    let both = [receiver.next().await, receiver.next().await];
    assert_ne!(both[0].text(), both[1].text());
    both.into_iter().for_each(|request| request.answer(200, &[], ""));
    one.until_queue("q", "/totals/acked", 2).await;

    other.delete_at("/queues/q/push").await;
    other.post("/topics/t/jobs", "c").await;
    one.until_queue("q", "/waiting", 0).await;
    one.until_queue("q", "/ready", 1).await;
    assert!(receiver.is_quiet());

    // What a node was pushing when it died is pushed by the one that is left.
    other.post("/topics/t/jobs", "d").await;
    other
        .put_json(
            "/queues/q/push",
            json!({"url": receiver.url(), "concurrency": 1, "timeout": "1h"}),
        )
        .await;
    let both = [receiver.next().await, receiver.next().await];
    other.kill().await;
    both.into_iter().for_each(|request| request.answer(200, &[], ""));
    assert!(["c", "d"].contains(&&*receiver.accept().await));
    one.until_queue("q", "/totals/acked", 4).await;
}

#[tokio::test]
async fn mq_go_clients_may_use_any_node_and_get_each_message_once() {
    let (redis, mut receiver) = (Redis::start().await, Receiver::start().await);
    REDIS_URL.set(Some(redis.url()));
    let settings = [("ESUB_PUSH_ALLOW", "127.0.0.1"), ("ESUB_DIALECTS", "mq-go=127.0.0.1:0")];
    let nodes = tokio::join!(server_with(&settings), server_with(&settings));
    let (one, other) = (nodes.0.dialect("mq-go"), nodes.1.dialect("mq-go"));
    assert_eq!(one.ask("POST /connect", json!({"mode": "send"})).await.json()["id"], 1);
    let client = json!({"mode": "receive", "ClientURL": receiver.url()});
    assert_eq!(other.ask("POST /connect/", client).await.json()["id"], 2);
    nodes.0.put_json("/queues/mq-go", json!({})).await;
    nodes.0.until_queue("mq-go", "/waiting", 2).await;
    let mut got = Vec::new();
    for (n, node) in [&one, &other].repeat(5).into_iter().enumerate() {
        assert_eq!(
            node.ask("POST /send", json!({"id": 1, "body": n.to_string()})).await.status,
            200
        );
        got.push(receiver.accept().await);
    }
    assert_eq!(got.concat(), "0123456789");
    assert_eq!(
        one.ask("POST /disconnect", json!({"id": 2})).await.json()["status"],
        "Disconnected."
    );
}

#[tokio::test]
async fn with_the_store_down_each_dialect_fails_in_its_own_words() {
    let (mut redis, certificate) = (Redis::start().await, Certificate::new());
    REDIS_URL.set(Some(redis.url()));
    let node = all(&certificate, &[]).await;
    redis.kill();
    eventually("it knows", async || node.get("/ready").await.status == 503).await;
    assert_eq!(push_everywhere(&node, &certificate, "").await, [500, 503, 500, 503, 503, 500, 500]);
    assert_eq!(node.dialect("psqlqueue").get("/v1/healthz").await.json()["code"], 1);
    assert!(node.dialect("burlesque").try_send("GET /subscribe?queues=q", &[], "").await.is_err());
    let client = miniqueue_client(&node, &certificate).await;
    let purge = client.spawn("DELETE /t", "").await.unwrap();
    assert_eq!(purge.said(), (500, "{\"error\":\"failed to purge topic\"}\n"));
    let stream = client.spawn("POST /subscribe/t", r#""INIT""INIT""#).await.unwrap();
    assert_eq!(stream.text(), "{\"error\":\"error getting next value for consumer\"}\n".repeat(2));
}
