//! The bound on bytes that the server holds in memory for its clients, all together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

/// Bodies up to this size are copied rather than shared, and skip the shared counter when they
/// arrive in one piece.
pub const SMALL: usize = 16 * 1024;

#[derive(Debug)]
pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

#[derive(Debug, thiserror::Error)]
#[error("the server is buffering as much as it may (ESUB_MAX_BUFFERED)")]
pub struct Exhausted;

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.used().saturating_add(bytes) <= self.limit
    }

    /// An empty charge, to be grown.
    pub fn charge(self: &Arc<Self>) -> Charge {
        Charge { budget: Arc::clone(self), bytes: 0 }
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
        let Budget { limit, used } = &*self.budget;
        used.fetch_update(Relaxed, Relaxed, |now| now.checked_add(bytes).filter(|n| n <= limit))
            .map_err(|_| Exhausted)?;
        self.bytes += bytes;
        Ok(())
    }

    /// Records memory that is already held, even past the limit.
    pub fn set(&mut self, bytes: usize) {
        if bytes > self.bytes {
            self.budget.used.fetch_add(bytes - self.bytes, Relaxed);
        } else if bytes < self.bytes {
            self.budget.used.fetch_sub(self.bytes - bytes, Relaxed);
        }
        self.bytes = bytes;
    }

    /// Moves as much of this charge as `bytes` needs onto them: it is given back when their last
    /// clone is dropped, wherever that happens.
    pub fn attach(&mut self, bytes: Bytes) -> Bytes {
        let mut charge = self.budget.charge();
        charge.bytes = bytes.len().min(self.bytes);
        self.bytes -= charge.bytes;
        charge.set(bytes.len());
        Bytes::from_owner(Charged { bytes, _charge: charge })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

struct Charged {
    bytes: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_charge_follows_its_bytes() {
        let budget = Budget::new(10);
        let mut charge = budget.charge();
        charge.grow(8).unwrap();
        assert!(charge.grow(3).is_err());
        let bytes = charge.attach(Bytes::from_static(b"hello"));
        drop(charge);
        let slice = bytes.slice(1..2);
        drop(bytes);
        assert_eq!(budget.used(), 5);
        drop(slice);
        assert_eq!(budget.used(), 0);
    }
}
