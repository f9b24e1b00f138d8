//! A worker's place in the hub: its slots, and the live calls that come to it.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use tokio::time::Instant;

use super::hub;
use crate::jobs::Queues;
use crate::store::{Job, Lease, Take};

/// Dropping it sends the calls that the worker has to others.
pub struct Seat {
    queues: Queues,
    index: usize,
}

/// What has come to a seat.
#[derive(Default)]
pub struct Post {
    pub calls: Vec<Arc<Job>>,
    /// Of calls whose callers have left, or that have timed out.
    pub revoked: Vec<Lease>,
}

impl Seat {
    /// It is closed until the first [`Seat::exchange`].
    pub fn new(queues: &Queues, take: &Take, capacity: usize) -> Self {
        // A call with a label goes through the store.
        let served = take.queues.iter().filter(|_| take.label.is_none()).cloned().collect();
        let name = take.worker.as_deref().map(Into::into);
        let seat = hub::Seat { queues: served, name, capacity, ..Default::default() };
        Self { queues: queues.clone(), index: queues.hub().join(seat) }
    }

    /// Reports how many slots were freed, or if negative taken up, and whether the worker takes
    /// more. Collects what has come.
    pub fn exchange(&self, freed: isize, is_open: bool, waker: &Waker, now: Instant) -> Post {
        let (mut hub, mut post) = (self.queues.hub(), Post::default());
        let seat = &mut hub.seats[self.index];
        (seat.busy, seat.is_open) = (seat.busy.saturating_add_signed(-freed), is_open);
        seat.waker = None;
        hub.fill(self.index, now);
        hub.collect(self.index, &mut post.calls);
        let seat = &mut hub.seats[self.index];
        (seat.waker, post.revoked) = (Some(waker.clone()), std::mem::take(&mut seat.revoked));
        post
    }

    /// Asks for slots for a take from the store, and returns those that are free now.
    pub fn claim(&self) -> usize {
        let mut hub = self.queues.hub();
        let seat = &mut hub.seats[self.index];
        if seat.granted == 0 {
            seat.wants_stored = true;
            hub.fill(self.index, Instant::now());
        }
        std::mem::take(&mut hub.seats[self.index].granted)
    }

    /// Waits for at least one. It is not woken: poll it after each [`Seat::exchange`].
    pub async fn slots(&self) -> usize {
        poll_fn(|_| Some(self.claim()).filter(|it| *it > 0).map_or(Poll::Pending, Poll::Ready))
            .await
    }

    /// Gives back slots that a take did not use.
    pub fn give_back(&self, slots: usize) {
        let mut hub = self.queues.hub();
        let seat = &mut hub.seats[self.index];
        seat.busy = seat.busy.saturating_sub(slots);
        hub.fill(self.index, Instant::now());
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.queues.hub().leave(self.index, !self.queues.is_stopping(), Instant::now());
    }
}
