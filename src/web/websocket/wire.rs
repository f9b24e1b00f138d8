//! The stream that tungstenite sees: it reads within the budget and writes into the outbox.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::outbox::Outbox;
use crate::budget::Charge;
use crate::server::Transport;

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

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.transport).poll_read(cx, buffer))?;
        let count = buffer.filled().len() - before;
        self.partial += count;
        self.unaccounted = self.unaccounted.saturating_add(count);
        if self.partial > UNCHARGED {
            self.charge.grow(count).map_err(|_| io::ErrorKind::OutOfMemory)?;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.outbox.backlog() == 0 {
            self.control_backlog = 0;
        }
        self.control_backlog += bytes.len();
        if self.control_backlog > MAX_CONTROL_BACKLOG {
            return Poll::Ready(Err(io::Error::other("the client does not read its pongs")));
        }
        self.outbox.push_raw(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
