//! A bounded look at who holds keys, however many there are.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;
use foldhash::fast::RandomState;

use super::Replies;

pub struct Census {
    pub subs: usize,
    pub psubs: usize,
    pub pools: usize,
}

pub struct PoolListing {
    pub key: Arc<str>,
    pub shared: bool,
    pub members: usize,
}

impl Replies {
    pub fn census(&self) -> Census {
        let psubs = self.pools.members.load(Relaxed);
        Census { subs: self.waiters.count(), psubs, pools: self.pools.count() }
    }

    pub fn find_subs(&self, text: &str, limit: usize) -> Vec<Arc<str>> {
        self.waiters.find(text, limit)
    }

    pub fn find_pools(&self, text: &str, limit: usize) -> Vec<PoolListing> {
        self.pools.find(text, limit)
    }
}

/// Describes the first `limit` keys found that contain `text`, sorted. `text` itself is among them
/// if it is a key.
pub(super) fn find<V, T>(
    by_key: &DashMap<Arc<str>, V, RandomState>,
    text: &str,
    limit: usize,
    describe: impl Fn(Arc<str>, &V) -> T,
) -> Vec<T> {
    let listed =
        |(key, value): (&Arc<str>, &V)| (Arc::clone(key), describe(Arc::clone(key), value));
    let exact = by_key.get(text).map(|entry| listed(entry.pair()));
    let longer = by_key.iter().filter(|it| it.key().len() > text.len() && it.key().contains(text));
    let longer = longer.map(|entry| listed(entry.pair()));
    let mut found: Vec<_> = exact.into_iter().chain(longer).take(limit).collect();
    found.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    found.into_iter().map(|(_, described)| described).collect()
}
