//! What is particular to a store in a file.

use std::fs;
use std::path::PathBuf;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, TryFutureExt, TryStreamExt};
use tempfile::TempDir;

use super::*;
use crate::store::contract::{content, fresh_call, job, options, q, take};

pub fn place() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("esubd.db");
    (folder, path)
}

pub fn open(path: &Path) -> SqliteStore {
    SqliteStore::open(Some(path), None, options()).unwrap()
}

async fn counts(store: &SqliteStore) -> Counts {
    store.queue(q()).await.unwrap().unwrap().counts
}

async fn filled(path: &Path) -> Vec<u8> {
    let store = open(path);
    store.push(vec![job("some body"); 500]).await.unwrap();
    store.close().await;
    fs::read(path).unwrap()
}

#[tokio::test]
async fn nothing_is_created_until_something_is_stored() {
    let (folder, path) = place();
    let (store, token) = (open(&path), TokenDigest::of(b""));
    store.tick().await.unwrap();
    assert!(store.queues(None, 10).await.unwrap().is_empty());
    assert!(store.read_replies(ReadReplies::next("k".into(), token, 0)).await.unwrap().is_empty());
    store.delete_replies("k".into(), token).await.unwrap();
    store.take(Take { create_queues: false, ..take(Hold::Remove) }).await.unwrap();
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    store.push(vec![job("a")]).await.unwrap();
    assert!(path.exists());
}

#[tokio::test]
async fn a_file_that_cannot_be_created_fails_writes_until_it_can() {
    let (_folder, path) = place();
    let store = open(&path.join("inside"));
    assert!(store.push(vec![job("a")]).await.unwrap_err().to_string().contains("inside"));
    assert_eq!(store.summary().await.unwrap().failing, None);
    fs::create_dir(&path).unwrap();
    store.push(vec![job("a")]).await.unwrap();
}

#[tokio::test]
async fn a_restart_ends_connection_leases_and_keeps_timed_ones() {
    let (_folder, path) = place();
    let store = open(&path);
    store.push(vec![job("timed"), job("held"), job("acked")]).await.unwrap();
    let timed = store.take(take(Hold::Timed(None))).await.unwrap().jobs[0].lease.unwrap();
    store.take(take(Hold::Connection)).await.unwrap();
    store.take(take(Hold::Remove)).await.unwrap();
    store.close().await;

    let store = open(&path);
    assert_eq!(store.take(take(Hold::Connection)).await.unwrap().jobs[0].content.body, "held");
    store.tick().await.unwrap();
    let ack = Settle { job: JobRef::Lease(timed), action: Action::Ack(content("")) };
    assert_eq!(store.settle(q(), vec![ack]).await.unwrap(), [Settled::Done]);
    assert_eq!(counts(&store).await, Counts { leased: 1, ..Counts::default() });
    assert_eq!(store.push(vec![job("next")]).await.unwrap()[0].id, 4);
}

#[tokio::test]
async fn unusable_files_are_refused_and_left_untouched() {
    let (_folder, path) = place();
    let good = filled(&path).await;
    let changed =
        |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    for (content, complaint) in [
        (b"some other program's notes".to_vec(), "not an esubd store"),
        (changed(68, b"\0\0\0\0"), "not an esubd store"),
        (changed(60, &99_u32.to_be_bytes()), "format 99, from a newer esubd"),
        (good[..good.len() / 2].to_vec(), "damaged"),
        (changed(good.len() - 4096, &[0xff; 4096]), "damaged"),
    ] {
        fs::write(&path, &content).unwrap();
        let error = SqliteStore::open(Some(&path), None, options()).err().unwrap().to_string();
        assert!(error.contains(complaint) && error.contains("esubd.db"), "{error}");
        assert!(fs::read(&path).unwrap() == content, "{error}");
    }
}

