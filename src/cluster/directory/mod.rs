//! Which node holds which key.
//!
//! The directory only points the way: the node that holds a key judges tokens and takeovers, so a
//! stale entry costs a wasted hop and nothing more. A node tells the directory that a key has
//! changed, and what it writes is the key's state at the time of the write. One task for each part
//! sends all that is waiting as one script call, writes before look-ups.

mod batch;
mod handle;
mod misses;
mod part;
mod sweep;
mod task;

pub use batch::{Purpose, holder};
pub use handle::Directory;
pub use part::start;
pub use task::{Claim, Found, Patience, Search};
