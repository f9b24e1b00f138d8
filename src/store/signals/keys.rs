//! Waiting for news of a key: a stored reply, an append, or the end of a call.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::store::{CallOutcome, JobId};

/// The job of a call, and how the call ended.
type Ending = Option<(JobId, CallOutcome)>;

/// Holds a key for as long as it is watched. Watches are made and dropped under its lock, so the
/// count of an `Arc` tells the last one.
#[derive(Default)]
pub struct Keys(Mutex<HashMap<String, Arc<News>>>);

/// Every call has one. tokio's `watch` would do, but holds nine `Notify`s and rings eight.
#[derive(Default)]
struct News {
    /// The number of signals so far, and what the last one carried.
    latest: Mutex<(u64, Ending)>,
    notify: Notify,
}

impl News {
    fn raise(&self, ending: Ending) {
        let mut latest = self.latest.lock();
        *latest = (latest.0 + 1, ending);
        drop(latest);
        self.notify.notify_waiters();
    }
}

impl Keys {
    pub fn raise(&self, key: &str, ending: Ending) {
        if let Some(news) = self.0.lock().get(key) {
            news.raise(ending);
        }
    }

    pub fn raise_all(&self) {
        self.0.lock().values().for_each(|news| news.raise(None));
    }

    pub fn watch<'a>(&'a self, key: &'a str) -> KeyWatch<'a> {
        let news = Arc::clone(self.0.lock().entry(key.to_owned()).or_default());
        let began = news.latest.lock().0;
        KeyWatch { keys: self, key, news: Some(news), began, heard: began }
    }
}

pub struct KeyWatch<'a> {
    keys: &'a Keys,
    key: &'a str,
    /// `None` only while it is being dropped.
    news: Option<Arc<News>>,
    /// The number of signals when it began, and when [`Self::changed`] last returned.
    began: u64,
    heard: u64,
}

impl KeyWatch<'_> {
    /// Returns once the key has been signalled since the watch began or this last returned.
    pub async fn changed(&mut self) {
        let Some(news) = &self.news else { return };
        loop {
            // Made before the look, so that no signal falls in between.
            let signal = news.notify.notified();
            let count = news.latest.lock().0;
            if std::mem::replace(&mut self.heard, count) != count {
                return;
            }
            signal.await;
        }
    }

    /// The outcome of the call whose job is `job`, if the last signal since the watch began
    /// carried it. The id keeps out the outcome of an earlier call under the same key, which may
    /// have had another token.
    pub fn outcome(&self, job: JobId) -> Option<CallOutcome> {
        let (count, ending) = &*self.news.as_ref()?.latest.lock();
        let (ended, outcome) = ending.as_ref()?;
        (*ended == job && *count > self.began).then(|| outcome.clone())
    }
}

impl Drop for KeyWatch<'_> {
    fn drop(&mut self) {
        let mut keys = self.keys.0.lock();
        if self.news.take().is_some_and(|news| Arc::strong_count(&news) == 2) {
            keys.remove(self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_watch_carries_only_its_own_calls_outcome_and_none_from_before_it() {
        let keys = Keys::default();
        let mut early = keys.watch("key");
        keys.raise("key", Some((7, CallOutcome::Cancelled)));
        assert_eq!(early.outcome(7), Some(CallOutcome::Cancelled));
        assert!(early.changed().now_or_never().is_some());
        assert_eq!((early.outcome(7), early.outcome(8)), (Some(CallOutcome::Cancelled), None));
        assert_eq!(keys.watch("key").outcome(7), None);
    }

    #[test]
    fn each_watch_hears_once_of_the_signals_since_it_last_looked() {
        let keys = Keys::default();
        let mut early = keys.watch("key");
        keys.raise("key", None);
        keys.raise("key", None);
        let mut late = keys.watch("key");
        let mut heard = || [&mut early, &mut late].map(|it| it.changed().now_or_never().is_some());
        assert_eq!([heard(), heard()], [[true, false], [false, false]]);
        keys.raise_all();
        assert_eq!([heard(), heard()], [[true, true], [false, false]]);
    }

    #[test]
    fn a_key_is_forgotten_with_its_last_watcher() {
        let keys = Keys::default();
        let (first, mut second) = (keys.watch("key"), keys.watch("key"));
        drop(first);
        keys.raise("key", None);
        assert!(second.changed().now_or_never().is_some());
        drop(second);
        assert!(keys.0.lock().is_empty());
    }
}