#[tokio::test]
async fn a_failed_write_takes_no_others_with_it_and_leaves_no_trace() {
    let (_folder, path) = place();
    let store = open(&path);
    store.push(vec![job("first")]).await.unwrap();
    let cap = |pages: u32| {
        store.run(move |tx| tx.value::<u32>(&format!("PRAGMA max_page_count = {pages}"), []))
    };
    cap(100).await.unwrap();
    let large = || vec![job("lost"), job(&"x".repeat(1 << 20))];
    let (before, failed, after) =
        tokio::join!(store.push(vec![job("a")]), store.push(large()), store.push(vec![job("b")]));
    assert_eq!(failed, Err(StoreError::DiskFull));
    assert_eq!((before.unwrap()[0].id, after.unwrap()[0].id), (2, 3));
    assert_eq!(counts(&store).await.ready, 3);
    cap(100_000).await.unwrap();
    store.push(large()).await.unwrap();
}

#[tokio::test]
async fn a_store_at_its_size_limit_can_be_drained_and_refilled() {
    let store = SqliteStore::open(None, Some(1 << 20), options()).unwrap();
    let large = || vec![job(&"x".repeat(1 << 20))];
    store.push(large()).await.unwrap();
    assert_eq!(store.push(large()).await, Err(StoreError::StoreFull));
    assert_eq!(store.take(take(Hold::Remove)).await.unwrap().jobs.len(), 1);
    store.push(large()).await.unwrap();
}

#[tokio::test]
async fn the_file_levels_off_with_an_old_job_pinned() {
    let (_folder, path) = place();
    let store = open(&path);
    store.push(vec![job("pinned")]).await.unwrap();
    store.take(take(Hold::Connection)).await.unwrap();
    let mut pages = Vec::new();
    for round in 0..6 {
        let other = QueueName::new("other").unwrap();
        let jobs = vec![NewJob::new(other.clone(), vec![0; 200]); CHUNK + 500];
        store.push(jobs).await.unwrap();
        if round % 2 == 0 {
            store.purge(other).await.unwrap();
            store.tick().await.unwrap();
        } else {
            let all = Take { max_jobs: 2 * CHUNK, ..Take::new(vec![other], Hold::Remove) };
            store.take(all).await.unwrap();
        }
        pages
            .push(store.run(|tx| tx.value::<u64>("PRAGMA page_count", [])).await.unwrap().unwrap());
    }
    assert!(pages[5] <= pages[0] * 11 / 10, "{pages:?}");
}

#[tokio::test]
async fn an_idle_store_neither_commits_nor_sets_a_timer() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    let poll = Take { worker: Some("ada".into()), ..take(Hold::Remove) };
    store.take(poll).await.unwrap();
    store.take(take(Hold::Remove)).await.unwrap();
    store.tick().await.unwrap();
    assert_eq!(store.summary().await.unwrap().commits, 1);
    assert_eq!(store.run(|tx| Ok(tx.ledger.next_timer())).await, Ok(None));
}

#[tokio::test]
async fn a_migration_from_format_1_rewrites_no_job() {
    let (_folder, path) = place();
    fs::write(&path, include_bytes!("../../../tests/fixtures/format-1.db")).unwrap();
    let more = "WITH RECURSIVE n(id) AS (SELECT 100 UNION ALL SELECT id + 1 FROM n LIMIT 20000)
        INSERT INTO jobs (id, generation, state, rank, position, priority, flags, attempts,
        deferrals, body) SELECT id, 99, 0, 0, id, 0, 0, 0, 0, zeroblob(128) FROM n";
    rusqlite::Connection::open(&path).unwrap().execute(more, []).unwrap();
    let before = fs::read(&path).unwrap();
    open(&path).close().await;
    let after = fs::read(&path).unwrap();
    assert_eq!((before[63], after[63]), (1, 3));
    let changed = before.chunks(4096).zip(after.chunks(4096)).filter(|(old, new)| old != new);
    assert!(
        before.len() > 800 * 4096 && changed.count() < 10 && after.len() < before.len() + 25 * 4096
    );
}

#[tokio::test]
async fn a_waiting_caller_is_handed_the_outcome() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    let call = fresh_call("");
    let CallTicket { key, token, .. } = call.ticket.clone();
    let watch = store.signals().watch(key.as_str());
    let job = store.call(call).await.unwrap().job;
    assert_eq!(watch.outcome(job), None);
    store.answer(key.clone(), token, content("a")).await.unwrap();
    assert_eq!(watch.outcome(job), Some(CallOutcome::Reply(content("a"))));
}

