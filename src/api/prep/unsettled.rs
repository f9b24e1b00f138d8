//! The messages of a prep whose outcomes are still to be counted and answered, oldest first.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use futures_util::FutureExt;

use crate::api::keyed::verdict;
use crate::courier::Sending;
use crate::metrics::{Event, Labels, Metrics, Tally};
use crate::web::Problem;
use crate::web::websocket::Socket;

const MAX_MESSAGES: usize = 65_536;
const MAX_BYTES: usize = 16 * 1024 * 1024;

pub struct Sent {
    pub sending: Result<Sending, Problem>,
    pub bytes: usize,
    pub received: Instant,
    pub auth: bool,
    /// Only when metrics are tagged with it.
    pub key: Option<Box<str>>,
}

pub struct Unsettled {
    answers: bool,
    messages: VecDeque<Sent>,
    bytes: usize,
    /// Timings not yet recorded, by success and by whether a token was given.
    tallies: [[Tally; 2]; 2],
}

impl Unsettled {
    pub fn new(answers: bool) -> Self {
        Self { answers, messages: VecDeque::new(), bytes: 0, tallies: Default::default() }
    }

    pub fn is_full(&self) -> bool {
        self.messages.len() >= MAX_MESSAGES || self.bytes >= MAX_BYTES
    }

    pub fn trim(&mut self) {
        self.messages.shrink_to_fit();
    }

    pub fn add(&mut self, sent: Sent, now: Instant, metrics: &Metrics, socket: &mut Socket) {
        match sent.sending.as_ref().ok().and_then(Sending::settled) {
            Some(outcome) if !self.answers || self.messages.is_empty() => {
                self.settle(&sent, verdict(outcome), now, metrics, socket);
            }
            _ => {
                self.bytes += sent.bytes;
                self.messages.push_back(sent);
            }
        }
    }

    /// Settles messages in order. Ready once none is left.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        metrics: &Metrics,
        socket: &mut Socket,
    ) -> Poll<()> {
        let mut now = None;
        while let Some(oldest) = self.messages.front_mut() {
            let result = match &mut oldest.sending {
                // The queue is bounded, and stopping early would cost a write for a few answers.
                Ok(sending) => ready!(tokio::task::unconstrained(sending).poll_unpin(cx))
                    .map_err(Problem::from)
                    .and_then(|report| verdict(report.outcome)),
                Err(problem) => Err(problem.clone()),
            };
            if let Some(oldest) = self.messages.pop_front() {
                self.bytes -= oldest.bytes;
                self.settle(
                    &oldest,
                    result,
                    *now.get_or_insert_with(Instant::now),
                    metrics,
                    socket,
                );
            }
        }
        Poll::Ready(())
    }

    fn settle(
        &mut self,
        sent: &Sent,
        result: Result<(), Problem>,
        now: Instant,
        metrics: &Metrics,
        socket: &mut Socket,
    ) {
        let tally = Tally::of(now.saturating_duration_since(sent.received));
        match &sent.key {
            Some(key) => metrics.record(self.labels(result.is_ok(), sent.auth), Some(key), tally),
            None => self.tallies[usize::from(result.is_ok())][usize::from(sent.auth)].add(tally),
        }
        if self.answers {
            socket.queue_text(&[match result {
                Ok(()) => Bytes::from_static(b"ok"),
                Err(problem) => problem.detail.into_owned().into(),
            }]);
        }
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
