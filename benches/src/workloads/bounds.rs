//! Targets that several workloads share.

use crate::report::Bound;

/// What counts as a flat cost: the ratio of CPU per operation at a large size to that at a small.
pub const FLAT: Bound = Bound::AtMost(1.25);
/// What counts as no CPU to speak of: a share of one core.
pub const IDLE: Bound = Bound::AtMost(0.001);
