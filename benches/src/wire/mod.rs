//! Just enough of each protocol to drive a server. All but HTTP/2 share one buffered socket and
//! parse in place, so that no server is measured through a heavier client than another.

pub mod beanstalk;
pub mod http1;
pub mod http2;
pub mod nats;
pub mod resp;
pub mod socket;
pub mod websocket;

use std::fmt::Arguments;
use std::io::Write;

use anyhow::{Context, Result};

/// An item and the bytes it takes up, or `None` while it is incomplete.
pub type Parsed<T> = Result<Option<(T, usize)>>;

/// Appends formatted text.
pub fn put(out: &mut Vec<u8>, text: Arguments) {
    out.write_fmt(text).expect("writing to a Vec cannot fail");
}

/// The start of some bytes, for an error message.
pub fn excerpt(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes[..bytes.len().min(200)].escape_ascii())
}

/// The first line without its CRLF, and where the next begins.
fn line(input: &[u8]) -> Option<(&[u8], usize)> {
    let end = memchr::memchr(b'\n', input)?;
    Some((&input[..end.saturating_sub(1)], end + 1))
}

fn number(digits: &[u8]) -> Result<usize> {
    let parsed = str::from_utf8(digits).ok().and_then(|text| text.parse().ok());
    parsed.with_context(|| format!("expected a number, got {}", excerpt(digits)))
}

/// Parses a complete item, after checking that each shorter prefix asks for more.
#[cfg(test)]
fn parse_whole<T>(parse: impl Fn(&[u8]) -> Parsed<T>, input: &[u8]) -> T {
    for cut in 0..input.len() {
        assert!(parse(&input[..cut]).unwrap().is_none(), "complete after {cut} bytes");
    }
    let (item, length) = parse(&[input, b"next"].concat()).unwrap().unwrap();
    assert_eq!(length, input.len());
    item
}
