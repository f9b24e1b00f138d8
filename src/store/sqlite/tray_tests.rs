//! Jobs and calls in the tray are as safe, and as visible, as those in the tables.

use std::fs;

use super::bounds_tests::timed_store;
use super::tests::{open, place};
use super::transfer::Item;
use super::*;
use crate::store::contract::{content, job, name, options, q, take};

const TOKEN: &[u8] = b"token";

async fn number(store: &SqliteStore, sql: &'static str) -> u64 {
    store.read(move |tx| tx.value(sql, [])).await.unwrap().unwrap()
}

async fn filed(store: &SqliteStore) -> u64 {
    number(store, "SELECT count(*) FROM jobs -- filed only").await
}

async fn saved_bytes(store: &SqliteStore) -> u64 {
    number(store, "SELECT coalesce(sum(length(changes)), 0) FROM tray").await
}

async fn call(store: &SqliteStore, id: &str) -> Result<CallState> {
    let ticket = CallTicket::new(&q(), id.into(), TOKEN);
    store.call(NewCall { ticket, secret: "secret".into(), job: job(id) }).await
}

async fn ack(store: &SqliteStore, job: &Job, reply: &str) -> Settled {
    let (lease, action) = (job.lease.unwrap(), Action::Ack(content(reply)));
    let settles = vec![Settle { job: JobRef::Lease(lease), action }];
    store.settle(job.queue.clone(), settles).await.unwrap()[0]
}

async fn lease(store: &SqliteStore) -> Job {
    store.take(take(Hold::Timed(None))).await.unwrap().jobs.remove(0)
}

async fn answered_call(store: &SqliteStore, id: &str, reply: &str) {
    call(store, id).await.unwrap();
    assert_eq!(ack(store, &lease(store).await, reply).await, Settled::Done);
}

async fn filed_calls(store: &SqliteStore) -> u64 {
    number(store, "SELECT count(*) FROM calls -- filed only").await
}

/// Passes jobs through the tray while one of another queue keeps it from emptying.
async fn churn(store: &SqliteStore, rounds: usize) {
    store.push(vec![NewJob::new(name("idle"), "pinned")]).await.unwrap();
    for _ in 0..rounds {
        store.push(vec![job(&"x".repeat(1000)); 50]).await.unwrap();
        store.take(Take { max_jobs: 50, ..take(Hold::Remove) }).await.unwrap();
    }
}

/// The file can grow no further, and has no free page.
async fn fill_the_disk(store: &SqliteStore) {
    store.run(|tx| tx.value::<u32>("PRAGMA max_page_count = 1", [])).await.unwrap();
    assert_eq!(number(store, "PRAGMA freelist_count").await, 0);
}

#[tokio::test]
async fn a_call_that_is_answered_soon_writes_only_its_reply() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    let begun = call(&store, "a").await.unwrap();
    assert_eq!(call(&store, "a").await, Ok(begun));
    let held = lease(&store).await;
    assert!(filed(&store).await == 0 && saved_bytes(&store).await > 0);
    assert_eq!(ack(&store, &held, "A").await, Settled::Done);
    assert_eq!(call(&store, "a").await.unwrap().outcome, Some(CallOutcome::Reply(content("A"))));
    assert_eq!((filed(&store).await, saved_bytes(&store).await), (0, 0));
}

#[tokio::test]
async fn a_backup_of_a_running_store_has_its_tray() {
    let (folder, path) = place();
    let (store, copy) = (open(&path), folder.path().join("copy"));
    let large = "x".repeat(5000);
    answered_call(&store, "small", "reply").await;
    answered_call(&store, "large", &large).await;
    store.push(vec![job("acked")]).await.unwrap();
    call(&store, "held").await.unwrap();
    store.push(vec![job(&large)]).await.unwrap();
    ack(&store, &lease(&store).await, "").await;
    let held = lease(&store).await;
    backup(&path, &copy).unwrap();

    let store = open(&copy);
    assert_eq!(ack(&store, &held, "reply").await, Settled::Done);
    for (id, reply) in [("small", "reply"), ("large", &large), ("held", "reply")] {
        let outcome = call(&store, id).await.unwrap().outcome;
        assert_eq!(outcome, Some(CallOutcome::Reply(content(reply))), "{id}");
    }
    assert_eq!(lease(&store).await.content.body, large);
    assert!(store.take(take(Hold::Remove)).await.unwrap().jobs.is_empty());
}

