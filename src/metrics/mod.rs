//! Figures counted once and exported twice: to DogStatsD and to Prometheus.
//!
//! Timings are recorded as they happen, each thread in a table of its own. Gauges and counters
//! stay with the part that owns them, which hands over [`Sample`]s when asked.

pub mod prometheus;
mod sample;
pub mod statsd;

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use foldhash::fast::RandomState;
use parking_lot::Mutex;

pub use sample::Sample;

/// Upper bounds of the histogram's buckets, in seconds. Long polls need the long ones.
pub const BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0,
    300.0, 3_600.0,
];
const SHARDS: usize = 64;
/// Keys tagged by one thread between flushes. Past it, timings are sent without the tag.
const MAX_TAGGED_KEYS: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Event {
    Request,
    /// How long a reply was held.
    SubReply,
    PrepMessage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Labels {
    pub event: Event,
    pub route: &'static str,
    pub method: &'static str,
    pub success: bool,
    /// A key's token was given.
    pub auth: bool,
    /// Receipt mode applied.
    pub confirmed: bool,
}

/// Timings added up. A stream keeps one and records it once a batch.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub count: u64,
    pub seconds: f64,
    pub longest: f64,
}

impl Tally {
    pub fn of(duration: Duration) -> Self {
        let seconds = duration.as_secs_f64();
        Self { count: 1, seconds, longest: seconds }
    }

    pub fn add(&mut self, other: Self) {
        self.count += other.count;
        self.seconds += other.seconds;
        self.longest = self.longest.max(other.longest);
    }
}

/// Everything recorded under one set of labels since the start.
#[derive(Clone, Debug, Default)]
pub struct Series {
    pub total: Tally,
    /// Not cumulative. A stream's batches have none.
    pub buckets: [u64; BUCKETS.len()],
}

impl Series {
    /// `tally` is of one timing, or of equal ones.
    pub fn add(&mut self, tally: Tally) {
        self.total.add(tally);
        if let Some(bucket) = BUCKETS.iter().position(|bound| tally.longest <= *bound) {
            self.buckets[bucket] += tally.count;
        }
    }
}

#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    /// With what DogStatsD has not been sent yet.
    series: HashMap<Labels, (Series, Tally), RandomState>,
    unsent_by_key: HashMap<(Labels, Box<str>), Tally, RandomState>,
}

pub struct Metrics {
    shards: Box<[Shard]>,
    tag_keys: bool,
}

impl Metrics {
    pub fn new(tag_keys: bool) -> Self {
        Self { shards: (0..SHARDS).map(|_| Shard::default()).collect(), tag_keys }
    }

    /// Whether `record` has a use for keys.
    pub fn tags_keys(&self) -> bool {
        self.tag_keys
    }

    /// Takes only this thread's lock, and allocates only for labels or tagged keys it has not seen.
    pub fn record(&self, labels: Labels, key: Option<&str>, tally: Tally) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SHARD: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
        if tally.count == 0 {
            return;
        }
        let tables = &mut *self.shards[SHARD.with(|shard| *shard)].0.lock();
        let (series, unsent) = tables.series.entry(labels).or_default();
        let mut unsent = unsent;
        match labels.event {
            Event::Request => series.add(tally),
            _ => series.total.add(tally),
        }
        if let Some(key) = key.filter(|_| self.tag_keys)
            && tables.unsent_by_key.len() < MAX_TAGGED_KEYS
        {
            unsent = tables.unsent_by_key.entry((labels, key.into())).or_default();
        }
        unsent.add(tally);
    }

    /// Totals since the start, sorted by label.
    pub fn series(&self) -> Vec<(Labels, Series)> {
        let mut merged = std::collections::BTreeMap::<Labels, Series>::new();
        for shard in &self.shards {
            for (labels, (series, _)) in &shard.0.lock().series {
                let sum = merged.entry(*labels).or_default();
                sum.total.add(series.total);
                sum.buckets.iter_mut().zip(series.buckets).for_each(|(sum, count)| *sum += count);
            }
        }
        merged.into_iter().collect()
    }

    /// What was recorded since the last call. DogStatsD has no tag for the method.
    fn take_unsent(&self) -> HashMap<(Labels, Option<Box<str>>), Tally> {
        let mut merged = HashMap::<_, Tally>::new();
        for shard in &self.shards {
            let Tables { series, unsent_by_key } = &mut *shard.0.lock();
            let plain = series
                .iter_mut()
                .map(|(labels, (_, unsent))| (*labels, None, std::mem::take(unsent)));
            let keyed =
                unsent_by_key.drain().map(|((labels, key), tally)| (labels, Some(key), tally));
            for (labels, key, tally) in plain.chain(keyed).filter(|(.., tally)| tally.count > 0) {
                merged.entry((Labels { method: "", ..labels }, key)).or_default().add(tally);
            }
        }
        merged
    }
}
