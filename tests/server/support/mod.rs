//! Starting servers and talking to them.

// Each test module uses its own share of these.
#![allow(dead_code, unused_imports)]

mod http;
mod process;
mod raw;
pub mod redis;
mod socket;
mod tls;

use std::time::Duration;

pub use self::http::{Answer, Client, Http2, request};
pub use process::{Server, esubd};
pub use raw::Raw;
pub use socket::Socket;
pub use tls::Certificate;

/// Generous, for loaded machines: a passing test never waits this long.
pub const DEADLINE: Duration = Duration::from_secs(60);

pub async fn soon<T>(future: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future).await.expect("timed out")
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = tokio::time::Instant::now() + DEADLINE;
    while !holds().await {
        assert!(tokio::time::Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Bytes that are not UTF-8 and in which a misplaced piece shows.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}