#[tokio::test]
async fn filed_jobs_and_those_in_the_tray_form_one_line() {
    let (_folder, path) = place();
    let store = open(&path);
    let with = |priority, body| NewJob { priority, ..job(body) };
    store.push(vec![with(1, "b"), with(2, "d")]).await.unwrap();
    store.peek(Peek::new(q(), JobState::Ready)).await.unwrap();
    store.push(vec![with(2, "e"), with(1, "c"), with(0, "a")]).await.unwrap();
    let last = call(&store, "f").await.unwrap().job;
    assert_eq!(filed(&store).await, 2);
    store.close().await;

    let (mut exported, mut calls) = (Vec::new(), Vec::new());
    let mut sink = |item| {
        match item {
            Item::Job(saved) => exported.extend(saved.job.content.body),
            Item::Call(call) => calls.push((call.job, call.secret)),
            _ => {}
        }
        Ok(())
    };
    Export::open(&path).unwrap().read(&mut sink).unwrap();
    assert_eq!((&exported[..], &calls[..]), (&b"abcdef"[..], &[(last, "secret".into())][..]));

    let taken = open(&path).take(Take { max_jobs: 10, ..take(Hold::Connection) }).await.unwrap();
    assert_eq!(
        taken.jobs.into_iter().flat_map(|job| job.content.body).collect::<Vec<_>>(),
        b"abcdef"
    );
}

#[tokio::test]
async fn a_rollback_leaves_the_tray_as_it_was() {
    let (_folder, path) = place();
    let store = open(&path);
    call(&store, "a").await.unwrap();
    let held = lease(&store).await;
    fill_the_disk(&store).await;
    let action = Action::Ack(content(&"x".repeat(100_000)));
    let settles = vec![Settle { job: JobRef::Lease(held.lease.unwrap()), action }];
    assert_eq!(store.settle(q(), settles).await, Err(StoreError::DiskFull));
    let batch = vec![job("lost"), job(&"x".repeat(100_000))];
    assert_eq!(store.push(batch).await, Err(StoreError::DiskFull));

    assert_eq!(call(&store, "a").await.unwrap().outcome, None);
    assert_eq!(ack(&store, &held, "small").await, Settled::Done);
    assert!(store.take(take(Hold::Remove)).await.unwrap().jobs.is_empty());
}

#[tokio::test]
async fn a_read_shows_the_tray_while_writes_fail_and_does_not_pass_for_a_write() {
    let (_folder, path) = place();
    let store = open(&path);
    store.push(vec![job("a")]).await.unwrap();
    fill_the_disk(&store).await;
    assert_eq!(store.push(vec![job(&"x".repeat(100_000))]).await, Err(StoreError::DiskFull));
    for _ in 0..2 {
        assert_eq!(store.peek(Peek::new(q(), JobState::Ready)).await.unwrap().jobs.len(), 1);
        assert_eq!(store.summary().await.unwrap().failing, Some(StoreError::DiskFull));
    }
    assert_eq!((filed(&store).await, lease(&store).await.id), (0, 1));
}

#[tokio::test]
async fn the_tray_is_bounded_in_bytes_and_in_jobs() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    churn(&store, 11).await;
    assert_eq!((filed(&store).await, saved_bytes(&store).await), (1, 0));
    for queue in ["a", "b", "c"] {
        store.push(vec![NewJob::new(name(queue), ""); 400]).await.unwrap();
    }
    assert_eq!((filed(&store).await, saved_bytes(&store).await), (1201, 0));
}

#[tokio::test]
async fn jobs_that_have_left_the_tray_do_not_make_the_store_full() {
    let store = SqliteStore::open(None, Some(300 << 10), options()).unwrap();
    churn(&store, 10).await;
    assert_eq!(filed(&store).await, 1);
}

