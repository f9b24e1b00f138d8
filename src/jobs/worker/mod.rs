//! A worker to which jobs are pushed: what it holds, stored and live, and what it is told next.

mod emitting;
mod feed;
mod settling;
mod upkeep;

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep, sleep};

use self::emitting::Emitting;
pub use self::emitting::{Confirmation, Emit};
pub use self::feed::Pack;
use self::feed::{Batch, Feed, is_suspect};
use self::settling::{Entry, Settling};
pub use self::settling::{Unsettled, Verdict};
use self::upkeep::Upkeep;
use super::live::{Seat, is_live};
use super::presence::Presence;
use super::{Delivery, Queues};
use crate::base::budget::{Budget, SMALL};
use crate::store::{Action, Emitted, Hold, Lease, Settled, StoreError, Take};

/// The longest that a suspect waits for the worker's other jobs, and then keeps new ones away. A
/// worker may be waiting for a full batch.
const SOLITUDE: Duration = Duration::from_secs(30);

pub struct Terms {
    pub take: Take,
    pub slots: usize,
    /// It wants to hear of leases that end under it.
    pub is_curious: bool,
    pub is_on_hold: bool,
    /// The bound on the events of each call.
    pub max_output: u64,
}

pub enum News {
    Job(Lease, Bytes),
    Settled(Lease, Verdict),
    Emitted(Confirmation),
    /// The lease has ended. It keeps its slot until it is settled.
    Revoked(Lease),
    /// No job follows.
    OnHold,
}

#[derive(Default)]
struct Held {
    /// `None` for a live call, and for a lease that came from another socket.
    job: Option<Box<Delivery>>,
    is_revoked: bool,
}

/// Dropping it ends the leases that are its connection's.
pub struct Worker {
    queues: Queues,
    budget: Arc<Budget>,
    terms: Terms,
    pack: Pack,
    seat: Option<Arc<Seat>>,
    /// Slots freed since the seat last heard, less those that were taken up.
    freed: isize,
    was_open: bool,
    feed: Option<BoxFuture<'static, StoreError>>,
    batches: mpsc::UnboundedReceiver<Batch>,
    held: HashMap<Lease, Held>,
    /// Held, and still to be sent. The flag marks a suspect.
    unsent: VecDeque<(Lease, Bytes, bool)>,
    revoked: VecDeque<Lease>,
    /// Set while a suspect waits for the worker to be idle, or has it to itself.
    solitude: Option<Pin<Box<Sleep>>>,
    is_suspect_out: bool,
    /// Requests to hold that are still to be confirmed.
    holds_owed: usize,
    settling: Settling,
    emitting: Emitting,
    upkeep: Upkeep,
    _presence: Option<Presence>,
}

impl Worker {
    pub fn new(queues: &Queues, budget: &Arc<Budget>, terms: Terms, pack: Pack) -> Self {
        let seat = Arc::new(Seat::new(queues, &terms.take, terms.slots));
        let (sender, batches) = mpsc::unbounded_channel();
        let feed = Feed {
            queues: queues.clone(),
            budget: Arc::clone(budget),
            seat: Arc::clone(&seat),
            take: terms.take.clone(),
            pack: Arc::clone(&pack),
            batches: sender,
        };
        let span = if let Hold::Timed(span) = terms.take.hold { span } else { None };
        Self {
            queues: queues.clone(),
            budget: Arc::clone(budget),
            upkeep: Upkeep::new(queues, span, terms.is_curious),
            _presence: queues.presence(&terms.take),
            emitting: Emitting::new(queues, terms.max_output),
            terms,
            pack,
            seat: Some(seat),
            freed: 0,
            was_open: false,
            feed: Some(Box::pin(feed.run())),
            batches,
            held: HashMap::default(),
            unsent: VecDeque::new(),
            revoked: VecDeque::new(),
            solitude: None,
            is_suspect_out: false,
            holds_owed: 0,
            settling: Settling::default(),
        }
    }

    /// The worker's messages that have no answer yet.
    pub fn unanswered(&self) -> usize {
        self.settling.len() + self.holds_owed
    }

    /// Whether it has as much output unstored as it may.
    pub fn is_choked(&self) -> bool {
        self.emitting.is_full()
    }

    pub fn emit(&mut self, lease: Lease, emit: Emit) {
        match self.held.get(&lease) {
            Some(Held { is_revoked: true, .. }) if is_live(lease.job) => {
                let verdict = Ok(Emitted::Cancelled);
                self.emitting.confirm(Confirmation { lease, seq: emit.seq, verdict });
            }
            Some(Held { job: Some(job), .. }) => {
                self.emitting.add(lease, std::slice::from_ref(&job.queue), emit);
            }
            // A live call is settled without waiting for its output, so its lease is looked at now.
            Some(_) if is_live(lease.job) => {
                let verdict = emit.event.map(|_| Emitted::Done);
                self.emitting.confirm(Confirmation { lease, seq: emit.seq, verdict });
            }
            _ => self.emitting.add(lease, &self.terms.take.queues, emit),
        }
    }

