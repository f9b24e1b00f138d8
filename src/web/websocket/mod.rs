//! The server's end of a websocket. tungstenite reads frames; writes are queued, then flushed
//! together. Callers bound the queue by looking at [`Socket::backlog`].

mod handshake;
mod outbox;
mod wire;

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, SinkExt, StreamExt};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use crate::budget::Budget;
use crate::server::Transport;
pub use handshake::Handshake;
pub use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use wire::{UNCHARGED, Wire};

/// Below the 30 s after which some proxies cut an idle connection.
pub const PING_INTERVAL: Duration = Duration::from_secs(25);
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
    /// Absent only while it is being replaced.
    stream: Option<WebSocketStream<Wire>>,
    config: WebSocketConfig,
    /// A large message has grown tungstenite's read buffer, which never shrinks.
    oversized: bool,
}

impl Socket {
    fn new(transport: Transport, limits: SocketLimits) -> Self {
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
        Self { stream: reader(wire, config), config, oversized: false }
    }

    fn wire(&mut self) -> Option<&mut Wire> {
        self.stream.as_mut().map(WebSocketStream::get_mut)
    }

    /// Do not call again after [`Received::Closed`] or [`Received::Lost`]; call [`Self::finish`].
    pub fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Received> {
        let Some(stream) = &mut self.stream else { return Poll::Ready(Received::Lost) };
        let message = match stream.poll_next_unpin(cx) {
            Poll::Ready(Some(Ok(message))) => message,
            Poll::Ready(ended) => {
                if let Some((code, reason)) = ended.and_then(Result::err).and_then(explain) {
                    self.queue_raw_close(code, &reason);
                }
                return Poll::Ready(Received::Lost);
            }
            Poll::Pending if self.oversized && stream.get_ref().unaccounted == 0 => {
                self.oversized = false;
                let wire = self.stream.take().map(WebSocketStream::into_inner);
                self.stream = wire.and_then(|wire| reader(wire, self.config));
                return self.poll_receive(cx);
            }
            Poll::Pending => return Poll::Pending,
        };
        let wire = stream.get_mut();
        wire.unaccounted = wire.unaccounted.saturating_sub(shortest_frame(message.len()));
        if message.is_text() || message.is_binary() || wire.unaccounted < UNCHARGED {
            wire.partial = 0;
            wire.charge.set(0);
        }
        self.oversized |= message.len() > 4 * self.config.read_buffer_size;
        Poll::Ready(match message {
            Message::Ping(_) => Received::Ping,
            Message::Pong(payload) => Received::Pong(payload),
            Message::Close(_) => {
                drop(stream.poll_flush_unpin(cx));
                Received::Closed
            }
            data => Received::Message(data.into_data()),
        })
    }

    /// `pieces` together must be UTF-8.
    pub fn queue_text(&mut self, pieces: &[Bytes]) {
        self.queue(OpCode::Data(Data::Text), pieces);
    }

    pub fn queue_binary(&mut self, pieces: &[Bytes]) {
        self.queue(OpCode::Data(Data::Binary), pieces);
    }

    pub fn queue_ping(&mut self, payload: Bytes) {
        self.queue(OpCode::Control(Control::Ping), &[payload]);
    }

    fn queue(&mut self, opcode: OpCode, pieces: &[Bytes]) {
        if let Some(wire) = self.wire() {
            wire.outbox.push_frame(opcode, pieces);
        }
    }

    /// For when tungstenite has failed and will write no more.
    fn queue_raw_close(&mut self, code: CloseCode, reason: &str) {
        let payload = [&u16::from(code).to_be_bytes(), shorten(reason).as_bytes()].concat();
        self.queue(OpCode::Control(Control::Close), &[payload.into()]);
    }

    /// Bytes queued and not yet written.
    pub fn backlog(&self) -> usize {
        self.stream.as_ref().map_or(0, |stream| stream.get_ref().outbox.backlog())
    }

    /// Bytes written so far: while it grows, the client is reading.
    pub fn written(&self) -> u64 {
        self.stream.as_ref().map_or(0, |stream| stream.get_ref().outbox.written())
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.wire() {
            Some(wire) => wire.outbox.poll_flush(cx, &mut wire.transport),
            None => Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
        }
    }

    /// Sends a close frame and waits briefly for the client's, passing on what arrives before it.
    /// True if it came, which proves that the client received everything queued before.
    pub async fn close(
        &mut self,
        code: CloseCode,
        reason: &str,
        mut on_received: impl FnMut(Received),
    ) -> bool {
        let Some(stream) = &mut self.stream else { return false };
        let frame = CloseFrame { code, reason: shorten(reason).into() };
        if stream.close(Some(frame)).await.is_err() {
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
    pub async fn finish(&mut self) {
        let flushed = tokio::time::timeout(CLOSE_TIMEOUT, poll_fn(|cx| self.poll_flush(cx))).await;
        if let (Ok(Ok(())), Some(wire)) = (flushed, self.wire()) {
            wire.transport.close().await;
        }
    }
}

/// Building a stream awaits nothing.
fn reader(wire: Wire, config: WebSocketConfig) -> Option<WebSocketStream<Wire>> {
    WebSocketStream::from_raw_socket(wire, Role::Server, Some(config)).now_or_never()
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
        Error::Io(cause) if cause.kind() == io::ErrorKind::OutOfMemory => {
            Some((CloseCode::Again, super::Problem::from(crate::budget::Exhausted).detail.into()))
        }
        _ => None,
    }
}
