//! JSON messages on the sockets of callers and workers: one to a frame, or several in an array.

use std::sync::Arc;

use bytes::Bytes;

use crate::app::App;
use crate::base::budget::SMALL;
use crate::web::Problem;
use crate::web::json::Object;
use crate::web::websocket::{CloseCode, End, Link, SocketLimits};

/// Held for the socket's life. tungstenite zeroes all of it for each read.
const READ_BUFFER: usize = 16 * 1024;
/// Room in a message for all but the body.
const ENVELOPE: usize = 64 * 1024;
/// An array ends once it has this many bytes.
const FULL: usize = 32 * 1024;

pub fn limits(app: &App) -> SocketLimits {
    let max_message = app.config.limits.max_body.div_ceil(3) * 4 + ENVELOPE;
    SocketLimits { read_buffer: READ_BUFFER, max_message, budget: Arc::clone(&app.budget) }
}

pub fn malformed(problem: Problem) -> End {
    End::Close(CloseCode::Invalid, problem.detail)
}

/// The members of a message of this type.
pub fn typed(
    kind: &'static str,
    members: impl FnOnce(&mut Object<'_>),
) -> impl FnOnce(&mut Object<'_>) {
    move |to| {
        to.word("type", kind.as_bytes());
        members(to);
    }
}

/// Messages on their way to a link. Call [`Frames::finish`] before it is flushed.
pub struct Frames {
    may_batch: bool,
    /// The open array, without its brackets.
    text: Vec<u8>,
    count: usize,
}

impl Frames {
    pub fn new(may_batch: bool) -> Self {
        Self { may_batch, text: Vec::new(), count: 0 }
    }

    /// For a message that is known to be small.
    pub fn write(
        &mut self,
        kind: &'static str,
        link: &mut Link,
        members: impl FnOnce(&mut Object<'_>),
    ) {
        self.separate();
        Object::append_to(&mut self.text, typed(kind, members));
        self.added(link);
    }

    /// A large message travels alone, uncopied.
    pub fn send(&mut self, message: Bytes, link: &mut Link) {
        if message.len() >= SMALL || !self.may_batch {
            self.queue(link);
            return link.socket.queue_text(&[message]);
        }
        self.separate();
        self.text.extend_from_slice(&message);
        self.added(link);
    }

    /// An idle socket keeps no buffer.
    pub fn finish(&mut self, link: &mut Link) {
        self.queue(link);
        self.text = Vec::new();
    }

    fn separate(&mut self) {
        if self.count > 0 {
            self.text.push(b',');
        } else {
            self.text.reserve(1000);
        }
    }

    fn added(&mut self, link: &mut Link) {
        self.count += 1;
        if !self.may_batch || self.text.len() >= FULL {
            self.queue(link);
        }
    }

    fn queue(&mut self, link: &mut Link) {
        match std::mem::take(&mut self.count) {
            0 => {}
            1 => link.socket.queue_copy(&[&self.text]),
            _ => link.socket.queue_copy(&[b"[", &self.text, b"]"]),
        }
        self.text.clear();
    }
}
