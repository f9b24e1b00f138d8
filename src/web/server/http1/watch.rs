//! What hyper is doing with a connection, as seen from the socket below it and the service above.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use crossbeam_utils::atomic::AtomicCell;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::exchange::{Parked, Resumed};
use crate::config::Limits;
use crate::web::server::site::BodyEnd;
use crate::web::server::{Server, Transport, Upgrade};

/// One task drives a connection; the atomics and locks only make that task `Send`.
pub struct Watch {
    pub server: Arc<Server>,
    requests: AtomicU64,
    /// The number of the last request that was read whole and can be parked.
    received: Arc<AtomicU64>,
    writes: AtomicU64,
    phase: AtomicCell<Phase>,
    reading: AtomicCell<Flow>,
    writing: AtomicCell<Flow>,
    hang_up: AtomicCell<HangUp>,
    resumed: Mutex<Option<Box<Resumed>>>,
    parked: Mutex<Option<Parked>>,
    upgrade: Mutex<Option<Upgrade>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Between,
    /// The handler has the request.
    Handling,
    /// The response is endless, and waits for the connection to come out of hyper.
    Leaving,
    /// hyper has the response's body.
    Responding,
    /// The end of the response may still be in hyper's buffer.
    Flushing,
    /// hyper wrote between requests, which it does only to refuse one that it cannot parse.
    Refused,
}

/// How the last read, or the last write, went.
#[derive(Clone, Copy, PartialEq)]
enum Flow {
    Open,
    Blocked,
}

impl<T> From<&Poll<T>> for Flow {
    fn from(poll: &Poll<T>) -> Self {
        if poll.is_pending() { Self::Blocked } else { Self::Open }
    }
}

/// A client such as netcat closes its side right after the request. hyper would drop the handler
/// unpolled, so it is told one turn late.
#[derive(Clone, Copy, PartialEq)]
enum HangUp {
    Unseen,
    HeldBack,
    Due,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Progress {
    pub requests: u64,
    writes: u64,
}

impl Watch {
    pub fn new(resumed: Option<Box<Resumed>>, server: Arc<Server>) -> Self {
        Self {
            server,
            requests: AtomicU64::new(0),
            received: Arc::default(),
            writes: AtomicU64::new(0),
            phase: Phase::Between.into(),
            reading: Flow::Open.into(),
            writing: Flow::Open.into(),
            hang_up: HangUp::Unseen.into(),
            resumed: Mutex::new(resumed),
            parked: Mutex::new(None),
            upgrade: Mutex::new(None),
        }
    }

    pub fn begin_request(&self) -> BodyEnd {
        let request = self.requests.load(Relaxed) + 1;
        self.requests.store(request, Relaxed);
        self.phase.store(Phase::Handling);
        BodyEnd { received: Arc::clone(&self.received), request }
    }

    pub fn begin_response(&self, upgrade: Option<Upgrade>) {
        self.phase.store(Phase::Responding);
        if upgrade.is_some() {
            *self.upgrade.lock() = upgrade;
        }
    }

    pub fn ask_to_leave(&self) {
        self.phase.store(Phase::Leaving);
    }

    /// An endless response waits, and hyper has nothing to write.
    pub fn can_leave(&self) -> bool {
        self.phase.load() == Phase::Leaving && self.writing.load() == Flow::Open
    }

    pub fn end_response(&self) {
        step(&self.phase, Phase::Responding, Phase::Flushing);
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
        step(&self.hang_up, HangUp::HeldBack, HangUp::Due);
    }

    pub fn progress(&self) -> Progress {
        Progress { requests: self.requests.load(Relaxed), writes: self.writes.load(Relaxed) }
    }

    /// A request has been read whole, its handler has not answered, and hyper has nothing to write.
    pub fn is_waiting(&self) -> bool {
        self.phase.load() == Phase::Handling
            && self.is_received()
            && self.writing.load() == Flow::Open
    }

    pub fn is_idle(&self) -> bool {
        self.is_between_requests() && self.is_received() && self.would_notice_a_hang_up()
    }

    pub fn would_notice_a_hang_up(&self) -> bool {
        self.reading.load() == Flow::Blocked
    }

    /// How long the connection may stay as it is. Handlers set their own deadlines.
    pub fn patience(&self, limits: &Limits) -> Option<Duration> {
        if self.writing.load() == Flow::Blocked {
            Some(limits.write_timeout)
        } else {
            self.is_between_requests().then_some(limits.header_timeout)
        }
    }

    pub fn hid_an_error_response(&self) -> bool {
        self.phase.load() == Phase::Refused
    }

    fn is_received(&self) -> bool {
        self.received.load(Relaxed) == self.requests.load(Relaxed)
    }

    fn is_between_requests(&self) -> bool {
        matches!(self.phase.load(), Phase::Between | Phase::Refused)
    }
}

fn step<T: Copy + PartialEq>(state: &AtomicCell<T>, from: T, to: T) {
    if state.load() == from {
        state.store(to);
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
        let is_news = at_end && self.watch.hang_up.load() != HangUp::Due;
        if is_news && self.watch.phase.load() == Phase::Handling {
            self.watch.hang_up.store(HangUp::HeldBack);
            cx.waker().wake_by_ref();
            read = Poll::Pending;
        }
        self.watch.reading.store((&read).into());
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
            // hyper's refusal has no body. We send our own.
            self.watch.phase.store(Phase::Refused);
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        let written = Pin::new(&mut self.transport).poll_write_vectored(cx, slices);
        self.watch.writing.store((&written).into());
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
        self.watch.writing.store((&flushed).into());
        if flushed.is_ready() {
            step(&self.watch.phase, Phase::Flushing, Phase::Between);
        }
        flushed
    }

    /// The connection outlives hyper, for an upgrade or a lingering close.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}
