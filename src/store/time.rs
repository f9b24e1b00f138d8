//! The store's notion of time.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch.
pub type Millis = i64;

pub type Clock = Arc<dyn Fn() -> Millis + Send + Sync>;

/// The end of the year 9999. Later times are cut to it, so that sums cannot overflow.
pub const LATEST: Millis = 253_402_300_799_999;

pub fn system_now() -> Millis {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Millis::try_from(elapsed.as_millis()).unwrap_or(LATEST)
}

/// The time `span` after `now`, rounded up.
pub fn after(now: Millis, span: Duration) -> Millis {
    let span = Millis::try_from(span.as_nanos().div_ceil(1_000_000)).unwrap_or(LATEST);
    now.saturating_add(span).min(LATEST)
}

/// The span from `now` to `time`, or zero if that has passed.
pub fn until(now: Millis, time: Millis) -> Duration {
    Duration::from_millis(u64::try_from(time.saturating_sub(now)).unwrap_or(0))
}

pub fn earlier(one: Option<Millis>, other: Option<Millis>) -> Option<Millis> {
    one.into_iter().chain(other).min()
}
