//! The psubs on one key, as a state machine with no socket, lock or clock.
//!
//! Each member has a window of the replies that it is answerable for, oldest first:
//!
//! ```text
//!   confirmed | written, unconfirmed | being written | queued
//!             0                   written          taken     window.len()
//! ```
//!
//! A reply leaves the pool only by being confirmed, by a clean close after it was written, or by
//! being returned to the caller as stranded when no member is left.

use std::collections::VecDeque;
use std::task::Waker;

use slab::Slab;
use tokio::sync::oneshot;

use super::{Dismissal, Handoff, Outcome, Reply};
use crate::base::budget::{Charge, SMALL};

pub type MemberId = usize;

#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub replies: usize,
    pub bytes: usize,
}

#[derive(Debug)]
pub struct Parcel {
    pub reply: Reply,
    /// The replier, until it has been answered.
    pub replier: Option<oneshot::Sender<Outcome>>,
    /// From the store, which keeps it until it is known to have arrived.
    pub replayed: bool,
    /// Once it is stranded: its part of what its pool was charged.
    pub charge: Option<Charge>,
}

impl Parcel {
    pub fn new(reply: Reply, replier: Option<oneshot::Sender<Outcome>>) -> Self {
        Self { reply, replier, replayed: false, charge: None }
    }

    pub fn answer(&mut self, outcome: Outcome) {
        if let Some(replier) = self.replier.take() {
            // A replier that has left loses only the answer.
            let _ = replier.send(outcome);
        }
    }

