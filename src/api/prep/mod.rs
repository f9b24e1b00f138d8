//! `GET /prep`: a websocket for sending replies.
//!
//! Each message is delivered as soon as it is read, whatever earlier ones still wait for. Only the
//! answers keep their order.

mod message;

use std::borrow::Cow;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use axum::response::Response;
use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use tokio::time::{Sleep, sleep};
use tracing::{debug, trace};

use super::keyed::{check, verdict};
use super::timer::Timer;
use crate::app::App;
use crate::budget::SMALL;
use crate::courier::Sending;
use crate::metrics::{Event, Labels, Tally};
use crate::replies::{Address, Outcome, Reply};
use crate::server::ResponseFuture;
use crate::web::websocket::{CloseCode, Handshake, PING_INTERVAL, Received, Socket, SocketLimits};
use crate::web::{Problem, Query};
use message::Message;

const READ_BUFFER: usize = 64 * 1024;
/// Room in a message for the key, the token and the JSON around them.
const ENVELOPE: usize = 64 * 1024;
/// We stop reading with this many messages unsettled, or this many bytes of them.
const MAX_UNSETTLED: usize = 65_536;
const MAX_UNSETTLED_BYTES: usize = 16 * 1024 * 1024;
/// We stop reading with this many bytes of answers unwritten.
const MAX_BACKLOG: usize = 64 * 1024;
/// Messages handled before the members that they are for get a turn.
const TURN: usize = 1_024;
/// How soon to try again when the memory budget is used up.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
/// How long the answers that are still owed may take before we close.
const LAST_ANSWERS: Duration = Duration::from_secs(2);

/// Send replies over a websocket
#[utoipa::path(get, path = "/prep", operation_id = "prep", tag = "replies",
    params(("confirm" = Option<bool>, Query, description = "Answer each message with `ok` or the error")),
    responses(
        (status = 101, description = "Each message is JSON with `key`, `data`, and optionally `token` and `psub`"),
        (status = "default", description = "The cause", body = String),
    ),
)]
pub fn open<B>(request: &Request<B>, mut timer: Timer) -> ResponseFuture {
    let response = upgrade(request, &mut timer);
    timer.answer(response.unwrap_or_else(Problem::plain))
}

fn upgrade<B>(request: &Request<B>, timer: &mut Timer) -> Result<Response, Problem> {
    let app = Arc::clone(&timer.app);
    let confirm = Query::of(request.uri()).switch("confirm")?;
    let answers = confirm.unwrap_or(app.config.replies.confirm_receipt);
    timer.labels.confirmed = answers;
    let limits = SocketLimits {
        read_buffer: READ_BUFFER,
        max_message: app.config.limits.max_body + ENVELOPE,
        budget: Arc::clone(&app.budget),
    };
    Ok(Handshake::of(request)?.accept(limits, move |socket| Prep::new(app, socket, answers).run()))
}

struct Prep {
    app: Arc<App>,
    socket: Box<Socket>,
    answers: bool,
    unsettled: VecDeque<Unsettled>,
    unsettled_bytes: usize,
    /// A message to deliver again when the alarm rings: dropping it could lose it unreported.
    deferred: Option<Bytes>,
    alarm: Pin<Box<Sleep>>,
    /// What `socket.written()` was when the alarm last rang with answers unwritten.
    stuck_at: Option<u64>,
    /// Timings of this turn, by success and by whether a token was given.
    tallies: [[Tally; 2]; 2],
}

struct Unsettled {
    delivery: Result<Sending, Problem>,
    bytes: usize,
    received: Instant,
    auth: bool,
    /// Only when metrics are tagged with it.
    key: Option<Box<str>>,
}

enum End {
    Left,
    Close(CloseCode, Cow<'static, str>),
}

impl Prep {
    fn new(app: Arc<App>, socket: Box<Socket>, answers: bool) -> Self {
        app.replies.open_preps.fetch_add(1, Relaxed);
        Self {
            app,
            socket,
            answers,
            unsettled: VecDeque::new(),
            unsettled_bytes: 0,
            deferred: None,
            alarm: Box::pin(sleep(PING_INTERVAL)),
            stuck_at: None,
            tallies: Default::default(),
        }
    }