#[tokio::test]
async fn a_file_whose_tray_is_unreadable_is_refused() {
    let (_folder, path) = place();
    let store = open(&path);
    store.push(vec![job("a")]).await.unwrap();
    store.close().await;
    let cut = "UPDATE tray SET changes = substr(changes, 1, 20)";
    rusqlite::Connection::open(&path).unwrap().execute(cut, []).unwrap();
    let before = fs::read(&path).unwrap();
    let error = SqliteStore::open(Some(&path), None, options()).err().unwrap().to_string();
    assert!(error.contains("damaged") && fs::read(&path).unwrap() == before, "{error}");
}

#[tokio::test]
async fn a_reply_in_the_tray_is_read_marked_and_dropped_like_any_other() {
    let (store, token) =
        (SqliteStore::open(None, None, options()).unwrap(), TokenDigest::of(TOKEN));
    let key = |id| CallKey::new(&q(), id).as_str().to_owned();
    let read = async |id| store.read_replies(ReadReplies::next(key(id), token, 0)).await.unwrap();
    answered_call(&store, "read", "A").await;
    assert_eq!(read("read").await, [StoredReply { seq: 1, content: content("A"), missed: true }]);
    answered_call(&store, "marked", "").await;
    store.mark_delivered(key("marked"), token, vec![2]).await.unwrap();
    assert!(!read("marked").await[0].missed);
    answered_call(&store, "dropped", "").await;
    store.delete_replies(key("dropped"), token).await.unwrap();
    assert_eq!(read("dropped").await, []);
}

#[tokio::test]
async fn a_reply_in_the_tray_expires() {
    let (store, let_time_pass) = timed_store();
    answered_call(&store, "a", "A").await;
    let_time_pass();
    store.tick().await.unwrap();
    assert_eq!(store.summary().await.unwrap().reply_bytes, 0);
    assert_eq!(call(&store, "a").await, Ok(CallState { job: 2, outcome: None }));
}

#[tokio::test]
async fn replies_are_filed_together_and_jobs_stay() {
    let store = SqliteStore::open(None, None, options()).unwrap();
    store.push(vec![NewJob::new(name("idle"), "pinned")]).await.unwrap();
    for id in 0..257 {
        call(&store, &id.to_string()).await.unwrap();
    }
    let all = Take { max_jobs: 256, ..take(Hold::Connection) };
    let ack = |job: &Job| Settle {
        job: JobRef::Lease(job.lease.unwrap()),
        action: Action::Ack(content("")),
    };
    let mut acks: Vec<_> = store.take(all).await.unwrap().jobs.iter().map(ack).collect();
    let last = acks.split_off(255);
    store.settle(q(), acks).await.unwrap();
    assert_eq!(filed_calls(&store).await, 0);
    store.settle(q(), last).await.unwrap();
    assert_eq!((filed_calls(&store).await, filed(&store).await), (256, 0));
}

#[tokio::test]
async fn an_answered_call_in_the_tray_is_exported_as_a_filed_one_is() {
    let (_folder, path) = place();
    let store = open(&path);
    answered_call(&store, "a", "A").await;
    store.close().await;
    let export = || {
        let mut found = Vec::new();
        let mut sink = |item| {
            found.push(match item {
                Item::Reply { reply, seq, expires } => format!("{reply:?} {seq} {expires}"),
                Item::Call(it) => {
                    format!("{:?}", (it.key, it.token, it.secret, it.job, it.reply, it.expires))
                }
                _ => return Ok(()),
            });
            Ok(())
        };
        Export::open(&path).unwrap().read(&mut sink).unwrap();
        found
    };
    let (from_tray, store) = (export(), open(&path));
    assert_eq!(filed_calls(&store).await, 0);
    store.run(|tx| tx.file_tray()).await.unwrap();
    store.close().await;
    assert_eq!((from_tray.len(), from_tray), (2, export()));
}

#[tokio::test(start_paused = true)]
async fn the_tray_of_an_idle_store_is_filed() {
    let (store, let_time_pass) = timed_store();
    churn(&store, 1).await;
    for is_overdue in [false, true] {
        store.signals().timer_due().await;
        store.tick().await.unwrap();
        assert_eq!(saved_bytes(&store).await == 0, is_overdue);
        let_time_pass();
    }
}
