//! tungstenite reads frames; writes are queued, then flushed together. Callers bound the queue by
//! looking at [`Socket::backlog`].

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::{
    CloseFrame, Role, WebSocketConfig, WebSocketContext,
};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::outbox;
use super::wire::{Polled, UNCHARGED, Wire};
use crate::base::budget::Budget;
use crate::web::server::Transport;
pub use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

/// How long a client has to take our last frames and answer a close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// What a close frame has room for.
const MAX_REASON: usize = 123;

#[derive(Clone)]
pub struct SocketLimits {
    /// Held for the socket's life: small for listeners, large for streams.
    pub read_buffer: usize,
    pub max_message: usize,
    pub budget: Arc<Budget>,
}

pub enum Received {
    /// A text or binary message. It is a slice of the read buffer: copy what you keep of a small one.
    Message(Bytes),
    Pong(Bytes),
    /// Already answered.
    Ping,
    /// The client sent a close frame, and our answer is queued.
    Closed,
    /// The connection ended without one. If the client was at fault, a close frame that says why
    /// is queued.
    Lost,
}

pub struct Socket {
    protocol: WebSocketContext,
    wire: Wire,
    /// A large message has grown tungstenite's read buffer, which never shrinks.
    oversized: bool,
    /// tungstenite writes a pong only in the read that follows the ping.
    owes_a_pong: bool,
    has_ended: bool,
}

impl Socket {
    pub(super) fn new(transport: Transport, limits: SocketLimits) -> Self {
        let config = WebSocketConfig::default()
            .read_buffer_size(limits.read_buffer)
            .write_buffer_size(0)
            .max_message_size(Some(limits.max_message))
            .max_frame_size(Some(limits.max_message));
        let wire = Wire {
            transport,
            outbox: outbox::Outbox::default(),
            charge: limits.budget.charge(),
            partial: 0,
            unaccounted: 0,
            control_backlog: 0,
        };
        let protocol = WebSocketContext::new(Role::Server, Some(config));
        Self { protocol, wire, oversized: false, owes_a_pong: false, has_ended: false }
    }

