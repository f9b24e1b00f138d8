//! The bound on bytes that the server holds in memory for its clients, all together.
//!
//! A share is had only through `Budget::admit`; after that it can be moved or given back. Whoever
//! is refused must let the bytes go: tell the client, or wait for room and load them again.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use tokio::sync::{Mutex, Notify};

/// Bodies up to this size are copied rather than shared, and skip the shared counter when they
/// arrive in one piece.
pub const SMALL: usize = 16 * 1024;

#[derive(Debug)]
pub struct Budget {
    limit: usize,
    used: AtomicUsize,
    /// Those who wait for room, in order. Only the first listens to `freed`.
    line: Mutex<()>,
    freed: Notify,
}

#[derive(Debug, thiserror::Error)]
#[error("the server is buffering as much as it may (ESUB_MAX_BUFFERED)")]
pub struct Exhausted;

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        let (used, line, freed) = Default::default();
        Arc::new(Self { limit, used, line, freed })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// For refusing early. It promises nothing.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.used().saturating_add(bytes) <= self.limit
    }

    /// An empty charge, to be grown.
    pub fn charge(self: &Arc<Self>) -> Charge {
        Charge { budget: Arc::clone(self), bytes: 0 }
    }

    /// A charge for one body. One that is larger than the whole budget still gets its turn, alone.
    pub fn reserve(self: &Arc<Self>, bytes: usize) -> Result<Charge, Exhausted> {
        let mut charge = self.charge();
        charge.cover(bytes).map(|()| charge)
    }

    /// [`Self::reserve`], as soon as there is room. Hold no other charge meanwhile.
    pub async fn wait_for(self: &Arc<Self>, bytes: usize) -> Charge {
        let mut turn = None;
        loop {
            match self.reserve(bytes) {
                Ok(charge) => return charge,
                Err(Exhausted) if turn.is_none() => turn = Some(self.line.lock().await),
                Err(Exhausted) => self.freed.notified().await,
            }
        }
    }

    /// Makes a body safe to keep. A small one is copied, since it may pin a whole read buffer. A
    /// large one is charged until its last clone is dropped.
    pub fn hold(self: &Arc<Self>, body: Bytes) -> Result<Bytes, Exhausted> {
        self.hold_part(&body, &body)
    }

    /// [`Self::hold`] for a `body` that lies within `frame`.
    pub fn hold_part(self: &Arc<Self>, frame: &Bytes, body: &[u8]) -> Result<Bytes, Exhausted> {
        if body.len() <= SMALL {
            return Ok(Bytes::copy_from_slice(body));
        }
        Ok(self.charge().attach(frame.clone())?.slice_ref(body))
    }

    /// `is_alone` is given what is in use, and may excuse passing the limit.
    fn admit(&self, bytes: usize, is_alone: impl Fn(usize) -> bool) -> Result<(), Exhausted> {
        let add = |used: usize| {
            used.checked_add(bytes).filter(|total| *total <= self.limit || is_alone(used))
        };
        self.used.fetch_update(Relaxed, Relaxed, add).map(drop).map_err(|_| Exhausted)
    }
}

/// A share of the budget, given back on drop.
#[derive(Debug)]
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Charge {
    pub fn grow(&mut self, bytes: usize) -> Result<(), Exhausted> {
        self.extend(bytes, |_| false)
    }

    pub fn grow_to(&mut self, bytes: usize) -> Result<(), Exhausted> {
        self.grow(bytes.saturating_sub(self.bytes))
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        if bytes < self.bytes {
            self.budget.used.fetch_sub(self.bytes - bytes, Relaxed);
            self.bytes = bytes;
            self.budget.freed.notify_one();
        }
    }

    /// Moves up to `bytes` into a charge of their own.
    pub fn split(&mut self, bytes: usize) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { budget: Arc::clone(&self.budget), bytes }
    }

    /// Takes over all of `other`.
    pub fn absorb(&mut self, other: &mut Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Moves as much of this charge as `body` needs onto it, and reserves what is lacking. That is
    /// given back when its last clone is dropped, wherever that happens.
    pub fn attach(&mut self, body: Bytes) -> Result<Bytes, Exhausted> {
        self.cover(body.len())?;
        Ok(Bytes::from_owner(Charged { _charge: self.split(body.len()), body }))
    }

    /// Grows to the size of one body.
    fn cover(&mut self, body: usize) -> Result<(), Exhausted> {
        let own = self.bytes;
        self.extend(body.saturating_sub(own), |used| body > SMALL && used <= own + SMALL)
    }

    fn extend(&mut self, bytes: usize, is_alone: impl Fn(usize) -> bool) -> Result<(), Exhausted> {
        if bytes > 0 {
            self.budget.admit(bytes, is_alone)?;
            self.bytes += bytes;
        }
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

struct Charged {
    body: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_charge_follows_its_bytes() {
        let budget = Budget::new(10);
        let mut charge = budget.reserve(8).unwrap();
        assert!(charge.grow(3).is_err());
        assert!(charge.attach(Bytes::from_static(b"hello world")).is_err());
        let bytes = charge.attach(Bytes::from_static(b"hello")).unwrap();
        drop(charge);
        let slice = bytes.slice(1..2);
        drop(bytes);
        assert_eq!(budget.used(), 5);
        drop(slice);
        assert_eq!(budget.used(), 0);
    }

    #[test]
    fn a_part_costs_the_frame_that_it_pins() {
        let (budget, frame) = (Budget::new(4 * SMALL), Bytes::from(vec![7; 3 * SMALL]));
        let small = budget.hold_part(&frame, &frame[..SMALL]).unwrap();
        assert_eq!((small.len(), budget.used(), frame.is_unique()), (SMALL, 0, true));
        let large = budget.hold_part(&frame, &frame[SMALL..]).unwrap();
        assert_eq!((large.len(), budget.used()), (2 * SMALL, 3 * SMALL));
        assert!(budget.hold(frame).is_err());
    }

    #[test]
    fn a_body_larger_than_the_budget_waits_until_it_is_alone() {
        let budget = Budget::new(4 * SMALL);
        let other = budget.reserve(2 * SMALL).unwrap();
        let (mut giant, mut next) =
            (pin!(budget.wait_for(5 * SMALL)), pin!(budget.wait_for(3 * SMALL)));
        assert!(giant.as_mut().now_or_never().is_none() && next.as_mut().now_or_never().is_none());
        drop(other);
        assert!(next.as_mut().now_or_never().is_none(), "it is behind the giant");
        let mut giant = giant.now_or_never().unwrap();
        assert!(giant.grow(1).is_err() && budget.reserve(1).is_err());
        assert!(next.as_mut().now_or_never().is_none());
        drop(giant);
        assert!(next.now_or_never().is_some());
    }
}
