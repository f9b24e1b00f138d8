//! The tests that every [`Store`] must pass. A store joins with one line at the end of this file.

mod attempts;
mod calls;
mod fleet;
mod jobs;
mod model;
mod one_job;
mod queues;
mod reference;
mod replies;
mod schedules;
mod streams;

use std::any::Any;
use std::ops::Deref;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::redis::RedisStore;
use super::sqlite::SqliteStore;
use super::*;
use crate::redis::servers::{Cluster, Redis};
use crate::redis::tests::link;

const REPLY_TTL: Duration = Duration::from_secs(100);
const REPLY_MAX_BYTES: u64 = 1 << 20;
const MAX_QUEUES: usize = 10;
/// On a whole second.
const START: Millis = 1_800_000_000_000;

/// An empty store, and whatever must outlive it.
type Made = (Arc<dyn Store>, Box<dyn Any>);

/// A store on a clock that only the test moves.
pub struct Rig {
    store: Arc<dyn Store>,
    now: Arc<AtomicI64>,
    _keep: Box<dyn Any>,
}

impl Deref for Rig {
    type Target = dyn Store;

    fn deref(&self) -> &Self::Target {
        &*self.store
    }
}

pub fn options() -> StoreOptions {
    let (reply_ttl, reply_max_bytes) = (REPLY_TTL, REPLY_MAX_BYTES);
    StoreOptions { reply_ttl, reply_max_bytes, max_queues: MAX_QUEUES, clock: None }
}

pub fn name(name: &str) -> QueueName {
    QueueName::new(name).unwrap()
}

/// The queue that the helpers use.
pub fn q() -> QueueName {
    name("q")
}

pub fn fresh_call(body: &str) -> NewCall {
    NewCall { ticket: CallTicket::fresh(&q(), b""), secret: "".into(), job: job(body) }
}

pub fn job(body: &str) -> NewJob {
    NewJob::new(q(), body.to_owned())
}

pub fn content(body: &str) -> Content {
    Content { content_type: None, body: body.to_owned().into() }
}

