//! A body kept in the pieces it arrived in, so that a large one is never copied.

use std::sync::Arc;

use bytes::Bytes;

use super::budget::{Budget, Exhausted};

#[derive(Clone, Debug)]
pub enum Payload {
    Whole(Bytes),
    Pieces(Arc<[Bytes]>),
}

impl Payload {
    pub fn pieces(&self) -> &[Bytes] {
        match self {
            Self::Whole(bytes) => std::slice::from_ref(bytes),
            Self::Pieces(pieces) => pieces,
        }
    }

    pub fn len(&self) -> usize {
        self.pieces().iter().map(Bytes::len).sum()
    }

    /// One run of bytes: a copy if the payload is in pieces.
    pub fn joined(&self) -> Bytes {
        match self.pieces() {
            [whole] => whole.clone(),
            pieces => pieces.concat().into(),
        }
    }

    /// One run of bytes to keep. A copy is charged in place of the pieces.
    pub fn into_whole(self, budget: &Arc<Budget>) -> Result<Bytes, Exhausted> {
        let (whole, is_copy) = (self.joined(), self.pieces().len() > 1);
        drop(self);
        if is_copy { budget.hold(whole) } else { Ok(whole) }
    }

    pub fn is_utf8(&self) -> bool {
        // The start of a character that the previous piece cut short.
        let mut cut = Vec::new();
        for piece in self.pieces() {
            let mut rest = &piece[..];
            while let (false, Some((&byte, after))) = (cut.is_empty(), rest.split_first()) {
                cut.push(byte);
                rest = after;
                match str::from_utf8(&cut) {
                    Ok(_) => cut.clear(),
                    Err(error) if error.error_len().is_some() => return false,
                    Err(_) => {}
                }
            }
            match str::from_utf8(rest) {
                Ok(_) => {}
                Err(error) if error.error_len().is_some() => return false,
                Err(error) => cut.extend_from_slice(&rest[error.valid_up_to()..]),
            }
        }
        cut.is_empty()
    }
}

impl From<Bytes> for Payload {
    fn from(bytes: Bytes) -> Self {
        Self::Whole(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf8_is_judged_the_same_however_the_bytes_are_cut() {
        let samples: [&[u8]; 5] =
            ["aé€😀z".as_bytes(), b"a\xf0\x9f\x98", b"\xe2\x82z", b"\xed\xa0\x80", b"ab\xff"];
        for bytes in samples {
            for size in 1..=bytes.len() {
                let payload = Payload::Pieces(bytes.chunks(size).map(Bytes::from).collect());
                assert_eq!(payload.is_utf8(), str::from_utf8(bytes).is_ok(), "{bytes:?}/{size}");
            }
        }
    }
}
