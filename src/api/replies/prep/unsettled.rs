//! The messages of a prep whose outcomes are still to be counted and answered, oldest first.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use futures_util::FutureExt;

use crate::api::errors::verdict;
use crate::dispatch::Sending;
use crate::metrics::{Event, Labels, Metrics, Tally};
use crate::web::Problem;
use crate::web::websocket::Link;

const MAX_ENTRIES: usize = 65_536;
const MAX_BYTES: usize = 16 * 1024 * 1024;

pub struct Sent {
    pub sending: Result<Sending, Problem>,
    pub bytes: usize,
    pub received: Instant,
    pub auth: bool,
    /// Only when metrics are tagged with it.
    pub key: Option<Box<str>>,
}

impl Sent {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Problem>> {
        Poll::Ready(match &mut self.sending {
            // The queue is bounded, and stopping early would cost a write for a few answers.
            Ok(sending) => ready!(tokio::task::unconstrained(sending).poll_unpin(cx))
                .map_err(Problem::from)
                .and_then(|report| verdict(report.outcome)),
            Err(problem) => Err(problem.clone()),
        })
    }
}

enum Entry {
    Sent(Sent),
    /// The same answer to this many messages in a row, which wait only for their turn.
    Answers(Bytes, u64),
}

pub struct Unsettled {
    answers: bool,
    entries: VecDeque<Entry>,
    bytes: usize,
    added_since_fold: usize,
    /// Timings not yet recorded, by success and by whether a token was given.
    tallies: [[Tally; 2]; 2],
}

impl Unsettled {
    pub fn new(answers: bool) -> Self {
        let (entries, tallies) = Default::default();
        Self { answers, entries, bytes: 0, added_since_fold: 0, tallies }
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() >= MAX_ENTRIES || self.bytes >= MAX_BYTES
    }

    /// Whether answers wait for nothing but room in the socket.
    pub fn has_answers_due(&self) -> bool {
        matches!(self.entries.front(), Some(Entry::Answers(..)))
    }

    pub fn trim(&mut self) {
        self.entries.shrink_to_fit();
    }

    pub fn add(&mut self, sent: Sent, now: Instant, metrics: &Metrics, link: &mut Link) {
        match sent.sending.as_ref().ok().and_then(Sending::settled) {
            Some(outcome) if !self.answers || self.entries.is_empty() => {
                if let Some(answer) = self.settle(&sent, verdict(outcome), now, metrics) {
                    link.socket.queue_text(&[answer]);
                }
            }
            _ => {
                self.bytes += sent.bytes;
                self.added_since_fold += 1;
                self.entries.push_back(Entry::Sent(sent));
            }
        }
    }

    /// Settles messages and queues their answers, in order. Ready once none is left.
    pub fn poll(&mut self, cx: &mut Context<'_>, metrics: &Metrics, link: &mut Link) -> Poll<()> {
        let now = Instant::now();
        while let Some(entry) = self.entries.pop_front() {
            match entry {
                Entry::Answers(answer, mut count) => {
                    while count > 0 && link.has_room() {
                        link.socket.queue_text(std::slice::from_ref(&answer));
                        count -= 1;
                    }
                    if count > 0 {
                        self.entries.push_front(Entry::Answers(answer, count));
                        return Poll::Pending;
                    }
                }
                Entry::Sent(mut sent) => {
                    let Poll::Ready(result) = sent.poll(cx) else {
                        self.entries.push_front(Entry::Sent(sent));
                        // Each pass is paid for by the entries that were added since the last.
                        if self.is_full() && self.added_since_fold * 16 >= self.entries.len() {
                            self.fold(cx, now, metrics);
                            // The oldest may have settled meanwhile.
                            continue;
                        }
                        return Poll::Pending;
                    };
                    self.bytes -= sent.bytes;
                    if let Some(answer) = self.settle(&sent, result, now, metrics) {
                        link.socket.queue_text(&[answer]);
                    }
                }
            }
        }
        Poll::Ready(())
    }

    /// Settles what has an outcome behind a message that has none, so that one slow receipt does
    /// not fill the queue and stop the prep.
    fn fold(&mut self, cx: &mut Context<'_>, now: Instant, metrics: &Metrics) {
        self.added_since_fold = 0;
        for entry in std::mem::take(&mut self.entries) {
            let (answer, count) = match entry {
                Entry::Answers(answer, count) => (answer, count),
                Entry::Sent(mut sent) => {
                    let Poll::Ready(result) = sent.poll(cx) else {
                        self.entries.push_back(Entry::Sent(sent));
                        continue;
                    };
                    self.bytes -= sent.bytes;
                    let Some(answer) = self.settle(&sent, result, now, metrics) else { continue };
                    (answer, 1)
                }
            };
            match self.entries.back_mut() {
                Some(Entry::Answers(last, so_far)) if *last == answer => *so_far += count,
                _ => self.entries.push_back(Entry::Answers(answer, count)),
            }
        }
    }

    /// Counts a message, and returns its answer if the prep gets answers.
    fn settle(
        &mut self,
        sent: &Sent,
        result: Result<(), Problem>,
        now: Instant,
        metrics: &Metrics,
    ) -> Option<Bytes> {
        let tally = Tally::of(now.saturating_duration_since(sent.received));
        match &sent.key {
            Some(key) => metrics.record(self.labels(result.is_ok(), sent.auth), Some(key), tally),
            None => self.tallies[usize::from(result.is_ok())][usize::from(sent.auth)].add(tally),
        }
        self.answers.then(|| match result {
            Ok(()) => Bytes::from_static(b"ok"),
            Err(problem) => problem.detail.into_owned().into(),
        })
    }

    pub fn record(&mut self, metrics: &Metrics) {
        for (success, by_auth) in [false, true].into_iter().zip(std::mem::take(&mut self.tallies)) {
            for (auth, tally) in [false, true].into_iter().zip(by_auth) {
                metrics.record(self.labels(success, auth), None, tally);
            }
        }
    }

    fn labels(&self, success: bool, auth: bool) -> Labels {
        let (event, confirmed) = (Event::PrepMessage, self.answers);
        Labels { event, route: "prep", method: "", success, auth, confirmed }
    }
}