    async fn run(mut self) {
        let mut stop = pin!(self.app.stop.child_token().cancelled_owned());
        let end = poll_fn(|cx| {
            let end = match stop.as_mut().poll(cx) {
                Poll::Ready(()) => Poll::Ready(End::Close(CloseCode::Away, "Shutting down".into())),
                Poll::Pending => self.poll(cx),
            };
            self.record();
            end
        })
        .await;
        if let End::Close(code, reason) = end {
            debug!(reason = &*reason, "closing a prep");
            let settled = poll_fn(|cx| self.poll_settle(cx));
            drop(tokio::time::timeout(LAST_ANSWERS, settled).await);
            self.record();
            self.socket.close(code, &reason, drop).await;
        }
        self.socket.finish().await;
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<End> {
        let mut now = Instant::now();
        while self.alarm.as_mut().poll(cx).is_ready() {
            if let Err(end) = self.on_alarm(now) {
                return Poll::Ready(end);
            }
        }
        let _ = self.poll_settle(cx);
        let mut handled = 0;
        let mut drained = false;
        while handled < TURN && !drained && self.has_room() {
            match self.socket.poll_receive(cx) {
                Poll::Ready(Received::Message(frame)) => match self.deliver(frame, now) {
                    Ok(done) => now = done,
                    Err(end) => return Poll::Ready(end),
                },
                Poll::Ready(Received::Closed | Received::Lost) => return Poll::Ready(End::Left),
                Poll::Ready(Received::Ping | Received::Pong(_)) => {}
                Poll::Pending => drained = true,
            }
            handled += 1;
        }
        let _ = self.poll_settle(cx);
        match self.socket.poll_flush(cx) {
            Poll::Ready(Err(_)) => return Poll::Ready(End::Left),
            Poll::Ready(Ok(())) => self.stuck_at = None,
            Poll::Pending if self.stuck_at.is_none() && self.deferred.is_none() => {
                self.stuck_at = Some(self.socket.written());
                self.ring_in(self.app.config.replies.slow_timeout);
            }
            Poll::Pending => {}
        }
        if (!drained && self.has_room()) || self.alarm.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    fn has_room(&self) -> bool {
        self.deferred.is_none()
            && self.unsettled.len() < MAX_UNSETTLED
            && self.unsettled_bytes < MAX_UNSETTLED_BYTES
            && self.socket.backlog() < MAX_BACKLOG
    }

    fn ring_in(&mut self, delay: Duration) {
        self.alarm.as_mut().reset(tokio::time::Instant::now() + delay);
    }

    fn on_alarm(&mut self, now: Instant) -> Result<(), End> {
        self.ring_in(PING_INTERVAL);
        let stuck_at = self.stuck_at.take();
        if let Some(frame) = self.deferred.take() {
            self.deliver(frame, now)?;
        } else if stuck_at == Some(self.socket.written()) {
            const SLOW: &str = "Too slow: read the answers (ESUB_SLOW_TIMEOUT)";
            return Err(End::Close(CloseCode::Policy, SLOW.into()));
        } else {
            self.socket.queue_ping(Bytes::new());
            self.unsettled.shrink_to_fit();
        }
        Ok(())
    }

    /// Returns the time after it, which saves the next message a look at the clock.
    fn deliver(&mut self, frame: Bytes, received: Instant) -> Result<Instant, End> {
        let mut message = Message::parse(&frame)
            .map_err(|reason| End::Close(CloseCode::Invalid, reason.into()))?;
        let limits = &self.app.config.limits;
        let data = message.take_data();
        let bytes = data.len();
        if bytes > limits.max_body {
            let reason = format!("Data larger than {} bytes (ESUB_MAX_BODY)", limits.max_body);
            return Err(End::Close(CloseCode::Size, reason.into()));
        }
        let payload = match data {
            // A slice would pin the whole read buffer.
            data if bytes <= SMALL => Bytes::from(data.into_owned().into_bytes()),
            Cow::Borrowed(data) => {
                self.app.budget.charge().attach(frame.slice_ref(data.as_bytes()))
            }
            Cow::Owned(data) => self.app.budget.charge().attach(data.into()),
        };
        let to = Address { key: message.key(), token: message.token(), psub_only: message.psub };
        trace!(key = to.key, bytes, "prep message");
        let reply = Reply::new(payload.into(), None, received);
        let delivery =
            check(to.key, to.token, limits.max_key).map(|()| self.app.courier.send(to, reply));
        let now = Instant::now();
        let key = self.app.metrics.tags_keys().then(|| to.key.into());
        let unsettled = Unsettled { delivery, bytes, received, auth: !to.token.is_empty(), key };
        match unsettled.delivery.as_ref().ok().and_then(Sending::settled) {
            Some(Outcome::Busy) => {
                self.deferred = Some(frame.clone());
                self.ring_in(BUSY_PAUSE);
            }
            Some(outcome) if !self.answers || self.unsettled.is_empty() => {
                self.settle(&unsettled, verdict(outcome), now);
            }
            _ => {
                self.unsettled_bytes += bytes;
                self.unsettled.push_back(unsettled);
            }
        }
        Ok(now)
    }

    /// Settles messages in order. Ready once none is left.
    fn poll_settle(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut now = None;
        while let Some(oldest) = self.unsettled.front_mut() {
            let result = match &mut oldest.delivery {
                // The queue is bounded, and stopping early would cost a write for a few answers.
                Ok(delivery) => {
                    let report =
                        std::task::ready!(tokio::task::unconstrained(delivery).poll_unpin(cx));
                    report.map_err(Problem::from).and_then(|report| verdict(report.outcome))
                }
                Err(problem) => Err(problem.clone()),
            };
            if let Some(oldest) = self.unsettled.pop_front() {
                self.unsettled_bytes -= oldest.bytes;
                self.settle(&oldest, result, *now.get_or_insert_with(Instant::now));
            }
        }
        Poll::Ready(())
    }

    fn settle(&mut self, message: &Unsettled, result: Result<(), Problem>, now: Instant) {
        let tally = Tally::of(now.saturating_duration_since(message.received));
        match &message.key {
            Some(key) => {
                self.app.metrics.record(
                    self.labels(result.is_ok(), message.auth),
                    Some(key),
                    tally,
                );
            }
            None => self.tallies[usize::from(result.is_ok())][usize::from(message.auth)].add(tally),
        }
        if self.answers {
            self.socket.queue_text(&[match result {
                Ok(()) => Bytes::from_static(b"ok"),
                Err(problem) => problem.detail.into_owned().into(),
            }]);
        }
    }

    fn record(&mut self) {
        for (success, by_auth) in [false, true].into_iter().zip(std::mem::take(&mut self.tallies)) {
            for (auth, tally) in [false, true].into_iter().zip(by_auth) {
                self.app.metrics.record(self.labels(success, auth), None, tally);
            }
        }
    }

    fn labels(&self, success: bool, auth: bool) -> Labels {
        let (event, confirmed) = (Event::PrepMessage, self.answers);
        Labels { event, route: "prep", method: "", success, auth, confirmed }
    }
}

impl Drop for Prep {
    fn drop(&mut self) {
        self.app.replies.open_preps.fetch_sub(1, Relaxed);
    }
}