#[tokio::test]
async fn a_take_finds_the_job_that_arrived_with_it() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    let ada = Take { worker: Some("ada".into()), max_jobs: 2, ..take(Hold::Remove) };
    let (taken, _) = tokio::join!(biased; store.take(ada), store.push(vec![job("a"); 2]));
    assert_eq!((taken.unwrap().jobs.len(), store.summary().await.unwrap().commits), (2, 1));
    assert_eq!(store.worker("ada".into()).await.unwrap().unwrap().processed, 2);
}

#[tokio::test]
async fn a_take_of_an_older_job_does_not_wait_for_the_sync_of_a_push() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    store.push(vec![job("older")]).await.unwrap();
    let both = Take { max_jobs: 2, may_overtake: true, ..take(Hold::Timed(None)) };
    let (_, taken) = tokio::join!(biased; store.push(vec![job("newer")]), store.take(both));
    let jobs = taken.unwrap().jobs;
    assert!(jobs.len() == 1 && jobs[0].content.body == "older");
    assert_eq!(store.summary().await.unwrap().commits, 2);
}

#[tokio::test]
async fn a_workers_take_does_not_overtake_its_nack() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    store.push(vec![job("first"), job("second")]).await.unwrap();
    let next = || store.take(take(Hold::Connection));
    let job = JobRef::Lease(next().await.unwrap().jobs[0].lease.unwrap());
    let nack = vec![Settle { job, action: Action::Nack(Nack::to(Place::Front)) }];
    let (_, taken) = tokio::join!(biased; store.settle(q(), nack), next());
    assert_eq!(taken.unwrap().jobs[0].content.body, "first");
}

#[tokio::test]
async fn a_stream_of_takes_puts_a_push_off_only_once() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    store.push(vec![job(""); 100]).await.unwrap();
    let taken = std::cell::Cell::new(0);
    let taking = async {
        let hasty = Take { may_overtake: true, ..take(Hold::Connection) };
        while !store.take(hasty.clone()).await.unwrap().jobs.is_empty() {
            taken.update(|count| count + 1);
        }
    };
    let pushing = store.push(vec![job("")]).map(|_| taken.get());
    assert!(tokio::join!(biased; pushing, taking).0 <= 2);
}

#[tokio::test]
async fn a_call_wakes_one_taker_in_time_for_its_own_commit() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    let [mut first, mut second] = [(); 2].map(|()| store.signals().join(&[q()], &None));
    let call = store.call(fresh_call("a"));
    let taking = async {
        first.woken().await;
        store.take(take(Hold::Remove)).await
    };
    let (_, taken) = tokio::join!(call, taking);
    assert_eq!((taken.unwrap().jobs.len(), store.summary().await.unwrap().commits), (1, 1));
    assert!(first.woken().now_or_never().or(second.woken().now_or_never()).is_none());
}

#[tokio::test]
async fn a_worker_hears_of_its_ack_then_of_its_next_job_and_a_caller_last() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    store.push(vec![job("")]).await.unwrap();
    let lease = store.take(take(Hold::Connection)).await.unwrap().jobs[0].lease.unwrap();
    let ack = Settle { job: JobRef::Lease(lease), action: Action::Ack(content("")) };
    let together = FuturesUnordered::from_iter([
        store.call(fresh_call("")).map_ok(|_| "call").boxed(),
        store.take(take(Hold::Connection)).map_ok(|_| "take").boxed(),
        store.settle(q(), vec![ack]).map_ok(|_| "ack").boxed(),
    ]);
    assert_eq!(together.try_collect::<Vec<_>>().await.unwrap(), ["ack", "take", "call"]);
}

#[tokio::test]
async fn a_call_that_a_purge_has_left_behind_is_not_exported() {
    let (_folder, path) = place();
    let store = SqliteStore::open(Some(&path), None, options()).unwrap();
    let call = async || store.call(fresh_call("")).await.unwrap().job;
    for _ in 0..3 {
        store.push(vec![job(""); CHUNK]).await.unwrap();
    }
    call().await;
    store.purge(q()).await.unwrap();
    let kept = call().await;
    store.close().await;
    let mut exported = Vec::new();
    let mut sink = |item| {
        if let transfer::Item::Call(call) = item {
            exported.push(call.job);
        }
        Ok(())
    };
    Export::open(&path).unwrap().read(&mut sink).unwrap();
    assert_eq!(exported, [kept]);
}
