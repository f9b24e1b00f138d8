//! The client side of a websocket.

use anyhow::{Result, bail, ensure};

use super::http1;
use super::socket::Socket;
use super::text::{Parsed, excerpt, put};

pub const TEXT: u8 = 0x1;
pub const BINARY: u8 = 0x2;
const CLOSE: u8 = 0x8;
const PING: u8 = 0x9;
const PONG: u8 = 0xa;
const FINAL: u8 = 0x80;
const MASKED: u8 = 0x80;
/// Fixed, since no proxy is in the way, but not zero, so that the server does the work.
const MASK: [u8; 4] = [0x37, 0xfa, 0x21, 0x3d];

pub struct WebSocket {
    pub socket: Socket,
    fragments: Vec<u8>,
}

#[derive(Debug, PartialEq)]
struct Frame {
    opcode: u8,
    is_final: bool,
    payload_start: usize,
}

impl WebSocket {
    pub async fn open(port: u16, target: &str) -> Result<Self> {
        let mut socket = Socket::connect(port).await?;
        put(
            &mut socket.outbox,
            format_args!(
                "GET {target} HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\n\
                 Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
                 Sec-WebSocket-Key: ZXN1YmQgYmVuY2htYXJrIQ==\r\n\r\n"
            ),
        );
        http1::response(&mut socket).await?.require(101)?;
        Ok(Self { socket, fragments: Vec::new() })
    }

    /// Queues one message.
    pub fn write(&mut self, opcode: u8, payload: &[u8]) {
        write_frame(&mut self.socket.outbox, opcode, payload);
    }

    /// Sends what is queued, waits for a frame, and then drains.
    pub async fn receive(&mut self, on_message: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.socket.flush().await?;
        self.socket.await_item(parse).await?;
        self.drain(on_message)
    }

    /// Hands over each message that has been read, and queues a pong for each ping.
    pub fn drain(&mut self, mut on_message: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        while let Some((frame, bytes)) = self.socket.inbox.take(parse)? {
            let payload = &bytes[frame.payload_start..];
            match frame.opcode {
                PING => write_frame(&mut self.socket.outbox, PONG, payload),
                PONG => {}
                CLOSE => bail!("the server closed the websocket: {}", excerpt(payload)),
                _ if frame.is_final && self.fragments.is_empty() => on_message(payload)?,
                _ => {
                    self.fragments.extend_from_slice(payload);
                    if frame.is_final {
                        on_message(&self.fragments)?;
                        self.fragments.clear();
                    }
                }
            }
        }
        Ok(())
    }
}

fn write_frame(out: &mut Vec<u8>, opcode: u8, payload: &[u8]) {
    out.push(FINAL | opcode);
    match payload.len() {
        length @ ..126 => out.push(MASKED | length as u8),
        length @ ..65536 => {
            out.push(MASKED | 126);
            out.extend_from_slice(&(length as u16).to_be_bytes());
        }
        length => {
            out.push(MASKED | 127);
            out.extend_from_slice(&(length as u64).to_be_bytes());
        }
    }
    out.extend_from_slice(&MASK);
    let start = out.len();
    out.extend_from_slice(payload);
    let (words, rest) = out[start..].as_chunks_mut::<4>();
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(MASK)).to_ne_bytes();
    }
    for (byte, mask) in rest.iter_mut().zip(MASK) {
        *byte ^= mask;
    }
}

fn parse(input: &[u8]) -> Parsed<Frame> {
    let [first, second, ref rest @ ..] = *input else { return Ok(None) };
    ensure!(second & MASKED == 0, "the server masked a frame");
    let (payload_start, length) = match second {
        126 => (4, rest.first_chunk().map(|bytes| u16::from_be_bytes(*bytes) as usize)),
        127 => (10, rest.first_chunk().map(|bytes| u64::from_be_bytes(*bytes) as usize)),
        length => (2, Some(length as usize)),
    };
    let frame = Frame { opcode: first & 0xf, is_final: first & FINAL != 0, payload_start };
    let end = length.map(|length| length.saturating_add(payload_start));
    Ok(end.filter(|&end| input.len() >= end).map(|end| (frame, end)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::text::parse_whole;

    #[test]
    fn a_frame_matches_the_example_in_rfc_6455() {
        let mut out = Vec::new();
        write_frame(&mut out, TEXT, b"Hello");
        assert_eq!(out, [0x81, 0x85, 0x37, 0xfa, 0x21, 0x3d, 0x7f, 0x9f, 0x4d, 0x51, 0x58]);
    }

    #[test]
    fn all_three_length_forms_are_read() {
        let heads: [(&[u8], usize); 3] = [
            (&[0x02, 125], 125),
            (&[0x02, 126, 1, 0], 256),
            (&[0x02, 127, 0, 0, 0, 0, 0, 1, 0, 0], 65536),
        ];
        for (head, length) in heads {
            let frame = parse_whole(parse, &[head, &vec![0; length]].concat());
            assert_eq!(frame, Frame { opcode: BINARY, is_final: false, payload_start: head.len() });
        }
    }
}