    pub fn set_on_hold(&mut self, is_on_hold: bool) {
        self.terms.is_on_hold = is_on_hold;
        self.holds_owed += usize::from(is_on_hold);
    }

    /// The slot is free at once, so that the settlement and the next take share a commit. An
    /// extension adopts a timed lease that this worker does not hold.
    pub fn settle(&mut self, lease: Lease, action: Result<Action, Unsettled>, now: Instant) {
        let mut entry = Entry {
            lease,
            verdict: Ok(Settled::NotHeld),
            action: None,
            was_held: false,
            job: None,
            queue: None,
        };
        let held = self.held.remove(&lease);
        let is_known = held.is_some();
        self.freed += isize::from(is_known);
        let Held { job, is_revoked } = held.unwrap_or_default();
        match action {
            Err(refusal) => (entry.verdict, entry.was_held) = (Err(refusal), is_known),
            Ok(_) if is_live(lease.job) && is_revoked => entry.verdict = Ok(Settled::Cancelled),
            Ok(Action::Extend(_)) if is_live(lease.job) && is_known => {
                (entry.verdict, entry.was_held) = (Ok(Settled::Done), true);
            }
            Ok(action) if is_live(lease.job) && is_known => {
                entry.verdict = Ok(self.queues.settle_live(lease, action, now));
            }
            Ok(action) if is_known || (self.is_timed() && !is_live(lease.job)) => {
                let is_extension = matches!(action, Action::Extend(_));
                let has_room = is_known || self.held.len() < 2 * self.terms.slots.max(1000);
                if is_extension && has_room {
                    entry.queue = job.as_ref().map(|job| job.queue.clone());
                    self.hold(lease, Held { job, is_revoked });
                    return self.settling.add(Entry { action: Some(action), ..entry });
                }
                (entry.action, entry.was_held) = (Some(action), is_known);
            }
            Ok(_) => {}
        }
        if entry.was_held && entry.action.is_none() {
            self.hold(lease, Held { job, is_revoked });
            self.settling.add(Entry { was_held: false, ..entry });
        } else {
            self.settling.add(Entry { job, ..entry });
        }
    }

    /// The first byte of the job's message has been written, so the attempt counts.
    pub fn note_sent(&mut self, lease: Lease) {
        self.held
            .get_mut(&lease)
            .and_then(|held| held.job.as_mut())
            .into_iter()
            .for_each(|job| job.sent());
    }

    /// Takes in what has happened elsewhere. Call it before [`Worker::next`]. Without `has_room`
    /// no further job is assigned. It fails if the store refuses the worker's takes.
    pub fn catch_up(
        &mut self,
        cx: &mut Context<'_>,
        has_room: bool,
        now: Instant,
    ) -> Result<(), StoreError> {
        self.end_solitude(cx);
        self.was_open = has_room && self.takes_more();
        let Some(seat) = &self.seat else { return Ok(()) };
        let post = seat.exchange(std::mem::take(&mut self.freed), self.was_open, cx.waker(), now);
        for job in post.calls {
            let Some(lease) = job.lease else { continue };
            let message = (self.pack)(&job);
            match if message.len() <= SMALL { Ok(message) } else { self.budget.hold(message) } {
                Ok(message) => self.add(lease, None, message),
                Err(_) => self.give_back(lease, now),
            }
        }
        post.revoked.into_iter().for_each(|lease| self.revoke(lease));
        if let Some(Poll::Ready(refusal)) = self.feed.as_mut().map(|feed| feed.poll_unpin(cx)) {
            self.feed = None;
            return Err(refusal);
        }
        while let Ok(batch) = self.batches.try_recv() {
            for (mut job, message) in batch {
                let Some(lease) = job.lease else { continue };
                job.forget_body();
                self.upkeep.note_arrival(job.id);
                self.add(lease, Some(Box::new(job)), message);
            }
        }
        loop {
            let held =
                self.held.iter().filter(|(lease, held)| !is_live(lease.job) && !held.is_revoked);
            let (held, among) = (held.map(|(lease, _)| *lease), &self.terms.take.queues);
            let Poll::Ready(ended) = self.upkeep.poll(cx, &self.queues, among, held) else { break };
            ended.into_iter().for_each(|lease| self.revoke(lease));
        }
        if self.terms.is_on_hold || self.is_suspect_out {
            while let Some((lease, ..)) = self.unsent.pop_back() {
                self.held.remove(&lease);
                self.give_back(lease, now);
            }
        }
        Ok(())
    }

    /// Whether [`Worker::catch_up`] has something to tell the seat.
    pub fn is_behind(&self) -> bool {
        self.freed != 0 || self.was_open != self.takes_more()
    }

