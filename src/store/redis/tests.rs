//! What is particular to the store in Redis.

use futures_util::future::join_all;

use super::*;
use crate::redis::servers::{Redis, until};
use crate::redis::tests::link;
use crate::store::contract::{job, name, options, q, take};

async fn script_calls(redis: &Redis) -> usize {
    let stats: String = redis.query(&["INFO", "commandstats"]).await;
    let calls = stats.split("cmdstat_evalsha:calls=").nth(1).unwrap();
    calls.split(',').next().unwrap().parse().unwrap()
}

#[tokio::test]
async fn concurrent_operations_share_calls_and_keep_their_own_results() {
    let redis = Redis::start().await;
    let store = RedisStore::open(&link(&redis.url(), &[]).await, options());
    store.configure(q(), QueueChange { max_jobs: Some(300), ..Default::default() }).await.unwrap();
    // Large enough for the takes to be cut short and carried on in another call.
    let body = |n: usize| n.to_string().repeat(if n.is_multiple_of(50) { 300_000 } else { 1 });
    let pushed = join_all((1..=400).map(|n| store.push(vec![job(&body(n))]))).await;
    for (id, pushed) in (1..).zip(pushed) {
        let full = Err(StoreError::QueueFull { queue: q(), max_jobs: 300 });
        assert_eq!(pushed, if id <= 300 { Ok(vec![Pushed { id, created: true }]) } else { full });
    }
    let taken = join_all((1..=400).map(|_| store.take(take(Hold::Timed(None))))).await;
    for (n, taken) in (1..).zip(taken) {
        let found = taken.unwrap().jobs.pop().map(|job| job.content.body);
        assert!(found == (n <= 300).then(|| body(n).into()), "take {n}");
    }
    assert!(script_calls(&redis).await < 50);
}

#[tokio::test]
async fn a_group_is_repaired_whichever_of_its_entries_is_lost() {
    let redis = Redis::start().await;
    let store = RedisStore::open(&link(&redis.url(), &[]).await, options());
    let (jobs, index) = ("esub:{all}:1:jobs", "esub:{all}:1:index");
    let losses: [&[&str]; 3] = [
        &["HDEL", jobs, "g=g"],
        &["ZREMRANGEBYLEX", index, "[o", "(p"],
        &["ZREMRANGEBYLEX", index, "[0", "(1"],
    ];
    for loss in losses {
        let grouped = |body| NewJob { group: Some("g".into()), ..job(body) };
        store.push(vec![grouped("first"), grouped("second")]).await.unwrap();
        assert!(redis.query::<u32>(loss).await > 0);
        redis.query::<()>(&["INCR", "esub:{all}:begun"]).await;
        let mut bodies = Vec::new();
        until("both are delivered", async || {
            store.tick().await.unwrap();
            let taken = store.take(take(Hold::Remove)).await.unwrap();
            store.push(vec![NewJob::new(name("other"), "")]).await.unwrap();
            bodies.extend(taken.jobs.into_iter().map(|job| job.content.body));
            bodies.len() == 2
        })
        .await;
        assert_eq!(bodies, ["first", "second"]);
    }
}