    /// Do not call again after [`Received::Closed`] or [`Received::Lost`]; call [`Self::finish`].
    pub(super) fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Received> {
        let has_chores = std::mem::take(&mut self.owes_a_pong) || self.oversized || self.has_ended;
        // tungstenite would zero its whole buffer to find that out.
        if !has_chores && self.wire.unaccounted == 0 && self.wire.transport.has_no_input(cx) {
            return Poll::Pending;
        }
        let config = *self.protocol.get_config();
        let message = match self.protocol.read(&mut Polled(&mut self.wire, cx)) {
            Ok(message) => message,
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                if self.oversized && self.wire.unaccounted == 0 && self.protocol.can_write() {
                    self.oversized = false;
                    self.protocol = WebSocketContext::new(Role::Server, Some(config));
                }
                return Poll::Pending;
            }
            Err(error) => {
                if let Some((code, reason)) = explain(error) {
                    self.queue_raw_close(code, &reason);
                }
                self.has_ended = true;
                return Poll::Ready(Received::Lost);
            }
        };
        let wire = &mut self.wire;
        wire.unaccounted = wire.unaccounted.saturating_sub(shortest_frame(message.len()));
        if message.is_text() || message.is_binary() || wire.unaccounted < UNCHARGED {
            wire.partial = 0;
            wire.charge.shrink_to(0);
        }
        self.oversized |= message.len() > 4 * config.read_buffer_size;
        self.owes_a_pong = message.is_ping();
        Poll::Ready(match message {
            Message::Ping(_) => Received::Ping,
            Message::Pong(payload) => Received::Pong(payload),
            Message::Close(_) => {
                drop(self.protocol.flush(&mut Polled(wire, cx)));
                self.has_ended = true;
                Received::Closed
            }
            data => Received::Message(data.into_data()),
        })
    }

    /// `pieces` together must be UTF-8.
    pub fn queue_text(&mut self, pieces: &[Bytes]) {
        self.queue(OpCode::Data(Data::Text), pieces);
    }

    /// [`Self::queue_text`], for pieces that are not worth sharing.
    pub fn queue_copy(&mut self, pieces: &[&[u8]]) {
        if !self.has_ended {
            self.wire.outbox.push_copy(OpCode::Data(Data::Text), pieces);
        }
    }

    pub fn queue_binary(&mut self, pieces: &[Bytes]) {
        self.queue(OpCode::Data(Data::Binary), pieces);
    }

    pub(super) fn queue_ping(&mut self, payload: Bytes) {
        self.queue(OpCode::Control(Control::Ping), &[payload]);
    }

    fn queue(&mut self, opcode: OpCode, pieces: &[Bytes]) {
        // Nothing may follow a close frame.
        if !self.has_ended {
            self.wire.outbox.push_frame(opcode, pieces);
        }
    }

    /// For when tungstenite has failed and will write no more.
    fn queue_raw_close(&mut self, code: CloseCode, reason: &str) {
        let payload = [&u16::from(code).to_be_bytes(), shorten(reason).as_bytes()].concat();
        self.queue(OpCode::Control(Control::Close), &[payload.into()]);
    }

    /// Bytes queued and not yet written.
    pub fn backlog(&self) -> usize {
        self.wire.outbox.backlog()
    }

    /// Bytes queued so far, written or not.
    pub fn queued(&self) -> u64 {
        self.written() + self.backlog() as u64
    }

    /// Bytes written so far: while it grows, the client is reading.
    pub fn written(&self) -> u64 {
        self.wire.outbox.written()
    }

    pub(super) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.wire.outbox.poll_flush(cx, &mut self.wire.transport)
    }

    /// Sends a close frame and waits briefly for the client's, passing on what arrives before it.
    /// True if it came, which proves that the client received everything queued before.
    pub(super) async fn close(
        &mut self,
        code: CloseCode,
        reason: &str,
        mut on_received: impl FnMut(Received),
    ) -> bool {
        let frame = CloseFrame { code, reason: shorten(reason).into() };
        // It only writes into the outbox, so there is nothing to be woken for.
        let queued = self.protocol.close(
            &mut Polled(&mut self.wire, &mut Context::from_waker(Waker::noop())),
            Some(frame),
        );
        self.has_ended = true;
        if queued.is_err() {
            return false;
        }
        let answer = poll_fn(|cx| {
            let flushed = self.poll_flush(cx);
            loop {
                match std::task::ready!(self.poll_receive(cx)) {
                    Received::Closed => return Poll::Ready(matches!(flushed, Poll::Ready(Ok(())))),
                    Received::Lost => return Poll::Ready(false),
                    received => on_received(received),
                }
            }
        });
        tokio::time::timeout(CLOSE_TIMEOUT, answer).await.unwrap_or(false)
    }

    /// Writes what is queued, if the client takes it soon, and closes the connection.
    pub(super) async fn finish(&mut self) {
        let flushed = tokio::time::timeout(CLOSE_TIMEOUT, poll_fn(|cx| self.poll_flush(cx))).await;
        if let Ok(Ok(())) = flushed {
            self.wire.transport.close().await;
        }
    }
}

/// The fewest bytes that a client can send a message of this length in.
fn shortest_frame(length: usize) -> usize {
    let header = match length {
        0..126 => 6,
        126..65_536 => 8,
        _ => 14,
    };
    header + length
}

fn shorten(reason: &str) -> &str {
    &reason[..reason.floor_char_boundary(MAX_REASON)]
}

fn explain(error: Error) -> Option<(CloseCode, String)> {
    match error {
        Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => None,
        Error::Protocol(cause) => Some((CloseCode::Protocol, cause.to_string())),
        Error::Capacity(cause) => Some((CloseCode::Size, cause.to_string())),
        Error::Utf8(_) => Some((CloseCode::Invalid, "Text message is not UTF-8".to_owned())),
        Error::Io(cause) if cause.kind() == io::ErrorKind::OutOfMemory => Some((
            CloseCode::Again,
            crate::web::Problem::from(crate::base::budget::Exhausted).detail.into(),
        )),
        _ => None,
    }
}