    fn takes_more(&self) -> bool {
        !self.terms.is_on_hold && self.unsent.is_empty() && self.solitude.is_none()
    }

    /// What to tell the worker next. Without `has_room` that is no job.
    pub fn next(&mut self, cx: &mut Context<'_>, has_room: bool) -> Option<News> {
        if let Poll::Ready(Some((lease, verdict))) = self.poll_settled(cx) {
            return Some(News::Settled(lease, verdict));
        }
        if let Some(confirmation) = self.emitting.next_confirmation() {
            return Some(News::Emitted(confirmation));
        }
        if self.holds_owed > 0 {
            self.holds_owed -= 1;
            return Some(News::OnHold);
        }
        if let Some(lease) = self.revoked.pop_front() {
            return Some(News::Revoked(lease));
        }
        let &(_, _, is_suspect) =
            self.unsent.front().filter(|_| has_room && !self.is_suspect_out)?;
        if is_suspect {
            let has_company = self.held.len() > self.unsent.len();
            let patience = self.solitude.get_or_insert_with(|| Box::pin(sleep(SOLITUDE)));
            if has_company && patience.poll_unpin(cx).is_pending() {
                return None;
            }
            (self.solitude, self.is_suspect_out) = (Some(Box::pin(sleep(SOLITUDE))), true);
        }
        self.unsent.pop_front().map(|(lease, message, _)| News::Job(lease, message))
    }

    /// The oldest settlement's verdict, or `None` if neither one nor any output is under way.
    pub fn poll_settled(&mut self, cx: &mut Context<'_>) -> Poll<Option<(Lease, Verdict)>> {
        self.emitting.drive(cx);
        // A lease ends only after the output that was emitted under it.
        let must_wait = self.emitting.is_busy()
            && self.settling.endings().any(|lease| self.emitting.is_busy_with(lease));
        let among = &self.terms.take.queues;
        let entry = ready!(self.settling.poll_next(cx, &self.queues, among, !must_wait));
        let Some(Entry { lease, verdict, was_held, job, .. }) = entry else {
            return if self.emitting.is_busy() { Poll::Pending } else { Poll::Ready(None) };
        };
        match verdict {
            Ok(Settled::NoRoomForReply) | Err(_) if was_held => {
                self.hold(lease, Held { job, is_revoked: false });
            }
            // It could not be adopted.
            Ok(Settled::NotHeld | Settled::Cancelled) if job.is_none() => {
                self.freed += isize::from(self.held.remove(&lease).is_some());
            }
            _ => job.into_iter().for_each(|mut job| job.settled()),
        }
        Poll::Ready(Some((lease, verdict)))
    }

    /// The connection has ended: its live calls go to others.
    pub fn leave_seat(&mut self) {
        (self.feed, self.seat) = (None, None);
    }

    fn is_timed(&self) -> bool {
        self.terms.take.hold != Hold::Connection
    }

    fn hold(&mut self, lease: Lease, held: Held) {
        self.freed -= isize::from(self.held.insert(lease, held).is_none());
    }

    /// Its slot is counted already.
    fn add(&mut self, lease: Lease, job: Option<Box<Delivery>>, message: Bytes) {
        self.unsent.push_back((lease, message, job.as_ref().is_some_and(|job| is_suspect(job))));
        self.held.insert(lease, Held { job, is_revoked: false });
    }

    /// For a job that was never sent. A stored one goes back as its delivery is dropped.
    fn give_back(&mut self, lease: Lease, now: Instant) {
        self.freed += 1;
        if is_live(lease.job) {
            self.queues.settle_live(lease, Action::Undo, now);
        }
    }

    fn revoke(&mut self, lease: Lease) {
        let Some(held) = self.held.get_mut(&lease) else { return };
        held.is_revoked = true;
        if let Some(place) = self.unsent.iter().position(|(unsent, ..)| *unsent == lease) {
            self.unsent.remove(place);
            self.held.remove(&lease);
            self.freed += 1;
        } else if self.terms.is_curious {
            self.revoked.push_back(lease);
        }
    }

    fn end_solitude(&mut self, cx: &mut Context<'_>) {
        let Some(patience) = &mut self.solitude else { return };
        let is_over = if self.is_suspect_out {
            self.held.len() == self.unsent.len() || patience.poll_unpin(cx).is_ready()
        } else {
            self.unsent.is_empty()
        };
        if is_over {
            (self.solitude, self.is_suspect_out) = (None, false);
        }
    }
}

impl Drop for Worker {
    /// Any of the jobs may have brought the worker down, so none dies of it unless it was alone, or
    /// a suspect. The others become suspects.
    fn drop(&mut self) {
        if self.held.len() > self.unsent.len() + 1 {
            let jobs = self.held.values_mut().filter_map(|held| held.job.as_mut());
            jobs.filter(|job| job.is_last_attempt() && !job.was_lost())
                .for_each(|job| job.excuse());
        }
    }
}
