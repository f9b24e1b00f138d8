use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use jiff::Timestamp;

use super::*;
use crate::store::StoreOptions;
use crate::store::contract::{options, q};
use crate::store::sqlite::SqliteStore;

const MINUTE: Millis = 60_000;

struct Bench {
    queues: Queues,
    clock: Arc<AtomicI64>,
    /// Two nodes on one store.
    vigils: [Vigil; 2],
}

impl Bench {
    async fn new(cron: &str, zone: &str, start: &str) -> Self {
        let clock = Arc::new(AtomicI64::new(start.parse::<Timestamp>().unwrap().as_millisecond()));
        let reading = Arc::clone(&clock);
        let options =
            StoreOptions { clock: Some(Arc::new(move || reading.load(SeqCst))), ..options() };
        let queues = Queues::new(Arc::new(SqliteStore::open(None, None, options).unwrap()));
        let job = RawValue::from_string("{}".into()).unwrap();
        let spec = Spec { cron: cron.into(), zone: zone.into(), job };
        let timetable = Timetable::new(cron, zone).unwrap();
        queues.put_schedule(q(), "s".into(), &spec, &timetable).await.unwrap().unwrap();
        Self { queues, clock, vigils: Default::default() }
    }

    /// Looks after each of `count` steps, and returns the instants of the jobs, in UTC.
    async fn run(&mut self, step: Millis, count: usize) -> Vec<String> {
        let read: ReadJob = |_, queue| Some(NewJob::new(queue, ""));
        for _ in 0..count {
            self.clock.fetch_add(step, SeqCst);
            let looks = self.vigils.iter_mut().map(|vigil| self.queues.fire_due(vigil, read));
            assert!(join_all(looks).await.iter().all(Result::is_ok));
        }
        let instant = |mut job: crate::jobs::Delivery| {
            job.sent();
            let time =
                Timestamp::from_second(job.attributes["scheduled"].parse().unwrap()).unwrap();
            time.to_string()[..19].to_owned()
        };
        self.queues.drain(q()).await.unwrap().into_iter().map(instant).collect()
    }
}

#[tokio::test]
async fn a_fixed_time_runs_once_when_daylight_saving_skips_or_repeats_it() {
    for (cron, zone, start, runs) in [
        (
            "30 2 * * *",
            "Europe/Berlin",
            "2027-03-27T12:00Z",
            ["2027-03-28T01:00:00", "2027-03-29T00:30:00"],
        ),
        (
            "30 2 * * *",
            "Europe/Berlin",
            "2027-10-30T12:00Z",
            ["2027-10-31T00:30:00", "2027-11-01T01:30:00"],
        ),
        (
            "30 2 * * *",
            "America/New_York",
            "2027-03-13T12:00Z",
            ["2027-03-14T07:00:00", "2027-03-15T06:30:00"],
        ),
        (
            "30 1 * * *",
            "America/New_York",
            "2027-11-06T12:00Z",
            ["2027-11-07T05:30:00", "2027-11-08T06:30:00"],
        ),
    ] {
        assert_eq!(
            Bench::new(cron, zone, start).await.run(15 * MINUTE, 4 * 48).await,
            runs,
            "{zone}"
        );
    }
}

#[tokio::test]
async fn an_interval_keeps_its_pace_through_daylight_saving() {
    for start in ["2027-03-27T23:00Z", "2027-10-30T23:00Z"] {
        let mut bench = Bench::new("*/30 * * * *", "Europe/Berlin", start).await;
        assert_eq!(bench.run(10 * MINUTE, 24).await.len(), 8, "{start}");
    }
}

#[tokio::test]
async fn the_29th_of_february_waits_for_a_leap_year() {
    let mut bench = Bench::new("0 12 29 2 *", "UTC", "2027-01-01T00:00Z").await;
    let runs = bench.run(30 * 24 * 60 * MINUTE, 12 * 6).await;
    assert_eq!(runs, ["2028-02-29T12:00:00", "2032-02-29T12:00:00"]);
}

#[tokio::test]
async fn one_run_stands_for_those_missed_in_downtime_but_a_slow_look_misses_none() {
    let mut bench = Bench::new("* * * * * *", "UTC", "2027-01-01T00:00Z").await;
    assert_eq!(bench.run(1000, 2).await.len(), 2);
    assert_eq!(bench.run(3000, 1).await.len(), 3);
    bench.vigils = Default::default();
    assert_eq!(bench.run(3000, 1).await, ["2027-01-01T00:00:06"]);
    assert_eq!(bench.run(60 * MINUTE, 1).await, ["2027-01-01T00:00:09"]);
    assert_eq!(bench.run(1000, 1).await, ["2027-01-01T01:00:09"]);
}
