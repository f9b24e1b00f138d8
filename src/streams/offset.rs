//! The tokens that readers come back with.

use std::fmt;
use std::str::FromStr;

use crate::store::{StreamHead, system_now};

/// A place in a stream. It names the stream, so that it cannot be mistaken for a place in a later
/// one of the same name. As text, those of one stream sort in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offset {
    pub stream: u64,
    pub position: u64,
}

impl Offset {
    /// The position after a call's last event, which is not stored.
    pub const END: u64 = (1 << 48) - 1;
    /// Marks the id of the event that says that a stream is closed.
    pub const FAREWELL: &str = ".closed";

    pub fn tail_of(head: &StreamHead) -> Self {
        Self { stream: head.id, position: head.tail }
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}_{:012x}", self.stream, self.position)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// The oldest that is kept.
    First,
    Now,
    At(Offset),
}

impl FromStr for Start {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let hex = |digits: &str| {
            let is_hex = digits.bytes().all(|byte| byte.is_ascii_hexdigit());
            u64::from_str_radix(digits, 16).ok().filter(|_| is_hex)
        };
        let offset = || {
            let text = text.strip_suffix(Offset::FAREWELL).unwrap_or(text);
            let (stream, position) = text.split_once('_').filter(|it| it.1.len() == 12)?;
            Some(Offset { stream: hex(stream)?, position: hex(position)? })
        };
        match text {
            "-1" => Ok(Self::First),
            "now" => Ok(Self::Now),
            _ => {
                offset().map(Self::At).ok_or("expected -1, now, or an offset that the server gave")
            }
        }
    }
}

/// What a live reader sends back so that no cache sees the same URL twice: the protocol's count of
/// 20 s intervals since 9 October 2024, or if that is no more than its `last`, the next number.
pub fn cursor(last: Option<u64>) -> u64 {
    let interval = u64::try_from((system_now() - 1_728_432_000_000) / 20_000).unwrap_or(0);
    last.map_or(interval, |last| interval.max(last.saturating_add(1)))
}
