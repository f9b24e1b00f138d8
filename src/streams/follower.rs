//! Readers that wait: a long poll for one page, a follower for all that are to come.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::tail::Tail;
use super::{Format, Offset, Page, Source, Start, StreamError, Streams, cursor, sse};
use crate::base::budget::SMALL;

/// What a follower that is behind reads at a time, and so holds while its client does not read.
const STRIDE: usize = SMALL;

impl Streams {
    /// The first page that has data or is the last, or at `deadline` an empty one.
    pub async fn poll(
        self: &Arc<Self>,
        source: &Source,
        start: Start,
        deadline: Instant,
    ) -> Result<Page, StreamError> {
        let page = self.read(source, start).await?;
        if !page.is_empty() || page.is_last {
            return Ok(page);
        }
        let (mut tail, position) = (self.join(source, page.next), page.next.position);
        let news = tail.wait_for(|tail| tail.is_past(position) || tail.failure.is_some());
        match timeout_at(deadline, news).await {
            Err(_) => return Ok(page),
            Ok(Err(_)) => return Err(StreamError::ShuttingDown),
            Ok(Ok(tail)) => match (tail.page_at(position), &tail.failure) {
                (Some(recent), _) => return Ok(recent.page.clone()),
                (None, Some(failure)) => return Err(failure.clone()),
                (None, None) => {}
            },
        }
        self.read(source, Start::At(page.next)).await
    }

    /// The stream from `start` on as server-sent events, and its format.
    pub async fn follow(
        self: &Arc<Self>,
        source: Source,
        start: Start,
        last_cursor: Option<u64>,
    ) -> Result<(Follower, Format), StreamError> {
        let mut follower = Follower {
            streams: Arc::clone(self),
            source,
            start,
            seen: 0,
            cursor: cursor(last_cursor),
            tail: None,
            heartbeats: 0,
            first: None,
            is_over: false,
        };
        let (events, format) = follower.read_alone().await?;
        follower.first = Some(events);
        Ok((follower, format))
    }
}

/// It holds a place in the stream and no data, so a slow one falls behind in the store.
pub struct Follower {
    streams: Arc<Streams>,
    source: Source,
    start: Start,
    /// The end of the last page, which may lie a few bytes past `start`; see [`sse::next`].
    seen: u64,
    /// It never falls.
    cursor: u64,
    /// Joined on first reaching the end.
    tail: Option<watch::Receiver<Tail>>,
    heartbeats: u32,
    first: Option<Bytes>,
    is_over: bool,
}

impl Follower {
    /// The next events. They end with the stream, at shutdown, and at any failure, which the
    /// reader learns of by asking again.
    pub async fn next(&mut self) -> Option<Bytes> {
        if self.first.is_some() || self.is_over {
            return self.first.take();
        }
        while let (Some(receiver), Start::At(Offset { position, .. })) =
            (&mut self.tail, self.start)
        {
            {
                let tail = receiver.borrow_and_update();
                let is_news = |page: &Page| page.next.position > self.seen || page.is_last;
                let shared = tail.page_at(position).filter(|recent| is_news(&recent.page));
                if let Some(recent) = shared {
                    (self.start, self.seen, self.is_over) = standing_after(&recent.page);
                    self.cursor = self.cursor.max(recent.cursor);
                    if self.cursor == recent.cursor {
                        return Some(recent.events.clone());
                    }
                    return self.streams.budget.hold(sse::encode(&recent.page, self.cursor)).ok();
                } else if tail.failure.is_some() {
                    return None;
                } else if tail.is_past(self.seen) {
                    break;
                } else if std::mem::replace(&mut self.heartbeats, tail.heartbeats)
                    != tail.heartbeats
                {
                    return Some(sse::HEARTBEAT);
                }
            }
            receiver.changed().await.ok()?;
        }
        // A tail that is closed is kept up no longer, and a dead call can be retried.
        self.tail.take_if(|tail| tail.borrow().is_closed);
        // Boxed, so that a follower that waits is small.
        Box::pin(self.read_alone()).await.ok().map(|(events, _)| events)
    }

    async fn read_alone(&mut self) -> Result<(Bytes, Format), StreamError> {
        let (streams, mut wanted) = (Arc::clone(&self.streams), 2 * STRIDE);
        loop {
            let room = streams.stop.run_until_cancelled(streams.share.wait_for(wanted)).await;
            let mut room = room.ok_or(StreamError::ShuttingDown)?;
            let page = streams.read_up_to(STRIDE, &self.source, self.start).await?;
            self.cursor = self.cursor.max(cursor(None));
            let events = streams.budget.charge().attach(sse::encode(&page, self.cursor))?;
            wanted = events.len();
            let Ok(events) = room.attach(events) else { continue };
            (self.start, self.seen, self.is_over) = standing_after(&page);
            if self.tail.is_none() && page.is_up_to_date() && !page.is_last {
                let tail = self.tail.insert(streams.join(&self.source, sse::next(&page)));
                self.heartbeats = tail.borrow().heartbeats;
            }
            return Ok((events, page.format));
        }
    }
}

fn standing_after(page: &Page) -> (Start, u64, bool) {
    (Start::At(sse::next(page)), page.next.position, page.is_last)
}
