//! Which worker gets which live call. A plain state machine: it has no lock, no clock and no store.
//!
//! A worker's slots are counted here for stored jobs too, so that the two kinds share them.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use foldhash::HashMap;
use slab::Slab;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::store::{CallOutcome, Job, JobId, Lease, QueueName, QueueSettings, Totals};

/// Ids from here up are of live calls. No store counts this far.
pub const FIRST_ID: JobId = 1 << 62;
/// How long a call waits for a slot before it goes through the store.
pub const PATIENCE: Duration = Duration::from_millis(100);
/// A call goes to the least busy of this many workers that have room.
const CANDIDATES: usize = 8;

/// Whether a queue has a setting that only the store can keep.
pub fn has_a_rule(settings: &QueueSettings) -> bool {
    let QueueSettings { paused, delay, concurrency, rate, .. } = settings;
    *paused || !delay.is_zero() || *concurrency > 0 || rate.is_some()
}

/// What a caller is told.
pub enum Fate {
    Ended(CallOutcome),
    /// The call is to go on in the store, after this delay.
    Stored(Arc<Job>, Duration),
}

#[derive(Default)]
pub struct Hub {
    pub(super) calls: HashMap<JobId, Call>,
    pub(super) lines: HashMap<QueueName, Line>,
    pub(super) seats: Slab<Seat>,
    /// When each delivery that has a timeout reaches it.
    pub(super) cutoffs: BTreeSet<(Instant, JobId)>,
    /// The store's settings epoch, as of this step.
    pub epoch: u64,
    last_id: JobId,
    secrets: RandomState,
}

pub(super) struct Call {
    /// Shared with its worker only while that makes its message.
    pub job: Arc<Job>,
    pub caller: oneshot::Sender<Fate>,
    /// Since when it has waited for a slot.
    pub since: Instant,
    pub holder: Option<Holder>,
    /// The next lease. All but its last 16 bits are the call's secret.
    pub nonce: u64,
}

