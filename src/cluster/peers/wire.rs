//! What nodes say to each other: binary websocket messages, each one request or some answers.
//!
//! ```text
//! request: id u32 | kind u8 | flags u8 | 3 lengths u32 | key | token | content type | body
//! answer:  id u32 | code u8
//! ```
//!
//! Numbers are big-endian. Nodes of different releases must understand each other, so kinds, flags
//! and codes may only be added.

use bytes::{Buf, BufMut, Bytes};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ask {
    /// Deliver the body here, or say that nobody holds the key. With `if_room`, a pool whose
    /// members are all full answers `Busy`.
    Deliver { psub_only: bool, kept: bool, if_room: bool },
    /// Say whether the token opens the key.
    Probe { sub: bool, psub: bool },
    /// A sub elsewhere wants the key.
    Yield,
    /// A psub elsewhere wants the key, or a share of it.
    Admit { shared: bool },
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum Answer {
    Yes = 0,
    /// With a receipt.
    Confirmed = 1,
    NotHeld = 2,
    WrongToken = 3,
    WrongSharing = 4,
    NoListeners = 5,
    Stranded = 6,
    Busy = 7,
    Unavailable = 8,
}

#[derive(Debug, PartialEq)]
pub struct Request<'a> {
    pub id: u32,
    pub ask: Ask,
    pub key: &'a str,
    pub token: &'a [u8],
    pub content_type: &'a [u8],
}

impl<'a> Request<'a> {
    pub fn encode(&self, body: &[Bytes]) -> Vec<u8> {
        let (kind, flags) = match self.ask {
            Ask::Deliver { psub_only, kept, if_room } => (0, [psub_only, kept, if_room]),
            Ask::Probe { sub, psub } => (1, [sub, psub, false]),
            Ask::Yield => (2, [false; 3]),
            Ask::Admit { shared } => (3, [shared, false, false]),
        };
        let fields = [self.key.as_bytes(), self.token, self.content_type];
        let pieces = || fields.into_iter().chain(body.iter().map(|piece| &piece[..]));
        let mut frame = Vec::with_capacity(18 + pieces().map(<[u8]>::len).sum::<usize>());
        frame.put_u32(self.id);
        frame.put_u8(kind);
        frame.put_u8(flags.into_iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(flag)));
        fields.iter().for_each(|field| frame.put_u32(field.len() as u32));
        pieces().for_each(|piece| frame.put_slice(piece));
        frame
    }

    /// The request and its body.
    pub fn decode(mut frame: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let id = frame.try_get_u32().ok()?;
        let (kind, bits) = (frame.try_get_u8().ok()?, frame.try_get_u8().ok()?);
        let ask = match (kind, [0, 1, 2].map(|bit| bits >> bit & 1 == 1)) {
            (0, [psub_only, kept, if_room]) => Ask::Deliver { psub_only, kept, if_room },
            (1, [sub, psub, _]) => Ask::Probe { sub, psub },
            (2, _) => Ask::Yield,
            (3, [shared, ..]) => Ask::Admit { shared },
            _ => return None,
        };
        let lengths = [(); 3].map(|()| frame.try_get_u32().ok());
        let [key, token, content_type] = lengths.map(|length| frame.split_off(..length? as usize));
        let key = str::from_utf8(key?).ok()?;
        Some((Self { id, ask, key, token: token?, content_type: content_type? }, frame))
    }
}

impl Answer {
    const ALL: [Self; 9] = [
        Self::Yes,
        Self::Confirmed,
        Self::NotHeld,
        Self::WrongToken,
        Self::WrongSharing,
        Self::NoListeners,
        Self::Stranded,
        Self::Busy,
        Self::Unavailable,
    ];

    /// Appends to a message, which may hold any number of answers.
    pub fn encode(self, id: u32, message: &mut Vec<u8>) {
        message.put_u32(id);
        message.put_u8(self as u8);
    }

    pub fn decode(message: &[u8]) -> impl Iterator<Item = (u32, Self)> {
        message.as_chunks().0.iter().map(|&[a, b, c, d, code]| {
            let known = Self::ALL.into_iter().find(|answer| *answer as u8 == code);
            (u32::from_be_bytes([a, b, c, d]), known.unwrap_or(Self::Unavailable))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_fixed_and_a_short_frame_is_refused() {
        let ask = Ask::Deliver { psub_only: true, kept: false, if_room: true };
        let request = Request { id: 7, ask, key: "k", token: b"tt", content_type: b"" };
        let frame = request.encode(&["bo".into(), "dy".into()]);
        assert_eq!(frame, b"\0\0\0\x07\0\x05\0\0\0\x01\0\0\0\x02\0\0\0\0kttbody");
        assert_eq!(Request::decode(&frame), Some((request, &b"body"[..])));
        assert!((0..21).all(|length| Request::decode(&frame[..length]).is_none()));

        let answers: Vec<_> = Answer::decode(b"\0\0\0\x07\x02\0\0\x01\0\xff\0").collect();
        assert_eq!(answers, [(7, Answer::NotHeld), (256, Answer::Unavailable)]);
    }
}