    /// Memory that no charge of the payload's own covers.
    pub(super) fn uncharged(&self) -> usize {
        size_of::<Self>() + Some(self.reply.payload.len()).filter(|len| *len <= SMALL).unwrap_or(0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    /// With a close frame: what was written counts as received, unless receipts are owed.
    Closed,
    /// Crashed or dropped: nothing unconfirmed counts as received.
    Lost,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    pub full: bool,
    pub dismissed: Option<Dismissal>,
}

#[derive(Debug)]
struct Member {
    sends_receipts: bool,
    window: VecDeque<Parcel>,
    bytes: usize,
    written: usize,
    taken: usize,
    confirmed: u64,
    in_rotation: bool,
    dismissed: Option<Dismissal>,
    waker: Option<Waker>,
}

impl Member {
    fn is_full(&self, limit: Window) -> bool {
        self.window.len() >= limit.replies || self.bytes >= limit.bytes
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

#[derive(Debug, Default)]
struct HeldBack {
    parcels: VecDeque<Parcel>,
    bytes: usize,
    /// Repliers must wait for a receipt.
    needs_receipts: bool,
}

#[derive(Debug)]
pub struct Pool {
    limit: Window,
    members: Slab<Member>,
    /// The members that have room, in the order of their turns.
    rotation: VecDeque<MemberId>,
    /// Replies that no member has room for. Empty whenever `rotation` is not.
    overflow: VecDeque<Parcel>,
    /// Live replies that wait while missed ones are replayed.
    held_back: Option<Box<HeldBack>>,
    has_replayed: bool,
    /// Members that have not been dismissed.
    active: usize,
    uncharged: usize,
    redirected: u64,
}

impl Pool {
    pub fn new(limit: Window) -> Self {
        Self {
            limit,
            members: Slab::with_capacity(1),
            rotation: VecDeque::new(),
            overflow: VecDeque::new(),
            held_back: None,
            has_replayed: false,
            active: 0,
            uncharged: 0,
            redirected: 0,
        }
    }

    pub fn active_members(&self) -> usize {
        self.active
    }

    /// Bytes held that the caller should charge to the budget.
    pub fn uncharged_bytes(&self) -> usize {
        self.uncharged
    }

    /// How many replies have moved to another member since the last call.
    pub fn take_redirected(&mut self) -> u64 {
        std::mem::take(&mut self.redirected)
    }

    pub fn join(&mut self, sends_receipts: bool) -> MemberId {
        let id = self.members.insert(Member {
            sends_receipts,
            window: VecDeque::new(),
            bytes: 0,
            written: 0,
            taken: 0,
            confirmed: 0,
            in_rotation: true,
            dismissed: None,
            waker: None,
        });
        self.active += 1;
        self.rotation.push_back(id);
        self.drain_overflow();
        id
    }

    /// Gives the reply back if the pool has no active member.
    pub fn offer(&mut self, reply: Reply) -> Result<Handoff, Reply> {
        if self.active == 0 {
            return Err(reply);
        }
        let has_room = match &self.held_back {
            Some(held) => {
                let fits = held.parcels.len() < self.limit.replies && held.bytes < self.limit.bytes;
                fits && !held.needs_receipts
            }
            None => {
                let next = self.rotation.front().and_then(|id| self.members.get(*id));
                next.is_some_and(|member| !member.sends_receipts)
            }
        };
        let (replier, delivery) = if has_room {
            (None, Handoff::Settled(Outcome::Delivered))
        } else {
            let (replier, outcome) = oneshot::channel();
            (Some(replier), Handoff::Pending(outcome))
        };
        let parcel = Parcel::new(reply, replier);
        self.uncharged += parcel.uncharged();
        if let Some(held) = &mut self.held_back {
            held.bytes += parcel.reply.payload.len();
            held.parcels.push_back(parcel);
        } else if let Err(parcel) = self.assign(parcel) {
            self.overflow.push_back(parcel);
        }
        Ok(delivery)
    }

    /// Holds live replies back until [`Self::resume`], so that missed ones can go first. False if
    /// this pool has had its replay: nothing can have been missed since.
    pub fn hold_back(&mut self, needs_receipts: bool) -> bool {
        let first = !std::mem::replace(&mut self.has_replayed, true);
        if first {
            self.held_back = Some(Box::new(HeldBack { needs_receipts, ..HeldBack::default() }));
        }
        first
    }

    pub fn resume(&mut self) {
        if let Some(mut held) = self.held_back.take() {
            self.overflow.append(&mut held.parcels);
            self.drain_overflow();
        }
    }

    /// Queues a stored reply. Its delivery succeeds only once it is known to have arrived.
    pub fn replay(&mut self, reply: Reply) -> Handoff {
        if self.active == 0 {
            return Handoff::Settled(Outcome::NoListeners);
        }
        let (replier, outcome) = oneshot::channel();
        let parcel = Parcel { replayed: true, ..Parcel::new(reply, Some(replier)) };
        self.uncharged += parcel.uncharged();
        self.overflow.push_back(parcel);
        self.drain_overflow();
        Handoff::Pending(outcome)
    }

    /// Whether a member could take another reply now.
    pub fn has_room(&self) -> bool {
        !self.rotation.is_empty()
    }

    /// Takes on replies that another member, or an earlier pool, could not deliver. Returns them
    /// if this pool cannot either.
    #[must_use]
    pub fn adopt(&mut self, parcels: VecDeque<Parcel>) -> VecDeque<Parcel> {
        if self.active == 0 {
            return parcels;
        }
        self.redirected += parcels.len() as u64;
        for parcel in parcels.into_iter().rev() {
            self.uncharged += parcel.uncharged();
            self.overflow.push_front(parcel);
        }
        self.drain_overflow();
        VecDeque::new()
    }

    /// Shows the member's queued replies to `write`, which takes each by returning true. `waker` is
    /// woken when there are more, or the member is dismissed.
    pub fn take(
        &mut self,
        id: MemberId,
        waker: &Waker,
        mut write: impl FnMut(&Reply) -> bool,
    ) -> Status {
        let Some(member) = self.members.get_mut(id) else { return Status::default() };
        let queued = member.window.range(member.taken..);
        member.taken += queued.take_while(|parcel| write(&parcel.reply)).count();
        if !member.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            member.waker = Some(waker.clone());
        }
        Status { full: member.is_full(self.limit), dismissed: member.dismissed }
    }

    /// Everything that the member has taken is now on the wire.
    pub fn mark_written(&mut self, id: MemberId) {
        if let Some(member) = self.members.get_mut(id) {
            member.written = member.taken;
        }
    }

    /// The member has received the first `total` replies that it took.
    pub fn confirm(&mut self, id: MemberId, total: u64) {
        let Some(member) = self.members.get_mut(id) else { return };
        let count = total.saturating_sub(member.confirmed).min(member.taken as u64) as usize;
        for mut parcel in member.window.drain(..count) {
            member.bytes -= parcel.reply.payload.len();
            self.uncharged -= parcel.uncharged();
            parcel.answer(Outcome::Confirmed);
        }
        member.confirmed += count as u64;
        member.taken -= count;
        member.written = member.written.saturating_sub(count);
        if !member.in_rotation && member.dismissed.is_none() && !member.is_full(self.limit) {
            member.in_rotation = true;
            self.rotation.push_back(id);
            self.drain_overflow();
        }
    }

    /// Gives back the memory that a burst left behind.
    pub fn trim(&mut self, id: MemberId) {
        self.overflow.shrink_to_fit();
        if let Some(member) = self.members.get_mut(id) {
            member.window.shrink_to_fit();
        }
    }

    /// Sends nothing more to any member but `keep`. What they have taken stays theirs until they
    /// leave, since a clean close will show that it arrived. At shutdown so does what is queued,
    /// since nobody else could have it. Returns the stranded replies.
    #[must_use]
    pub fn dismiss_all_but(&mut self, keep: Option<MemberId>, why: Dismissal) -> VecDeque<Parcel> {
        let mut queued = VecDeque::new();
        for (id, member) in &mut self.members {
            if Some(id) != keep && member.dismissed.is_none() {
                member.dismissed = Some(why);
                member.in_rotation = false;
                member.wake();
                self.active -= 1;
                if why == Dismissal::Replaced {
                    queued.extend(member.window.drain(member.taken..));
                    member.bytes = member.window.iter().map(|it| it.reply.payload.len()).sum();
                }
            }
        }
        self.rotation.retain(|id| Some(*id) == keep);
        self.redirect(queued, 0)
    }

    /// Returns the stranded replies.
    #[must_use]
    pub fn leave(&mut self, id: MemberId, how: Departure) -> VecDeque<Parcel> {
        let Some(member) = self.members.try_remove(id) else { return VecDeque::new() };
        self.active -= usize::from(member.dismissed.is_none());
        self.rotation.retain(|other| *other != id);
        let trusted = how == Departure::Closed && !member.sends_receipts;
        self.redirect(member.window, if trusted { member.written } else { 0 })
    }

    /// Moves on the replies that have come out of a window, apart from the first `arrived`.
    fn redirect(&mut self, mut parcels: VecDeque<Parcel>, arrived: usize) -> VecDeque<Parcel> {
        if self.active == 0 {
            self.resume();
            parcels.append(&mut self.overflow);
        }
        self.uncharged -= parcels.iter().map(Parcel::uncharged).sum::<usize>();
        parcels.drain(..arrived).for_each(|mut parcel| parcel.answer(Outcome::Confirmed));
        self.adopt(parcels)
    }

    fn drain_overflow(&mut self) {
        while let Some(parcel) = self.overflow.pop_front() {
            if let Err(parcel) = self.assign(parcel) {
                self.overflow.push_front(parcel);
                return;
            }
        }
    }

    /// Queues the parcel to the member whose turn it is.
    #[expect(clippy::result_large_err, reason = "the caller keeps the parcel, and would unbox it")]
    fn assign(&mut self, mut parcel: Parcel) -> Result<(), Parcel> {
        let next = self.rotation.pop_front().and_then(|id| Some((id, self.members.get_mut(id)?)));
        let Some((id, member)) = next else { return Err(parcel) };
        if !member.sends_receipts && !parcel.replayed {
            parcel.answer(Outcome::Delivered);
        }
        member.bytes += parcel.reply.payload.len();
        member.window.push_back(parcel);
        member.wake();
        member.in_rotation = !member.is_full(self.limit);
        if member.in_rotation {
            self.rotation.push_back(id);
        }
        Ok(())
    }
}
