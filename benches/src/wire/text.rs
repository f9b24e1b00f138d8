//! What the protocols' writers and parsers share.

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
pub(super) fn line(input: &[u8]) -> Option<(&[u8], usize)> {
    let end = memchr::memchr(b'\n', input)?;
    Some((&input[..end.saturating_sub(1)], end + 1))
}

pub fn number(digits: &[u8]) -> Result<usize> {
    let parsed = str::from_utf8(digits).ok().and_then(|text| text.parse().ok());
    parsed.with_context(|| format!("expected a number, got {}", excerpt(digits)))
}

/// Parses a complete item, after checking that each shorter prefix asks for more.
#[cfg(test)]
pub(super) fn parse_whole<T>(parse: impl Fn(&[u8]) -> Parsed<T>, input: &[u8]) -> T {
    for cut in 0..input.len() {
        assert!(parse(&input[..cut]).unwrap().is_none(), "complete after {cut} bytes");
    }
    let (item, length) = parse(&[input, b"next"].concat()).unwrap().unwrap();
    assert_eq!(length, input.len());
    item
}
