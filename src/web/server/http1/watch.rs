//! What hyper is doing with a connection, as seen from the socket below it and the service above.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::exchange::{Parked, Resumed};
use crate::config::Limits;
use crate::web::server::{Server, Transport, Upgrade};

/// One task drives a connection; the atomics and locks only make that task `Send`.
pub struct Watch {
    pub server: Arc<Server>,
    requests: AtomicU64,
    /// The number of the last request that was read whole and can be parked.
    received: AtomicU64,
    writes: AtomicU64,
    handling: Flag,
    responding: Flag,
    /// A response may still be in hyper's buffer.
    unflushed: Flag,
    read_blocked: Flag,
    write_blocked: Flag,
    saw_end: Flag,
    may_report_end: Flag,
    hid_error: Flag,
    resumed: Mutex<Option<Box<Resumed>>>,
    parked: Mutex<Option<Parked>>,
    upgrade: Mutex<Option<Upgrade>>,
}

#[derive(Default)]
struct Flag(AtomicBool);

impl Flag {
    fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    fn set(&self, value: bool) {
        self.0.store(value, Relaxed);
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Progress {
    pub requests: u64,
    writes: u64,
}

/// Reached when a request's body has been read to its end.
pub struct BodyEnd {
    watch: Arc<Watch>,
    request: u64,
}

impl BodyEnd {
    pub fn reach(self) {
        self.watch.received.store(self.request, Relaxed);
    }
}

impl Watch {
    pub fn new(resumed: Option<Box<Resumed>>, server: Arc<Server>) -> Self {
        Self {
            server,
            requests: AtomicU64::new(0),
            received: AtomicU64::new(0),
            writes: AtomicU64::new(0),
            handling: Flag::default(),
            responding: Flag::default(),
            unflushed: Flag::default(),
            read_blocked: Flag::default(),
            write_blocked: Flag::default(),
            saw_end: Flag::default(),
            may_report_end: Flag::default(),
            hid_error: Flag::default(),
            resumed: Mutex::new(resumed),
            parked: Mutex::new(None),
            upgrade: Mutex::new(None),
        }
    }

    pub fn begin_request(self: &Arc<Self>) -> BodyEnd {
        let request = self.requests.load(Relaxed) + 1;
        self.requests.store(request, Relaxed);
        self.handling.set(true);
        BodyEnd { watch: Arc::clone(self), request }
    }

    pub fn begin_response(&self, upgrade: Option<Upgrade>) {
        self.handling.set(false);
        self.responding.set(true);
        self.unflushed.set(true);
        if upgrade.is_some() {
            *self.upgrade.lock() = upgrade;
        }
    }

    pub fn end_response(&self) {
        self.responding.set(false);
    }

    /// The response that the first request, a stand-in, is to get.
    pub fn take_resumed(&self) -> Option<Box<Resumed>> {
        if self.requests.load(Relaxed) == 1 { self.resumed.lock().take() } else { None }
    }

    pub fn park(&self, parked: Parked) {
        *self.parked.lock() = Some(parked);
    }

    pub fn take_parked(&self) -> Option<Parked> {
        self.parked.lock().take()
    }

    pub fn take_upgrade(&self) -> Option<Upgrade> {
        self.upgrade.lock().take()
    }

    pub fn next_poll(&self) {
        self.may_report_end.set(self.saw_end.get());
    }

    pub fn progress(&self) -> Progress {
        Progress { requests: self.requests.load(Relaxed), writes: self.writes.load(Relaxed) }
    }

    /// A request has been read whole, its handler has not answered, and hyper has nothing to write.
    pub fn is_waiting(&self) -> bool {
        self.handling.get() && self.is_received() && !self.write_blocked.get()
    }

    pub fn is_idle(&self) -> bool {
        self.is_between_requests() && self.is_received() && self.read_blocked.get()
    }

    pub fn would_notice_a_hang_up(&self) -> bool {
        self.read_blocked.get()
    }

    /// How long the connection may stay as it is. Handlers set their own deadlines.
    pub fn patience(&self, limits: &Limits) -> Option<Duration> {
        if self.write_blocked.get() {
            Some(limits.write_timeout)
        } else {
            self.is_between_requests().then_some(limits.header_timeout)
        }
    }

    pub fn hid_an_error_response(&self) -> bool {
        self.hid_error.get()
    }

    fn is_received(&self) -> bool {
        self.received.load(Relaxed) == self.requests.load(Relaxed)
    }

    fn is_between_requests(&self) -> bool {
        !self.handling.get() && !self.responding.get() && !self.unflushed.get()
    }
}

pub struct WatchedIo {
    pub transport: Transport,
    pub watch: Arc<Watch>,
}

impl AsyncRead for WatchedIo {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let mut read = Pin::new(&mut self.transport).poll_read(cx, buffer);
        let at_end = matches!(read, Poll::Ready(Ok(()))) && buffer.filled().len() == before;
        if at_end && self.watch.handling.get() && !self.watch.may_report_end.get() {
            // A client such as netcat closes its side right after the request. hyper would drop
            // the handler unpolled, so give it one turn to answer.
            self.watch.saw_end.set(true);
            cx.waker().wake_by_ref();
            read = Poll::Pending;
        }
        self.watch.read_blocked.set(read.is_pending());
        read
    }
}

impl AsyncWrite for WatchedIo {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.watch.is_between_requests() {
            // Only hyper's bare answer to a malformed request is written here. We send our own.
            self.watch.hid_error.set(true);
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        let written = Pin::new(&mut self.transport).poll_write_vectored(cx, slices);
        self.watch.write_blocked.set(written.is_pending());
        if written.is_ready() {
            self.watch.writes.store(self.watch.writes.load(Relaxed) + 1, Relaxed);
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.transport).poll_flush(cx);
        self.watch.write_blocked.set(flushed.is_pending());
        if flushed.is_ready() && !self.watch.responding.get() {
            self.watch.unflushed.set(false);
        }
        flushed
    }

    /// The connection outlives hyper, for an upgrade or a lingering close.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}
