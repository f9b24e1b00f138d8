//! Consecutive messages to one address, gathered so that they share the look-up and the pool's lock.

use std::borrow::Cow;
use std::time::Instant;

use bytes::Bytes;

use super::message::Message;
use crate::app::App;
use crate::base::budget::Exhausted;
use crate::replies::{Address, Reply};

/// Bounds how long the pool's lock is held.
const LONGEST: usize = 256;
/// Bounds the read buffers that its frames pin.
const LARGEST: usize = 64 * 1024;

pub enum Unfit {
    TooLarge,
    NoRoom,
}

#[derive(Default)]
pub struct Run {
    key: String,
    token: Vec<u8>,
    psub_only: bool,
    pub replies: Vec<Reply>,
    /// What each reply was read from, should it have to be sent again, and its length.
    pub frames: Vec<(Bytes, usize)>,
    frame_bytes: usize,
}

impl Run {
    pub fn address(&self) -> Address<'_> {
        Address { key: &self.key, token: &self.token, psub_only: self.psub_only }
    }

    pub fn takes(&self, message: &Message<'_>) -> bool {
        // Not `==`: glibc's `memcmp` takes a slow path on the dangling pointer of an empty token.
        let is_same = self.key == message.key()
            && self.token.iter().eq(message.token())
            && self.psub_only == message.psub;
        self.frames.is_empty() || is_same
    }

    pub fn is_full(&self) -> bool {
        self.frames.len() >= LONGEST || self.frame_bytes >= LARGEST
    }

    /// Returns the length of the data.
    pub fn push(
        &mut self,
        app: &App,
        mut message: Message<'_>,
        frame: &Bytes,
        received: Instant,
    ) -> Result<usize, Unfit> {
        let data = message.take_data();
        let length = data.len();
        let payload = match data {
            _ if length > app.config.limits.max_body => return Err(Unfit::TooLarge),
            Cow::Borrowed(data) => app.budget.hold_part(frame, data.as_bytes()),
            Cow::Owned(data) => app.budget.hold(data.into()),
        };
        let payload = payload.map_err(|Exhausted| Unfit::NoRoom)?;
        if self.frames.is_empty() {
            // One byte too many is enough for them to be refused.
            let enough = app.config.limits.max_key + 1;
            let (key, token) = (message.key(), message.token());
            key[..key.ceil_char_boundary(enough)].clone_into(&mut self.key);
            token[..token.len().min(enough)].clone_into(&mut self.token);
            self.psub_only = message.psub;
            self.frame_bytes = 0;
        }
        self.frame_bytes += frame.len();
        self.replies.push(Reply { is_text: true, ..Reply::new(payload.into(), None, received) });
        Ok(length)
    }
}
