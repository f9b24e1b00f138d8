use std::future::poll_fn;
use std::task::Poll;

use futures_util::FutureExt;

use super::worker::{News, Terms, Worker};
use super::*;
use crate::base::budget::Budget;
use crate::store::contract::{content, job, options, q, take};
use crate::store::sqlite::SqliteStore;
use crate::store::{Hold, Start};

fn engine() -> Queues {
    let queues = Queues::new(Arc::new(SqliteStore::open(None, None, options()).unwrap()));
    let timers = queues.clone();
    tokio::spawn(async move { timers.run(CancellationToken::new()).await });
    queues
}

async fn next(queues: &Queues, hold: Hold) -> Delivery {
    let deadline = Instant::now() + Duration::from_secs(20);
    queues.wait_and_take(take(hold), Some(deadline)).await.unwrap().pop().expect("no job came")
}

#[tokio::test]
async fn a_job_that_never_reached_its_taker_comes_back_unused() {
    let queues = engine();
    for hold in [Hold::Timed(None), Hold::Connection, Hold::Remove] {
        let id = queues.push(job("a")).await.unwrap().id;
        drop(queues.take(take(hold)).now_or_never());
        drop(next(&queues, hold).await);
        let mut again = next(&queues, Hold::Remove).await;
        assert_eq!((again.id, again.attempts), (id, 1));
        again.sent();
    }
}

#[tokio::test]
async fn a_connection_lease_ends_with_its_delivery() {
    let queues = engine();
    queues.push(job("a")).await.unwrap();
    next(&queues, Hold::Connection).await.sent();
    assert_eq!(next(&queues, Hold::Connection).await.attempts, 2);
}

#[tokio::test]
async fn timers_wake_a_waiting_taker() {
    let (queues, brief) = (engine(), Duration::from_millis(20));
    queues.push(NewJob { start: Some(Start::After(brief)), ..job("a") }).await.unwrap();
    next(&queues, Hold::Timed(Some(brief))).await.sent();
    assert_eq!(next(&queues, Hold::Remove).await.attempts, 2);
}

#[tokio::test]
async fn takers_are_served_in_the_order_in_which_they_came() {
    let queues = engine();
    let mut takers = Vec::new();
    for waiting in 1..=5 {
        let engine = queues.clone();
        takers.push(tokio::spawn(async move { next(&engine, Hold::Connection).await }));
        while queues.store().queue(q()).await.unwrap().is_none_or(|q| q.waiting < waiting) {}
    }
    let mut held = Vec::new();
    for taker in takers {
        let id = queues.push(job("a")).await.unwrap().id;
        held.push(taker.await.unwrap());
        assert_eq!(held.last().unwrap().id, id);
    }
}

#[tokio::test]
async fn a_worker_is_seen_until_its_last_connection_ends() {
    let queues = engine();
    queues.push(job("a")).await.unwrap();
    let connect = |name: &str| {
        queues.presence(&crate::store::Take { worker: Some(name.into()), ..take(Hold::Remove) })
    };
    let _stays = connect("here");
    drop([connect("here"), connect("gone"), connect("gone")]);
    queues.see_present_workers().await;
    let seen = queues.store().workers(None, 10).await.unwrap();
    assert_eq!(seen.iter().map(|worker| &*worker.name).collect::<Vec<_>>(), ["here"]);
}

async fn news(worker: &mut Worker) -> News {
    let next = poll_fn(|cx| {
        worker.catch_up(cx, true, Instant::now()).unwrap();
        worker.next(cx, true).map_or(Poll::Pending, Poll::Ready)
    });
    tokio::time::timeout(Duration::from_secs(20), next).await.expect("no news came")
}

#[tokio::test]
async fn an_extension_is_not_overtaken_by_the_ack_that_follows_it() {
    let queues = engine();
    queues.store().push(vec![job("a"); 2]).await.unwrap();
    let take = take(Hold::Connection);
    let terms = Terms { take, slots: 2, is_curious: false, is_on_hold: false, max_output: 0 };
    let pack = Arc::new(|job: &crate::store::Job| job.content.body.clone());
    let mut worker = Worker::new(&queues, &Budget::new(1 << 20), terms, pack);
    let (News::Job(one, _), News::Job(other, _)) =
        (news(&mut worker).await, news(&mut worker).await)
    else {
        panic!("the jobs did not come");
    };
    let ack = Action::Ack(content(""));
    for (lease, action) in [(one, ack.clone()), (other, Action::Extend(None)), (other, ack)] {
        worker.settle(lease, Ok(action), Instant::now());
    }
    for _ in 0..3 {
        assert!(matches!(news(&mut worker).await, News::Settled(_, Ok(Settled::Done))));
    }
}