pub fn take(hold: Hold) -> Take {
    Take::new(vec![q()], hold)
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn ack() -> Action {
    Action::Ack(Content::default())
}

fn bodies(jobs: &[Job]) -> Vec<String> {
    jobs.iter().map(|job| String::from_utf8(job.content.body.to_vec()).unwrap()).collect()
}

async fn soon<T>(event: impl Future<Output = T>) -> T {
    tokio::time::timeout(secs(20), event).await.expect("no signal came")
}

impl Rig {
    async fn new(make: impl AsyncFn(StoreOptions) -> Made) -> Self {
        let now = Arc::new(AtomicI64::new(START));
        let clock = now.clone();
        let clock: Clock = Arc::new(move || clock.load(Ordering::SeqCst));
        let (store, _keep) = make(StoreOptions { clock: Some(clock), ..options() }).await;
        Self { store, now, _keep }
    }

    fn advance(&self, span: Duration) {
        self.now.fetch_add(span.as_millis() as i64, Ordering::SeqCst);
    }

    async fn add(&self, job: NewJob) -> JobId {
        self.push(vec![job]).await.unwrap()[0].id
    }

    async fn add_all(&self, bodies: &[&str]) {
        self.push(bodies.iter().map(|body| job(body)).collect()).await.unwrap();
    }

    async fn one(&self, take: Take) -> Job {
        self.take(take).await.unwrap().jobs.pop().expect("no job was ready")
    }

    async fn lease(&self) -> Job {
        self.one(take(Hold::Timed(None))).await
    }

    async fn drain(&self) -> Vec<String> {
        bodies(&self.take(Take { max_jobs: CHUNK, ..take(Hold::Remove) }).await.unwrap().jobs)
    }

    async fn act_on(&self, job: JobRef, action: Action) -> Settled {
        self.settle(q(), vec![Settle { job, action }]).await.unwrap()[0]
    }

    async fn act(&self, job: &Job, action: Action) -> Settled {
        self.act_on(JobRef::Lease(job.lease.unwrap()), action).await
    }

    async fn set(&self, change: QueueChange) {
        self.configure(q(), change).await.unwrap();
    }

    async fn status(&self, id: JobId) -> JobStatus {
        self.job(q(), id).await.unwrap().expect("the job is gone")
    }

    async fn info(&self) -> QueueInfo {
        self.queue(q()).await.unwrap().unwrap()
    }
}

macro_rules! contract {
    ($store:ident, $make:expr) => {
        contract!($store, $make,
            jobs::a_job_comes_back_as_it_was_pushed,
            jobs::queues_are_tried_in_order_up_to_the_bounds,
            jobs::an_expired_holder_cannot_touch_redelivered_work,
            jobs::a_connection_lease_has_no_deadline,
            jobs::a_removed_job_is_restored_to_its_place,
            jobs::jobs_due_at_the_front_keep_their_order,
            jobs::finished_ids_are_remembered_until_forgotten,
            jobs::peeking_pages_through_a_state,
            jobs::more_overdue_jobs_than_a_chunk_hide_nothing,
            jobs::takers_and_the_timer_are_signalled,
            queues::a_push_is_all_or_nothing,
            queues::settings_are_created_and_changed_on_conditions,
            queues::a_large_purge_takes_effect_at_once,
            queues::figures_follow_the_traffic,
            queues::workers_are_listed_and_credited,
            queues::records_are_written_on_conditions,
            replies::replies_are_kept_by_key_and_token,
            replies::the_cap_refuses_and_expiry_makes_room,
            replies::more_replies_than_a_chunk_are_dropped_in_steps,
            calls::a_purge_fails_more_calls_than_a_chunk,
            calls::an_ack_answers_the_call,
            calls::a_call_fails_with_its_job,
            calls::a_call_is_answered_by_its_secret,
            calls::a_reply_without_room_keeps_the_lease,
            attempts::a_jobs_own_limits_replace_the_queues,
            attempts::a_timeout_ends_a_delivery_however_it_is_held,
            attempts::a_final_nack_kills_and_one_that_does_not_count_cannot,
            attempts::a_backoff_doubles_up_to_its_cap,
            one_job::a_job_is_found_with_its_place_in_line,
            one_job::a_cancelled_lease_is_revoked_and_remembered,
            one_job::a_retry_wakes_a_taker,
            calls::a_call_shows_where_its_job_stands,
            calls::a_cancelled_call_takes_no_answer_and_its_job_stays_gone,
            calls::a_calls_reply_is_a_stored_reply,
            queues::a_tally_counts_what_was_never_stored,
            queues::a_change_of_settings_outdates_what_was_read,
            queues::a_sweep_of_large_jobs_goes_in_steps,
            fleet::groups_take_turns_and_are_listed,
            fleet::a_failed_job_holds_its_group,
            fleet::a_group_and_a_trace_are_carried,
            fleet::a_purge_or_a_sweep_frees_a_group,
            fleet::a_new_group_concurrency_reaches_more_groups_than_a_chunk,
            fleet::room_under_the_concurrency_wakes_takers_of_any_label,
            fleet::a_rate_allows_its_burst_and_then_its_pace,
            schedules::schedules_live_with_their_queue,
            schedules::an_instant_gives_one_job,
            streams::a_stream_is_read_in_whole_chunks_from_any_place,
            streams::appends_are_checked_in_the_protocols_order,
            streams::a_stream_forgets_its_oldest_chunks_and_producers,
            streams::streams_expire_and_are_capped,
            streams::output_follows_its_lease_and_lasts_as_long_as_its_call,
            model::random_histories_of_a_fleet_match_the_reference,
            model::random_histories_match_the_reference
        );
    };
    ($store:ident, $make:expr, $($file:ident::$test:ident),+) => {
        mod $store {
            use super::*;
            $(
                #[tokio::test]
                async fn $test() {
                    $file::$test(&Rig::new($make).await).await;
                }
            )+
        }
    };
}

async fn in_memory(options: StoreOptions) -> Made {
    (Arc::new(SqliteStore::open(None, None, options).unwrap()), Box::new(()))
}

async fn in_a_file(options: StoreOptions) -> Made {
    let folder = tempfile::tempdir().unwrap();
    let store = SqliteStore::open(Some(&folder.path().join("store")), None, options).unwrap();
    (Arc::new(store), Box::new(folder))
}

async fn on_redis(options: StoreOptions) -> Made {
    let server = Redis::start().await;
    (Arc::new(RedisStore::open(&link(&server.url(), &[]).await, options)), Box::new(server))
}

async fn on_a_redis_cluster(options: StoreOptions) -> Made {
    // A Cluster takes seconds to start, so tests that overlap share one, each under its own prefix.
    static SHARED: tokio::sync::Mutex<Weak<Cluster>> = tokio::sync::Mutex::const_new(Weak::new());
    let mut shared = SHARED.lock().await;
    let cluster = match shared.upgrade() {
        Some(cluster) => cluster,
        None => Arc::new(Cluster::start().await),
    };
    *shared = Arc::downgrade(&cluster);
    let link = link(&cluster.url(), &["--redis-prefix", &rand::random::<u64>().to_string()]).await;
    (Arc::new(RedisStore::open(&link, options)), Box::new(cluster))
}

contract!(redis_server, on_redis);
contract!(redis_cluster, on_a_redis_cluster);
contract!(sqlite_memory, in_memory);
contract!(sqlite_file, in_a_file);
