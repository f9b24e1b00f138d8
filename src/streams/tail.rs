//! The end of a stream that has live readers on this node. One task reads and encodes what is
//! new for all of them, and keeps their time, so a reader has no timer and waits on one thing.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::{Offset, Page, Source, Start, StreamError, Streams, cursor, sse};
use crate::base::budget::{Exhausted, SMALL};

const HEARTBEAT: Duration = Duration::from_secs(15);
/// About the most that one page holds, and that the pages kept for slower readers hold together.
const RECENT_BYTES: usize = 256 * 1024;
const RECENT_PAGES: usize = 32;
/// However short a stream's TTL, it is renewed no more often than this.
const SHORTEST_RENEWAL: Duration = Duration::from_millis(100);

/// A page that readers share.
pub struct Recent {
    pub page: Page,
    pub events: Bytes,
    pub cursor: u64,
}

#[derive(Default)]
pub struct Tail {
    /// The stream reaches at least this far.
    pub end: u64,
    pub is_closed: bool,
    /// The newest last. A reader whose place is not here reads from the store.
    pub recent: VecDeque<Recent>,
    pub heartbeats: u32,
    /// Why it is followed no longer.
    pub failure: Option<StreamError>,
}

impl Tail {
    /// Whether there is news for a reader that has been told of all up to `seen`.
    pub fn is_past(&self, seen: u64) -> bool {
        self.end > seen || self.is_closed
    }

    pub fn page_at(&self, position: u64) -> Option<&Recent> {
        self.recent.iter().rev().find(|recent| recent.page.from == position)
    }

    fn add(&mut self, recent: Recent) {
        self.recent.push_back(recent);
        let size = |all: &VecDeque<Recent>| all.iter().map(|it| it.page.data.len()).sum::<usize>();
        while self.recent.len() > RECENT_PAGES
            || (self.recent.len() > 1 && size(&self.recent) > RECENT_BYTES)
        {
            self.recent.pop_front();
        }
    }
}

/// A stream's name or a call's key, and the stream's id.
type Key = (String, u64);

/// An entry is removed only by its own task.
#[derive(Default)]
pub struct Tails(Mutex<HashMap<Key, watch::Sender<Tail>>>);

impl Tails {
    pub fn readers(&self) -> usize {
        self.0.lock().values().map(watch::Sender::receiver_count).sum()
    }
}

impl Streams {
    /// For a reader that has reached the end of `source`, at `offset`.
    pub(super) fn join(self: &Arc<Self>, source: &Source, offset: Offset) -> watch::Receiver<Tail> {
        let key = match source {
            Source::Named(name) => (format!("/{name}"), offset.stream),
            Source::Call(key, _) => (key.as_str().to_owned(), offset.stream),
        };
        let mut tails = self.tails.0.lock();
        if let Some(tail) = tails.get(&key) {
            return tail.subscribe();
        }
        let (tail, reader) = watch::channel(Tail { end: offset.position, ..Default::default() });
        tails.insert(key.clone(), tail.clone());
        tokio::spawn(Arc::clone(self).keep(key, source.clone(), offset, tail));
        reader
    }

    async fn keep(
        self: Arc<Self>,
        key: Key,
        source: Source,
        from: Offset,
        tail: watch::Sender<Tail>,
    ) {
        let deserted = async {
            loop {
                tail.closed().await;
                let mut tails = self.tails.0.lock();
                if tail.is_closed() {
                    return tails.remove(&key);
                }
            }
        };
        let last = tokio::select! {
            _ = deserted => return,
            () = self.stop.cancelled() => Err(StreamError::ShuttingDown),
            last = self.read_on(&source, from, &tail) => last,
        };
        self.tails.0.lock().remove(&key);
        match last {
            Ok(page) => self.publish(page, &tail),
            Err(failure) => tail.send_modify(|tail| tail.failure = Some(failure)),
        }
    }

    /// Publishes each page but the last, which it returns.
    async fn read_on(
        &self,
        source: &Source,
        mut offset: Offset,
        tail: &watch::Sender<Tail>,
    ) -> Result<Page, StreamError> {
        let (signals, key) = (self.store().signals(), source.key(offset.stream)?.to_string());
        let call = if let Source::Call(call, _) = source { call.as_str() } else { &key };
        let (mut appends, mut outcome) = (signals.watch(&key), signals.watch(call));
        let mut heartbeat = Instant::now() + HEARTBEAT;
        loop {
            let page = match self.read_up_to(RECENT_BYTES, source, Start::At(offset)).await {
                // The writer has outrun `keep`. Each reader finds out what that means for it.
                Err(StreamError::Gone) => self.read_up_to(0, source, Start::Now).await?,
                page => page?,
            };
            if page.next.stream != offset.stream {
                return Err(StreamError::Gone);
            }
            if page.is_last {
                return Ok(page);
            }
            let renewal = page.ttl.map_or(HEARTBEAT, |ttl| (ttl / 2).max(SHORTEST_RENEWAL));
            let is_up_to_date = page.is_up_to_date();
            // A burst is not read through for readers who may not keep up with it.
            let is_burst = page.tail - page.next.position > RECENT_BYTES as u64;
            offset.position = if is_burst { page.tail } else { sse::next(&page).position };
            if page.next.position > tail.borrow().end {
                self.publish(page, tail);
            } else {
                drop(page);
            }
            if is_up_to_date {
                tokio::select! {
                    () = appends.changed() => {}
                    () = outcome.changed(), if call != key => {}
                    () = sleep_until(heartbeat.min(Instant::now() + renewal.min(HEARTBEAT))) => {}
                }
            }
            if heartbeat <= Instant::now() {
                heartbeat = Instant::now() + HEARTBEAT;
                tail.send_modify(|tail| {
                    tail.heartbeats = tail.heartbeats.wrapping_add(1);
                    tail.recent = VecDeque::new();
                });
            }
            if is_burst {
                tail.send_modify(|tail| tail.end = offset.position);
            }
        }
    }

    /// With no room for the page, readers hear only that there is more.
    fn publish(&self, page: Page, tail: &watch::Sender<Tail>) {
        let (end, is_closed, cursor) = (page.next.position, page.is_last, cursor(None));
        let hold = |bytes: Bytes| -> Result<Bytes, Exhausted> {
            if bytes.len() <= SMALL {
                return Ok(bytes);
            }
            self.share.hold(self.budget.hold(bytes)?)
        };
        let held = hold(sse::encode(&page, cursor)).ok().zip(hold(page.data.clone()).ok());
        tail.send_modify(|tail| {
            (tail.end, tail.is_closed) = (end, is_closed);
            if let Some((events, data)) = held {
                tail.add(Recent { page: Page { data, ..page }, events, cursor });
            }
        });
    }
}
