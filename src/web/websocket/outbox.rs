//! Frames on their way out, written many to a system call.
//!
//! tungstenite would copy every message into a buffer that never shrinks. This one shares large
//! payloads and holds no memory once it is drained.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::OpCode;

use crate::base::budget::SMALL;

#[derive(Default)]
pub struct Outbox {
    sealed: VecDeque<Bytes>,
    /// Follows `sealed`.
    open: Vec<u8>,
    /// The room that `open` starts with: a little more than it has lately needed.
    usual: usize,
    queued: u64,
    written: u64,
}

impl Outbox {
    pub fn backlog(&self) -> usize {
        (self.queued - self.written) as usize
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    fn push_header(&mut self, opcode: OpCode, length: usize) {
        let header = FrameHeader { opcode, is_final: true, ..FrameHeader::default() };
        self.queued += header.len(length as u64) as u64;
        if self.open.is_empty() && length < SMALL {
            self.open.reserve(self.usual.max(length + 10));
        }
        // Writing to a vector cannot fail.
        drop(header.format(length as u64, &mut self.open));
    }

    pub fn push_copy(&mut self, opcode: OpCode, pieces: &[&[u8]]) {
        self.push_header(opcode, pieces.iter().map(|piece| piece.len()).sum());
        pieces.iter().for_each(|piece| self.push_raw(piece));
    }

    pub fn push_frame(&mut self, opcode: OpCode, pieces: &[Bytes]) {
        self.push_header(opcode, pieces.iter().map(Bytes::len).sum());
        for piece in pieces {
            if piece.len() < SMALL {
                self.push_raw(piece);
            } else {
                self.seal();
                self.queued += piece.len() as u64;
                self.sealed.push_back(piece.clone());
            }
        }
    }

    pub fn push_raw(&mut self, bytes: &[u8]) {
        self.queued += bytes.len() as u64;
        self.open.extend_from_slice(bytes);
    }

    pub fn poll_flush(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        loop {
            let mut slices = [IoSlice::new(&[]); 16];
            let open = Some(&self.open[..]).filter(|open| !open.is_empty());
            let pending = self.sealed.iter().map(|bytes| &bytes[..]).chain(open);
            let filled =
                slices.iter_mut().zip(pending).map(|(at, bytes)| *at = IoSlice::new(bytes));
            let count = filled.count();
            if count == 0 {
                self.sealed = VecDeque::new();
                return Pin::new(socket).poll_flush(cx);
            }
            match ready!(Pin::new(&mut *socket).poll_write_vectored(cx, &slices[..count]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.advance(written),
            }
        }
    }

    fn advance(&mut self, mut count: usize) {
        self.written += count as u64;
        if self.backlog() == 0 {
            self.sealed.clear();
            let needed = std::mem::take(&mut self.open).len();
            self.usual = (needed + needed / 4).max(self.usual - self.usual / 8).min(4 * SMALL);
            return;
        }
        self.seal();
        while let Some(front) = self.sealed.front_mut() {
            if count < front.len() {
                front.advance(count);
                return;
            }
            count -= front.len();
            self.sealed.pop_front();
        }
    }

    fn seal(&mut self) {
        if !self.open.is_empty() {
            self.sealed.push_back(std::mem::take(&mut self.open).into());
        }
    }
}
