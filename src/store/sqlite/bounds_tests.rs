//! How much one transaction does. `summary` shows it, since it applies nothing that is due.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use futures_util::future::try_join_all;

use super::work::UPKEEP;
use super::*;
use crate::store::contract::{content, job, name, options, q, take};

const MIB: usize = 1 << 20;

/// A store, and a way to make everything in it fall due.
pub fn timed_store() -> (SqliteStore, impl Fn()) {
    let now = Arc::new(AtomicI64::new(0));
    let clock = now.clone();
    let clock: Option<Clock> = Some(Arc::new(move || clock.load(Ordering::SeqCst)));
    let options = StoreOptions { clock, reply_max_bytes: u64::MAX, ..options() };
    (SqliteStore::open(None, None, options).unwrap(), move || now.store(1 << 30, Ordering::SeqCst))
}

fn delayed(queue: QueueName) -> NewJob {
    NewJob { start: Some(Start::After(Duration::from_secs(1))), ..NewJob::new(queue, "") }
}

async fn counts(store: &SqliteStore) -> Counts {
    store.summary().await.unwrap().counts
}

async fn bodies_left(store: &SqliteStore) -> usize {
    store.read(|tx| tx.value("SELECT count(*) FROM bodies", [])).await.unwrap().unwrap()
}

#[tokio::test]
async fn all_operations_share_one_allowance_of_catching_up() {
    let (store, let_time_pass) = timed_store();
    let names: Vec<_> = (0..8).map(|number| name(&number.to_string())).collect();
    for name in &names {
        store.push(vec![delayed(name.clone()); CHUNK]).await.unwrap();
    }
    let_time_pass();
    let mut before = counts(&store).await.delayed;
    let mut check = async || {
        let after = counts(&store).await.delayed;
        assert!((1..=UPKEEP.rows as u64).contains(&(before - after)), "{before} to {after}");
        before = after;
    };
    let to_each = names.iter().cycle().take(100).map(|name| NewJob::new(name.clone(), ""));
    store.push(to_each.collect()).await.unwrap();
    check().await;
    store.queues(None, 100).await.unwrap();
    check().await;
    try_join_all(names.iter().map(|name| store.queue(name.clone()))).await.unwrap();
    check().await;
    store.tick().await.unwrap();
    check().await;
}

#[tokio::test]
async fn one_queues_backlog_leaves_the_others_their_turn() {
    let (store, let_time_pass) = timed_store();
    store.push(vec![delayed(name("busy")); 4 * CHUNK]).await.unwrap();
    store.push(vec![delayed(q())]).await.unwrap();
    let_time_pass();
    let crowd = store.push(vec![NewJob::new(name("busy"), ""); 100]);
    let (_, taken) = tokio::join!(biased; crowd, store.take(take(Hold::Remove)));
    assert_eq!(taken.unwrap().jobs.len(), 1);
}

#[tokio::test]
async fn a_transaction_ends_once_enough_was_asked_of_it() {
    for (jobs, pushes) in [(vec![job(""); CHUNK], 15), (vec![job(&"x".repeat(MIB))], 20)] {
        let (store, _) = timed_store();
        try_join_all((0..pushes).map(|_| store.push(jobs.clone()))).await.unwrap();
        assert!(store.summary().await.unwrap().commits > 1);
    }
}

#[tokio::test]
async fn large_bodies_are_freed_a_few_at_a_time() {
    const JOBS: usize = 30;
    for way in ["purge", "expiry", "acks"] {
        let (store, let_time_pass) = timed_store();
        let large = NewJob { ttl: Some(Duration::from_secs(1)), ..job(&"x".repeat(MIB)) };
        let pushed = store.push(vec![large; JOBS]).await.unwrap();
        match way {
            "purge" => store.purge(q()).await.unwrap(),
            "expiry" => {
                let_time_pass();
                store.tick().await.unwrap();
            }
            _ => {
                let all = Take { max_jobs: JOBS, max_bytes: usize::MAX, ..take(Hold::Connection) };
                let ack = |job: &Job| Settle {
                    job: JobRef::Lease(job.lease.unwrap()),
                    action: Action::Ack(content("")),
                };
                let acks = store.take(all).await.unwrap().jobs.iter().map(ack).collect();
                assert_eq!(store.settle(q(), acks).await.unwrap(), [Settled::Done; JOBS]);
                assert!(store.job(q(), pushed[JOBS - 1].id).await.unwrap().is_none());
            }
        }
        assert!(bodies_left(&store).await >= JOBS - UPKEEP.bytes / MIB, "{way}");
        for _ in 0..JOBS * MIB / CHUNK_BYTES {
            store.tick().await.unwrap();
        }
        assert_eq!((bodies_left(&store).await, counts(&store).await), (0, Counts::default()));
    }
}

#[tokio::test]
async fn large_replies_are_dropped_and_expire_a_few_at_a_time() {
    let (store, let_time_pass) = timed_store();
    let (key, token) = ("key".to_owned(), TokenDigest::of(b""));
    let reply = NewReply { key, token, content: content(&"x".repeat(MIB)), missed: true };
    store.put_replies(vec![reply.clone(); 20]).await.unwrap();
    let left = async || store.summary().await.unwrap().reply_bytes / reply.size();
    assert_eq!(store.delete_replies(reply.key.clone(), token).await, Ok(true));
    assert_eq!(left().await, 12);
    let_time_pass();
    store.tick().await.unwrap();
    assert_eq!(left().await, 4);
}

#[tokio::test]
async fn inherited_leases_end_in_steps_and_before_any_take() {
    const HELD: usize = 3 * CHUNK;
    let folder = tempfile::tempdir().unwrap();
    let open = || SqliteStore::open(Some(&folder.path().join("store")), None, options()).unwrap();
    let store = open();
    let capped = NewJob { timeout: Some(Duration::from_secs(3600)), ..job("") };
    store.push([vec![capped; HELD / 2], vec![job(""); HELD / 2 + 2]].concat()).await.unwrap();
    store.take(Take { max_jobs: HELD, ..take(Hold::Connection) }).await.unwrap();
    store.take(take(Hold::Timed(Some(Duration::from_secs(3600))))).await.unwrap();
    store.close().await;

    let store = open();
    let mut taken = store.take(take(Hold::Connection)).await.unwrap();
    assert!(taken.unfinished && counts(&store).await.leased as usize > HELD - UPKEEP.rows);
    while taken.jobs.is_empty() {
        taken = store.take(take(Hold::Connection)).await.unwrap();
    }
    assert_eq!((taken.jobs[0].id, taken.jobs[0].was_lost()), (1, true));
    assert_eq!(counts(&store).await, Counts { ready: HELD as u64, leased: 2, ..Counts::default() });
}

#[tokio::test]
async fn groups_leave_no_rows_behind() {
    let (store, _) = timed_store();
    let jobs =
        || (0..20).map(|number| NewJob { group: Some(format!("{}", number / 2)), ..job("") });
    let groups = || store.read(|tx| tx.value::<usize>("SELECT count(*) FROM groups", []));
    store.push(jobs().collect()).await.unwrap();
    store.take(Take { max_jobs: 19, ..take(Hold::Remove) }).await.unwrap();
    assert_eq!(groups().await, Ok(Some(1)));
    store.push(jobs().collect()).await.unwrap();
    store.purge(q()).await.unwrap();
    assert_eq!(groups().await, Ok(Some(0)));
}