impl Call {
    pub fn job_mut(&mut self) -> &mut Job {
        Arc::make_mut(&mut self.job)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Holder {
    pub seat: usize,
    pub cutoff: Option<Instant>,
}

/// One queue. It exists while it has a seat, a call, or something to report.
#[derive(Default)]
pub(super) struct Line {
    pub waiting: VecDeque<JobId>,
    pub seats: Vec<usize>,
    next_seat: usize,
    /// With the epoch in which they were read.
    pub settings: Option<(u64, QueueSettings)>,
    pub totals: Totals,
    /// What each named worker has processed and failed.
    pub credits: HashMap<Arc<str>, (u64, u64)>,
}

/// One worker.
#[derive(Default)]
pub(super) struct Seat {
    pub queues: Vec<QueueName>,
    pub name: Option<Arc<str>>,
    pub capacity: usize,
    /// Slots that hold a job, or are set aside for a take.
    pub busy: usize,
    pub is_open: bool,
    /// The store may have jobs for it, so it is owed a share of the slots that come free.
    pub wants_stored: bool,
    /// Slots that were set aside and have not been collected.
    pub granted: usize,
    pub stored_first: bool,
    /// Calls that it has not collected.
    pub inbox: Vec<JobId>,
    pub revoked: Vec<Lease>,
    pub waker: Option<Waker>,
}

impl Seat {
    fn room(&self) -> usize {
        if self.is_open { self.capacity.saturating_sub(self.busy) } else { 0 }
    }

    pub fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}

impl Line {
    /// The settings, unless they may have changed since they were read.
    pub fn settings(&self, epoch: u64) -> Option<&QueueSettings> {
        self.settings.as_ref().filter(|(read, _)| *read == epoch).map(|(_, settings)| settings)
    }

    pub fn is_unused(&self) -> bool {
        self.seats.is_empty() && self.waiting.is_empty() && self.totals == Totals::default()
    }

    fn may_hand_out(&self, epoch: u64) -> bool {
        !self.waiting.is_empty() && self.settings(epoch).is_some_and(|it| !has_a_rule(it))
    }

    /// A slow worker stays busy, and so gets few calls.
    fn least_busy(&mut self, seats: &Slab<Seat>) -> Option<usize> {
        let count = self.seats.len();
        let in_turn = (0..count).map(|step| (self.next_seat + step) % count);
        let with_room = in_turn.filter(|&place| seats[self.seats[place]].room() > 0);
        let place =
            with_room.take(CANDIDATES).min_by_key(|&place| seats[self.seats[place]].busy)?;
        self.next_seat = place + 1;
        Some(self.seats[place])
    }
}

impl Hub {
    /// Ids start at random, so that those of other nodes and earlier runs are not ours.
    pub fn new_id(&mut self) -> JobId {
        if self.last_id == 0 {
            self.last_id = FIRST_ID + fastrand::u64(..FIRST_ID / 2);
        }
        self.last_id += 1;
        self.last_id
    }

    pub fn submit(&mut self, job: Arc<Job>, caller: oneshot::Sender<Fate>, now: Instant) {
        let (id, queue) = (job.id, job.queue.clone());
        let nonce = self.secrets.hash_one(id) << 16;
        self.calls.insert(id, Call { job, caller, since: now, holder: None, nonce });
        self.enqueue(&queue, id, false, now);
    }

    pub(super) fn enqueue(&mut self, queue: &QueueName, id: JobId, at_front: bool, now: Instant) {
        self.change_line(queue, |line| match at_front {
            true => line.waiting.push_front(id),
            false => line.waiting.push_back(id),
        });
        while let Some(line) = self.lines.get_mut(queue)
            && line.may_hand_out(self.epoch)
            && let Some(seat) = line.least_busy(&self.seats)
            && let Some(id) = line.waiting.pop_front()
        {
            self.assign(id, seat, now);
        }
    }

    pub(super) fn line(&mut self, queue: &QueueName) -> &mut Line {
        self.lines.entry(queue.clone()).or_default()
    }

    /// [`Self::line`] with no clone of the name, whose count is an atomic.
    pub(super) fn change_line(&mut self, queue: &QueueName, change: impl FnOnce(&mut Line)) {
        match self.lines.get_mut(queue) {
            Some(line) => change(line),
            None => change(self.line(queue)),
        }
    }

    /// Does nothing if the caller has left.
    fn assign(&mut self, id: JobId, seat: usize, now: Instant) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let cutoff = call.job.timeout.map(|timeout| now + timeout);
        self.cutoffs.extend(cutoff.map(|cutoff| (cutoff, id)));
        call.holder = Some(Holder { seat, cutoff });
        let seat = &mut self.seats[seat];
        seat.busy += 1;
        seat.inbox.push(id);
        seat.wake();
    }

    /// Shares a seat's free slots between waiting calls and the store: half each, and an odd one
    /// in turn.
    pub(super) fn fill(&mut self, index: usize, now: Instant) {
        let seat = &mut self.seats[index];
        let has_calls = |queue: &QueueName| {
            self.lines.get(queue).is_some_and(|line| line.may_hand_out(self.epoch))
        };
        let room = seat.room();
        if seat.wants_stored && room > 0 {
            seat.stored_first = !seat.stored_first;
            let is_shared = seat.queues.iter().any(has_calls);
            let share = if is_shared { (room + usize::from(seat.stored_first)) / 2 } else { room };
            (seat.granted, seat.wants_stored) = (seat.granted + share, share == 0);
            seat.busy += share;
        }
        for place in 0..self.seats[index].queues.len() {
            while self.seats[index].room() > 0
                && let Some(line) = self.lines.get_mut(&self.seats[index].queues[place])
                && line.may_hand_out(self.epoch)
                && let Some(id) = line.waiting.pop_front()
            {
                self.assign(id, index, now);
            }
        }
        // The calls that were waiting may all have been withdrawn.
        if self.seats[index].wants_stored && self.seats[index].room() > 0 {
            self.fill(index, now);
        }
    }

    pub(super) fn join(&mut self, seat: Seat) -> usize {
        let queues = seat.queues.clone();
        let index = self.seats.insert(seat);
        queues.iter().for_each(|queue| self.line(queue).seats.push(index));
        index
    }

    /// Begins the deliveries of the calls in a seat's inbox.
    pub(super) fn collect(&mut self, index: usize, jobs: &mut Vec<Arc<Job>>) {
        let seat = &mut self.seats[index];
        jobs.reserve(seat.inbox.len());
        for id in seat.inbox.drain(..) {
            let Some(call) = self.calls.get_mut(&id) else { continue };
            let job = Arc::make_mut(&mut call.job);
            job.lease = Some(Lease::new(id, call.nonce));
            job.attempts = job.attempts.saturating_add(1);
            call.nonce = (call.nonce & !0xffff) | (call.nonce.wrapping_add(1) & 0xffff);
            if let Some(line) = self.lines.get_mut(&call.job.queue) {
                line.totals.taken += 1;
            }
            jobs.push(Arc::clone(&call.job));
        }
    }
}
