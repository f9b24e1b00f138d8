//! The life of every websocket: reading in turns, gathered writes, pings, giving up on a client
//! that has stalled, and the close. A route supplies only its [`Conversation`].

use std::borrow::Cow;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::task::yield_now;
use tokio::time::{Sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::socket::{CloseCode, Received, Socket};
use crate::base::liveness::{Fault, Liveness, Patience};

/// Messages read before other tasks, such as those that they are for, get a turn.
const TURN: usize = 1_024;
/// Bytes gathered for one write.
const BATCH: usize = 64 * 1024;
/// How long what is still owed may take before we close.
const LAST_WORDS: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub enum End {
    /// The client sent a close frame.
    Closed,
    Lost,
    Failed(Fault),
    /// We close, with this reason.
    Close(CloseCode, Cow<'static, str>),
}

impl End {
    pub const SHUTDOWN: Self = Self::Close(CloseCode::Away, Cow::Borrowed("Shutting down"));
}

#[derive(Clone, Copy, PartialEq)]
pub enum Said {
    All,
    /// There is more, for when the link has room.
    Some,
    /// Nothing more until the client confirms what it has, and the wait is held against it.
    Stuck,
}

pub trait Conversation: Send + Sized + 'static {
    /// While false the client is not read from. Whatever changes that must wake `speak`.
    fn can_hear(&self, _: &Link) -> bool {
        true
    }

    /// `message` is a slice of the read buffer: copy what you keep of a small one.
    fn hear(&mut self, message: Bytes, link: &mut Link) -> Result<(), End>;

    /// Queues what is due, and arranges to be woken for more. It follows each turn of reading.
    fn speak(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Result<Said, End>;

    /// Whether all that `speak` has just queued may wait a turn of the runtime, for company.
    fn is_unhurried(&self) -> bool {
        false
    }

    /// More of what was queued has been written.
    fn wrote(&mut self, _: &Link) {}

    /// A good time to give spare memory back.
    fn rest(&mut self) {}

    /// Runs before our close frame, if there is to be one. See [`Link::last_words`].
    fn wind_down(&mut self, _: &End, _: &mut Link) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// A message that crossed our close frame.
    fn hear_late(&mut self, _: Bytes) {}

    /// `answered` tells that the client answered our close frame, and so has all that came before.
    fn finish(self, _answered: bool, _: &mut Link) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// The socket, and what is known of the client at its other end.
pub struct Link {
    pub socket: Socket,
    pub liveness: Liveness,
    /// When this turn began.
    pub now: Instant,
    /// The socket did not take all of the last write.
    blocked: bool,
    /// The last turn put its write off.
    has_lingered: bool,
    alarm: Pin<Box<Sleep>>,
    expiry: Option<Instant>,
}

/// Serves until either side ends it, `stop`, or `expiry`.
pub(super) fn run<C: Conversation>(
    socket: Socket,
    patience: Patience,
    stop: Option<CancellationToken>,
    expiry: Option<Instant>,
    conversation: C,
) -> impl Future<Output = ()> {
    let now = Instant::now();
    let (liveness, alarm) = (Liveness::new(patience, now), Box::pin(sleep_until(now.into())));
    // Boxed, as is the ending, since this future is most of what an idle socket costs.
    let mut parts = Box::new((
        Link { socket, liveness, now, blocked: false, has_lingered: false, alarm, expiry },
        conversation,
    ));
    let mut stopped = stop.map(|stop| Box::pin(stop.child_token().cancelled_owned()));
    async move {
        let end = poll_fn(|cx| {
            if stopped.as_mut().is_some_and(|stopped| stopped.as_mut().poll(cx).is_ready()) {
                return Poll::Ready(End::SHUTDOWN);
            }
            parts.0.turn(cx, &mut parts.1).map_or_else(Poll::Ready, |()| Poll::Pending)
        })
        .await;
        Box::pin(parts.0.end(end, parts.1)).await;
    }
}

impl Link {
    pub fn has_room(&self) -> bool {
        !self.blocked && self.is_keeping_up()
    }

    /// Little is waiting to be written.
    pub fn is_keeping_up(&self) -> bool {
        self.socket.backlog() < BATCH
    }

    /// All that was queued has been written.
    pub fn is_drained(&self) -> bool {
        !self.blocked && self.socket.backlog() == 0
    }

    fn turn(&mut self, cx: &mut Context<'_>, talk: &mut impl Conversation) -> Result<(), End> {
        loop {
            self.now = Instant::now();
            if self.expiry.is_some_and(|expiry| expiry <= self.now) {
                return Err(End::Close(CloseCode::Policy, "The grant has expired".into()));
            }
            // Reading comes first, so that nothing more is written to a client that has closed.
            let is_drained = self.read(cx, talk)?;
            let said = talk.speak(cx, self)?;
            let may_linger = !std::mem::take(&mut self.has_lingered) && said == Said::All;
            // Polled once, `yield_now` has us woken after the tasks whose input has arrived.
            if may_linger
                && self.socket.backlog() > 0
                && self.has_room()
                && talk.is_unhurried()
                && pin!(yield_now()).poll(cx).is_pending()
            {
                self.has_lingered = true;
                return Ok(());
            }
            if let Some(number) = self.liveness.ping(self.now) {
                self.socket.queue_ping(Bytes::copy_from_slice(&number));
                if self.liveness.is_settled() {
                    talk.rest();
                }
            }
            self.flush(cx, talk).map_err(|_| End::Lost)?;
            let checked = self.liveness.check(self.blocked || said == Said::Stuck, self.now);
            let deadline = checked.map_err(End::Failed)?;
            let deadline = self.expiry.map_or(deadline, |expiry| expiry.min(deadline)).into();
            // An alarm that rings early only costs a turn, so a busy socket leaves it alone.
            if deadline < self.alarm.deadline() || self.alarm.is_elapsed() {
                self.alarm.as_mut().reset(deadline);
            }
            let has_rung = self.alarm.as_mut().poll(cx).is_ready();
            if !is_drained && talk.can_hear(self) {
                cx.waker().wake_by_ref();
                return Ok(());
            } else if !has_rung && (self.blocked || said != Said::Some) {
                return Ok(());
            }
        }
    }

    /// Returns whether all that has arrived was read.
    fn read(&mut self, cx: &mut Context<'_>, talk: &mut impl Conversation) -> Result<bool, End> {
        for _ in 0..TURN {
            if !talk.can_hear(self) {
                break;
            }
            match self.socket.poll_receive(cx) {
                Poll::Pending => return Ok(true),
                Poll::Ready(Received::Closed) => return Err(End::Closed),
                Poll::Ready(Received::Lost) => return Err(End::Lost),
                Poll::Ready(received) => {
                    if let Some(message) = note(&mut self.liveness, received, self.now) {
                        talk.hear(message, self)?;
                    }
                }
            }
        }
        Ok(false)
    }

    fn flush(&mut self, cx: &mut Context<'_>, talk: &mut impl Conversation) -> std::io::Result<()> {
        if self.is_drained() {
            return Ok(());
        }
        let written = self.socket.written();
        let flushed = self.socket.poll_flush(cx);
        if self.blocked && self.socket.written() > written {
            self.liveness.on_unblocked(self.now);
        }
        self.blocked = !matches!(flushed, Poll::Ready(Ok(())));
        if !self.blocked {
            self.liveness.on_written(self.now);
        }
        talk.wrote(self);
        if let Poll::Ready(result) = flushed { result } else { Ok(()) }
    }

    /// Writes what `speak` queues until it is ready, for a short while at most, unless the client
    /// has gone.
    pub async fn last_words(
        &mut self,
        end: &End,
        mut speak: impl FnMut(&mut Context<'_>, &mut Self) -> Poll<()>,
    ) {
        if matches!(end, End::Closed | End::Lost) {
            return;
        }
        let all = poll_fn(|cx| {
            self.blocked = false;
            while speak(cx, self).is_pending() {
                let had_room = self.has_room();
                if ready!(self.socket.poll_flush(cx)).is_err() {
                    break;
                } else if had_room {
                    return Poll::Pending;
                }
            }
            Poll::Ready(())
        });
        drop(timeout(LAST_WORDS, all).await);
    }

    async fn end(mut self, end: End, mut talk: impl Conversation) {
        talk.wind_down(&end, &mut self).await;
        let farewell = match &end {
            End::Closed | End::Lost => None,
            End::Failed(fault) => Some((CloseCode::Policy, explain(*fault))),
            End::Close(code, reason) => Some((*code, &**reason)),
        };
        let mut answered = false;
        if let Some((code, reason)) = farewell {
            let late = |received| {
                let message = note(&mut self.liveness, received, Instant::now());
                message.into_iter().for_each(|message| talk.hear_late(message));
            };
            answered = self.socket.close(code, reason, late).await;
        }
        talk.finish(answered, &mut self).await;
        self.socket.finish().await;
    }
}

fn note(liveness: &mut Liveness, received: Received, now: Instant) -> Option<Bytes> {
    match received {
        Received::Message(message) => {
            liveness.on_message(now);
            return Some(message);
        }
        Received::Pong(payload) => liveness.on_pong(&payload, now),
        _ => liveness.on_any_frame(now),
    }
    None
}

fn explain(fault: Fault) -> &'static str {
    match fault {
        Fault::NoReceipt => "No receipt in time (ESUB_RECEIPT_TIMEOUT)",
        Fault::Silent => "Silent for too long: answer pings (ESUB_PING_FREQUENCY)",
        Fault::Slow => "Too slow: keep reading, and answer pings (ESUB_SLOW_TIMEOUT)",
    }
}
