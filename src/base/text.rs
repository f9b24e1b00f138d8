//! Text as editors and Windows tools save it.

use std::borrow::Cow;

pub const UTF8_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// What the byte-order mark says, or UTF-8 with none; and the bytes after it.
    pub fn of(bytes: &[u8]) -> (Self, &[u8]) {
        match bytes {
            [0xFF, 0xFE, rest @ ..] => (Self::Utf16Le, rest),
            [0xFE, 0xFF, rest @ ..] => (Self::Utf16Be, rest),
            _ => (Self::Utf8, bytes.strip_prefix(UTF8_MARK).unwrap_or(bytes)),
        }
    }

    pub fn newline(self) -> &'static [u8] {
        match self {
            Self::Utf8 => b"\n",
            Self::Utf16Le => b"\n\0",
            Self::Utf16Be => b"\0\n",
        }
    }

    /// `None` if the bytes are not valid in this encoding.
    pub fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        let unit = match self {
            Self::Utf8 => return str::from_utf8(bytes).ok().map(Cow::Borrowed),
            Self::Utf16Le => u16::from_le_bytes,
            Self::Utf16Be => u16::from_be_bytes,
        };
        let (pairs, odd) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit));
        text.collect::<Result<String, _>>().ok().filter(|_| odd.is_empty()).map(Cow::Owned)
    }
}

/// A whole document without its byte-order mark, or `None` if it is not valid Unicode.
pub fn decode(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let (encoding, rest) = Encoding::of(bytes);
    encoding.decode(rest)
}
