//! A worker's output on its way to the store. A lease has one write under way at a time, and all
//! that arrives meanwhile shares the next.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;

use super::Unsettled;
use crate::base::budget::SMALL;
use crate::jobs::Queues;
use crate::store::{CHUNK, Emitted, Lease, Output, QueueName};

/// With this much unstored, the worker is not read from.
const MAX_UNSTORED: usize = 1 << 20;
/// What an event, or an answer that has not been sent, counts for besides its bytes.
const OVERHEAD: usize = 64;

pub struct Emit {
    pub seq: Option<u64>,
    /// A refusal keeps its place, so that answers are in order.
    pub event: Result<Bytes, Unsettled>,
}

impl Emit {
    fn weight(&self) -> usize {
        OVERHEAD + self.event.as_ref().map_or(0, Bytes::len)
    }
}

/// What became of the emits of a lease that were unanswered, up to `seq`.
pub struct Confirmation {
    pub lease: Lease,
    pub seq: Option<u64>,
    pub verdict: Result<Emitted, Unsettled>,
}

struct Line {
    /// The queues in which the job may be.
    among: Vec<QueueName>,
    waiting: VecDeque<Emit>,
}

pub struct Emitting {
    queues: Queues,
    max_output: u64,
    /// Each is in `idle`, or has a write under way.
    lines: HashMap<Lease, Line>,
    idle: Vec<Lease>,
    under_way: FuturesUnordered<BoxFuture<'static, (Confirmation, usize)>>,
    done: VecDeque<Confirmation>,
    weight: usize,
}

impl Emitting {
    pub fn new(queues: &Queues, max_output: u64) -> Self {
        let (lines, idle, under_way, done) = Default::default();
        Self { queues: queues.clone(), max_output, lines, idle, under_way, done, weight: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.weight + OVERHEAD * self.done.len() >= MAX_UNSTORED
    }

    pub fn is_busy(&self) -> bool {
        !self.lines.is_empty()
    }

    pub fn is_busy_with(&self, lease: Lease) -> bool {
        self.lines.contains_key(&lease)
    }

    pub fn add(&mut self, lease: Lease, among: &[QueueName], emit: Emit) {
        self.weight += emit.weight();
        let line = self.lines.entry(lease).or_insert_with(|| {
            self.idle.push(lease);
            Line { among: among.to_vec(), waiting: VecDeque::new() }
        });
        line.waiting.push_back(emit);
    }

    pub fn confirm(&mut self, confirmation: Confirmation) {
        self.done.push_back(confirmation);
    }

    pub fn next_confirmation(&mut self) -> Option<Confirmation> {
        self.done.pop_front()
    }

    /// Begins the writes that can begin, and takes in those that have ended.
    pub fn drive(&mut self, cx: &mut Context<'_>) {
        while self.is_busy() {
            while let Some(lease) = self.idle.pop() {
                self.begin(lease);
            }
            let Poll::Ready(Some((done, weight))) = self.under_way.poll_next_unpin(cx) else {
                return;
            };
            self.weight -= weight;
            self.idle.push(done.lease);
            self.confirm(done);
        }
    }

    fn begin(&mut self, lease: Lease) {
        let Some(Line { among, waiting }) = self.lines.get_mut(&lease) else { return };
        let Some(first) = waiting.pop_front() else { return drop(self.lines.remove(&lease)) };
        let (mut weight, mut last) = (first.weight(), first.seq);
        let events = first.event.map(|event| {
            let (mut size, mut events) = (event.len(), vec![event]);
            // One write makes one chunk, which a reader gets whole.
            while size < SMALL
                && events.len() < CHUNK
                && let Some(Emit { seq, event: Ok(event) }) = waiting.pop_front_if(|next| {
                    next.event.is_ok() && next.seq == last.map(|last| last.saturating_add(1))
                })
            {
                (size, weight, last) = (size + event.len(), weight + OVERHEAD + event.len(), seq);
                events.push(event);
            }
            events
        });
        let (queues, among, max_bytes) = (self.queues.clone(), among.clone(), self.max_output);
        self.under_way.push(Box::pin(async move {
            let write = async {
                let output = Output { lease, seq: first.seq, events: events?, max_bytes };
                queues.emit(among, output).await.map_err(Unsettled::Store)
            };
            (Confirmation { lease, seq: last, verdict: write.await }, weight)
        }));
    }
}
