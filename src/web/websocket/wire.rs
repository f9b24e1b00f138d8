//! The stream that tungstenite sees: it reads within the budget and writes into the outbox.

use std::io;
use std::pin::Pin;
use std::task::Context;

use tokio::io::{AsyncRead, ReadBuf};

use super::outbox::Outbox;
use crate::base::budget::Charge;
use crate::web::server::Transport;

/// Input that one socket may buffer without a share of the budget.
pub const UNCHARGED: usize = 256 * 1024;
/// Pongs owed to a client that sends pings and does not read.
const MAX_CONTROL_BACKLOG: usize = 64 * 1024;

pub struct Wire {
    pub transport: Transport,
    pub outbox: Outbox,
    /// Covers what `partial` has beyond [`UNCHARGED`].
    pub charge: Charge,
    /// Bytes read since the last whole message.
    pub partial: usize,
    /// Bytes read that no message accounts for. At zero, tungstenite's buffer is empty.
    pub unaccounted: usize,
    /// Bytes that tungstenite has written since the outbox was last empty.
    pub control_backlog: usize,
}

/// The wire during one poll. A read that would wait has registered the task's waker.
pub struct Polled<'a, 'b>(pub &'a mut Wire, pub &'a mut Context<'b>);

impl io::Read for Polled<'_, '_> {
    fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        let Self(wire, cx) = self;
        let mut buffer = ReadBuf::new(space);
        if Pin::new(&mut wire.transport).poll_read(cx, &mut buffer)?.is_pending() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let count = buffer.filled().len();
        wire.partial += count;
        wire.unaccounted = wire.unaccounted.saturating_add(count);
        if wire.partial > UNCHARGED {
            wire.charge.grow(count).map_err(|_| io::ErrorKind::OutOfMemory)?;
        }
        Ok(count)
    }
}

impl io::Write for Polled<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let wire = &mut *self.0;
        if wire.outbox.backlog() == 0 {
            wire.control_backlog = 0;
        }
        wire.control_backlog += bytes.len();
        if wire.control_backlog > MAX_CONTROL_BACKLOG {
            return Err(io::Error::other("the client does not read its pongs"));
        }
        wire.outbox.push_raw(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
