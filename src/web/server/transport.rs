//! An accepted connection, plain or TLS, that can be handed bytes to read again.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

/// How long a closing connection is drained.
const LINGER: Duration = Duration::from_secs(2);
/// Input kept for a waiting request's successors. Past it we stop reading until it has answered.
const MAX_READ_AHEAD: usize = 64 * 1024;

pub struct Transport {
    socket: Socket,
    /// Read before anything more from the socket.
    unread: BytesMut,
}

enum Socket {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

macro_rules! on_socket {
    ($transport:expr, $method:ident($($argument:expr),*)) => {
        match &mut $transport.socket {
            Socket::Plain(stream) => Pin::new(stream).$method($($argument),*),
            Socket::Tls(stream) => Pin::new(&mut **stream).$method($($argument),*),
        }
    };
}

impl Transport {
    pub fn plain(stream: TcpStream) -> Self {
        Self { socket: Socket::Plain(stream), unread: BytesMut::new() }
    }

    pub fn tls(stream: TlsStream<TcpStream>) -> Self {
        Self { socket: Socket::Tls(Box::new(stream)), unread: BytesMut::new() }
    }

    pub(super) fn unread(&self) -> &[u8] {
        &self.unread
    }

    /// Copies `bytes` in front of what is unread, so that the buffer they came from can be freed.
    pub(super) fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let mut unread = BytesMut::with_capacity(bytes.len() + self.unread.len());
            unread.extend_from_slice(bytes);
            unread.extend_from_slice(&self.unread);
            self.unread = unread;
        }
    }

    /// Adds to what is unread, holding no buffer while it waits. False once the peer has gone.
    pub(super) fn poll_read_ahead(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let mut space = [MaybeUninit::uninit(); 8 * 1024];
        let mut buffer = ReadBuf::uninit(&mut space);
        let read = ready!(on_socket!(self, poll_read(cx, &mut buffer)));
        self.unread.extend_from_slice(buffer.filled());
        Poll::Ready(read.is_ok() && !buffer.filled().is_empty())
    }

    /// Whether a read is sure to find nothing. If so, the task is woken when that changes.
    pub fn has_no_input(&self, cx: &mut Context<'_>) -> bool {
        match &self.socket {
            Socket::Plain(stream) => {
                self.unread.is_empty() && stream.poll_read_ready(cx).is_pending()
            }
            Socket::Tls(_) => false,
        }
    }

    /// Polls `event` until it comes. `None` if the peer goes first.
    pub(super) fn unless_hung_up<T>(
        &mut self,
        mut event: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> impl Future<Output = Option<T>> {
        poll_fn(move |cx| {
            while self.unread.len() < MAX_READ_AHEAD {
                match self.poll_read_ahead(cx) {
                    Poll::Ready(true) => {}
                    Poll::Ready(false) => return Poll::Ready(None),
                    Poll::Pending => break,
                }
            }
            event(cx).map(Some)
        })
    }

    /// Closes our side, then discards what the peer still sends. Closing with unread input would
    /// reset the connection, and the peer could lose the last thing we wrote.
    pub async fn close(&mut self) {
        let drain = async {
            if self.shutdown().await.is_ok() {
                while poll_fn(|cx| self.poll_read_ahead(cx)).await {
                    self.unread.clear();
                }
            }
        };
        drop(Box::pin(tokio::time::timeout(LINGER, drain)).await);
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return on_socket!(self, poll_read(cx, buffer));
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..count]);
        self.unread.advance(count);
        if self.unread.is_empty() {
            self.unread = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        on_socket!(self, poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // `send` skips the file layer that `writev` goes through, which outweighs a small copy.
        const JOINED: usize = 1_024;
        let total: usize = slices.iter().map(|slice| slice.len()).sum();
        match slices {
            [only] => self.poll_write(cx, only),
            _ if total <= JOINED => {
                let mut space = [MaybeUninit::uninit(); JOINED];
                let mut joined = ReadBuf::uninit(&mut space);
                slices.iter().for_each(|slice| joined.put_slice(slice));
                self.poll_write(cx, joined.filled())
            }
            _ => on_socket!(self, poll_write_vectored(cx, slices)),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_socket!(self, poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_socket!(self, poll_shutdown(cx))
    }
}
