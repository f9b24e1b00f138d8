//! The bounds on a transaction's work, in rows and in bytes.
//!
//! What operations ask for is bounded by their arguments, and a transaction takes on no further
//! operation once it has done [`ASKED`]. What nobody asked for (catching up, expiry, deleting
//! what was purged) draws on one allowance, [`UPKEEP`], however many operations come across it.

use super::tx::Tx;
use crate::store::{CHUNK, CHUNK_BYTES, Result};

#[derive(Clone, Copy, Default)]
pub struct Work {
    pub rows: usize,
    pub bytes: usize,
}

/// One step of a long operation.
pub const STEP: Work = Work { rows: CHUNK, bytes: CHUNK_BYTES };
pub const UPKEEP: Work = Work { rows: 2 * STEP.rows, bytes: 2 * STEP.bytes };
/// A row counts here each time that it is read or written.
const ASKED: Work = Work { rows: 10 * CHUNK, bytes: 16 << 20 };

/// A limit, and how much of it has been used.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    limit: Work,
    used: Work,
}

impl Allowance {
    pub fn of(limit: Work) -> Self {
        Self { limit, used: Work::default() }
    }

    fn left(&self) -> Work {
        Work {
            rows: self.limit.rows.saturating_sub(self.used.rows),
            bytes: self.limit.bytes.saturating_sub(self.used.bytes),
        }
    }

    pub fn rows_left(&self) -> usize {
        self.left().rows
    }

    pub fn is_spent(&self) -> bool {
        self.left().rows == 0 || self.left().bytes == 0
    }

    fn spend(&mut self, rows: usize, bytes: usize) {
        self.used.rows += rows;
        self.used.bytes += bytes;
    }
}

impl Tx<'_> {
    /// Records rows and bytes that were read, written or freed.
    pub fn count(&self, rows: usize, bytes: usize) {
        self.work.update(|work| Work { rows: work.rows + rows, bytes: work.bytes + bytes });
    }

    pub fn has_done_enough(&self) -> bool {
        Allowance { limit: ASKED, used: self.work.get() }.is_spent()
    }

    /// Applies `step` to `items` for as long as the allowance lasts, and returns to how many.
    pub fn work_through<T>(
        &mut self,
        allowance: &mut Allowance,
        items: Vec<T>,
        mut step: impl FnMut(&mut Self, T) -> Result<()>,
    ) -> Result<usize> {
        let mut done = 0;
        for item in items {
            if allowance.is_spent() {
                break;
            }
            let before = self.work.get().bytes;
            step(self, item)?;
            allowance.spend(1, self.work.get().bytes - before);
            done += 1;
        }
        Ok(done)
    }

    /// Runs `chore` on half of what is left for upkeep, if anything is, so that one backlog
    /// cannot keep the others from their turn.
    pub fn upkeep(
        &mut self,
        chore: impl FnOnce(&mut Self, &mut Allowance) -> Result<()>,
    ) -> Result<()> {
        if self.for_upkeep.is_spent() {
            return Ok(());
        }
        let (Work { rows, bytes }, asked) = (self.for_upkeep.left(), self.work.get());
        let mut share = Allowance::of(Work { rows: rows.div_ceil(2), bytes: bytes.div_ceil(2) });
        chore(self, &mut share)?;
        self.for_upkeep.spend(share.used.rows.max(1), share.used.bytes);
        self.work.set(asked);
        Ok(())
    }
}
