//! The link against real servers.

use std::time::Duration;

use clap::Parser;
use rustix::process::Signal;

use super::servers::{Cluster, Redis, Sentinel, until};
use super::*;

static ADD: Script = Script::new(&["return redis.call('INCRBY', KEYS[1], ARGV[1])"]);

pub async fn link(url: &str, flags: &[&str]) -> Link {
    let link = unready_link(url, flags).await;
    until("the link is up", async || link.trouble().is_none()).await;
    link
}

async fn unready_link(url: &str, flags: &[&str]) -> Link {
    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        redis: RedisSettings,
    }
    let flags = Flags::parse_from([&["esubd", "--cluster", url], flags].concat());
    Link::start(&flags.redis).await.unwrap().unwrap()
}

fn add(key: &str, amount: u32) -> Request {
    Request::script(&ADD, &[key]).arg(amount)
}

async fn hears(link: &Link, subscription: &mut Notices, channel: &str) {
    link.publish(channel, b"hello").await.unwrap();
    let heard = async { while subscription.next().await != Notice::Message("hello".into()) {} };
    tokio::time::timeout(Duration::from_secs(60), heard).await.unwrap();
}

#[tokio::test]
async fn the_link_outlives_its_server() {
    let mut redis = Redis::start().await;
    redis.kill();
    let link = unready_link(&redis.url(), &[]).await;
    let mut news = link.subscribe("news");
    assert!(matches!(link.run::<u32>(add("n", 1)).await, Err(Error::Down(_))));
    for _ in 0..2 {
        until("the outage shows", async || link.trouble().is_some()).await;
        redis.restart_empty().await;
        assert_eq!(news.next().await, Notice::Missed);
        until("the link is up", async || link.trouble().is_none()).await;
        assert_eq!(link.run(add("n", 1)).await, Ok(1));
        redis.query::<()>(&["SCRIPT", "FLUSH"]).await;
        assert_eq!(link.run(add("n", 1)).await, Ok(2));
        hears(&link, &mut news, "news").await;
        redis.kill();
    }
}

#[tokio::test]
async fn a_request_to_a_frozen_server_ends_and_is_not_repeated() {
    let redis = Redis::start().await;
    let link = link(&redis.url(), &["--redis-timeout=1"]).await;
    assert_eq!(link.run(add("n", 1)).await, Ok(1));
    redis.signal(Signal::STOP);
    assert!(matches!(link.run::<u32>(add("n", 1)).await, Err(Error::Unconfirmed(_))));
    assert!(matches!(link.run::<u32>(add("n", 1)).await, Err(Error::Down(_))));
    redis.signal(Signal::CONT);
    until("the link is up", async || link.trouble().is_none()).await;
    assert!(matches!(link.run(add("n", 0)).await, Ok(1 | 2)));
}

#[tokio::test]
async fn readiness_covers_the_wake_up_path() {
    let redis = Redis::start().await;
    let link = link(&redis.url(), &[]).await;
    redis.query::<()>(&["ACL", "SETUSER", "default", "resetchannels"]).await;
    until("it shows", async || link.trouble().is_some_and(|it| it.contains("wake-ups"))).await;
    redis.query::<()>(&["ACL", "SETUSER", "default", "allchannels"]).await;
    until("it heals", async || link.trouble().is_none()).await;
}

#[tokio::test]
async fn the_link_leaves_a_deposed_primary_that_still_answers() {
    let service = Sentinel::start().await;
    let link = link(&service.url(), &["--redis-replicas=1"]).await;
    let mut news = link.subscribe("news");
    until("a write is replicated", async || link.run::<u32>(add("n", 1).durable()).await.is_ok())
        .await;
    service.fail_over().await;
    until("writes reach the new primary", async || {
        let _ = link.run::<u32>(add("after", 1)).await;
        service.replica.query(&["EXISTS", "after"]).await
    })
    .await;
    until("the link is up", async || link.trouble().is_none()).await;
    hears(&link, &mut news, "news").await;
    service.primary.signal(Signal::STOP);
    assert!(matches!(link.run::<u32>(add("n", 1).durable()).await, Err(Error::Unconfirmed(_))));
}

#[tokio::test]
async fn a_pipeline_spans_shards_and_follows_a_slot() {
    let cluster = Cluster::start().await;
    let link = link(&cluster.url(), &[]).await;
    let keys: Vec<_> = link.keys().parts().iter().map(|part| format!("{part}n")).collect();
    let requests: Vec<_> = keys.iter().zip(0..).map(|(key, n)| add(key, n)).collect();
    let sums = |round: i64| (0..64).map(|n| Ok(Value::Int(n * round))).collect::<Vec<_>>();
    assert_eq!(link.run_all(&requests).await, sums(1));
    for shard in &cluster.shards {
        assert!((20..=23).contains(&shard.query::<u32>(&["DBSIZE"]).await));
    }
    let moving = cluster.begin_move(&keys[1], usize::MAX).await;
    assert_eq!(link.run_all(&requests).await, sums(2));
    cluster.finish_move(moving).await;
    assert_eq!(link.run_all(&requests).await, sums(3));

    let wrong = unready_link(&cluster.shards[0].url(), &[]).await;
    until("it says why", async || wrong.trouble().unwrap().contains("redis+cluster://")).await;
}
