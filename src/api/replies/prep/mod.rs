//! `GET /prep`: a websocket for sending replies.
//!
//! Each message is delivered as soon as it is read, whatever earlier ones still wait for. Only the
//! answers keep their order.

mod message;
mod run;
mod unsettled;

use std::borrow::Cow;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem::take;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use axum::response::Response;
use bytes::Bytes;
use http::Request;
use tokio::time::{Sleep, sleep};
use tracing::{debug, trace};

use super::keyed::check;
use crate::api::timer::Timer;
use crate::app::App;
use crate::base::budget::Exhausted;

use crate::dispatch::Sending;
use crate::web::server::ResponseFuture;
use crate::web::websocket::{
    CloseCode, Handshake, PING_INTERVAL, Received, Socket, SocketLimits, UNCHARGED,
};
use crate::web::{Problem, Query};
use message::Message;
use run::{Run, Unfit};
use unsettled::{MAX_BACKLOG, Sent, Unsettled};

const READ_BUFFER: usize = 64 * 1024;
/// Room in a message for the key, the token and the JSON around them.
const ENVELOPE: usize = 64 * 1024;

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
    Ok(Handshake::of(request)?
        .accept(limits, move |socket| Prep::new(app, socket, answers).serve()))
}

struct Prep {
    app: Arc<App>,
    socket: Box<Socket>,
    /// Empty between turns.
    run: Run,
    /// When the run's first message could have been read.
    run_began: Instant,
    /// The run's deliveries, kept for its capacity.
    sendings: Vec<Sending>,
    unsettled: Unsettled,
    /// Messages that the budget refused, and those behind them. They are sent again when the alarm
    /// rings, since dropping them could lose them unreported.
    deferred: VecDeque<Bytes>,
    alarm: Pin<Box<Sleep>>,
    /// What `socket.written()` was when the alarm was set for answers that are unwritten.
    stuck_at: Option<u64>,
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
            run: Run::default(),
            run_began: Instant::now(),
            sendings: Vec::new(),
            unsettled: Unsettled::new(answers),
            deferred: VecDeque::new(),
            alarm: Box::pin(sleep(PING_INTERVAL)),
            stuck_at: None,
        }
    }

    async fn serve(mut self) {
        let stop = self.app.stop.child_token();
        let turns = poll_fn(|cx| {
            let end = self.turn(cx).map_or_else(Poll::Ready, |()| Poll::Pending);
            self.unsettled.record(&self.app.metrics);
            end
        });
        let end = stop.run_until_cancelled(turns).await;
        // What was read before the end is still owed its delivery.
        self.send_run();
        while !self.deferred.is_empty() && !stop.is_cancelled() {
            sleep(BUSY_PAUSE).await;
            drop(self.send_deferred());
        }
        if let End::Close(code, reason) =
            end.unwrap_or(End::Close(CloseCode::Away, "Shutting down".into()))
        {
            debug!(reason = &*reason, "closing a prep");
            let settled = poll_fn(|cx| {
                while self.poll_settle(cx).is_pending() {
                    if ready!(self.socket.poll_flush(cx)).is_err() {
                        break;
                    } else if !self.unsettled.has_answers_due() {
                        return Poll::Pending;
                    }
                }
                Poll::Ready(())
            });
            drop(tokio::time::timeout(LAST_ANSWERS, settled).await);
            self.socket.close(code, &reason, drop).await;
        }
        self.unsettled.record(&self.app.metrics);
        self.socket.finish().await;
    }

    fn turn(&mut self, cx: &mut Context<'_>) -> Result<(), End> {
        self.run_began = Instant::now();
        while self.alarm.as_mut().poll(cx).is_ready() {
            self.on_alarm()?;
        }
        let _ = self.poll_settle(cx);
        let mut drained = false;
        for _ in 0..TURN {
            if drained || !self.has_room() {
                break;
            }
            match self.socket.poll_receive(cx) {
                Poll::Ready(Received::Message(frame)) => self.gather(frame)?,
                Poll::Ready(Received::Closed | Received::Lost) => return Err(End::Left),
                Poll::Ready(Received::Ping | Received::Pong(_)) => {}
                Poll::Pending => drained = true,
            }
        }
        self.send_run();
        let _ = self.poll_settle(cx);
        match self.socket.poll_flush(cx) {
            Poll::Ready(Err(_)) => return Err(End::Left),
            Poll::Ready(Ok(())) => self.stuck_at = None,
            Poll::Pending if self.stuck_at.is_none() && self.deferred.is_empty() => {
                self.stuck_at = Some(self.socket.written());
                self.ring_in(self.app.config.replies.slow_timeout);
            }
            Poll::Pending => {}
        }
        let can_answer = self.unsettled.has_answers_due() && self.socket.backlog() < MAX_BACKLOG;
        if can_answer || (!drained && self.has_room()) || self.alarm.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    fn has_room(&self) -> bool {
        self.deferred.is_empty() && !self.unsettled.is_full() && self.socket.backlog() < MAX_BACKLOG
    }

    fn poll_settle(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.unsettled.poll(cx, &self.app.metrics, &mut self.socket)
    }

    fn ring_in(&mut self, delay: Duration) {
        self.alarm.as_mut().reset(tokio::time::Instant::now() + delay);
    }

    fn on_alarm(&mut self) -> Result<(), End> {
        self.ring_in(PING_INTERVAL);
        let stuck_at = self.stuck_at.take();
        if !self.deferred.is_empty() {
            self.send_deferred()?;
        } else if stuck_at == Some(self.socket.written()) {
            const SLOW: &str = "Too slow: read the answers (ESUB_SLOW_TIMEOUT)";
            return Err(End::Close(CloseCode::Policy, SLOW.into()));
        } else {
            self.socket.queue_ping(Bytes::new());
            self.unsettled.trim();
        }
        Ok(())
    }

    fn send_deferred(&mut self) -> Result<(), End> {
        let gathered = take(&mut self.deferred).into_iter().try_for_each(|it| self.gather(it));
        self.send_run();
        gathered
    }

    fn gather(&mut self, frame: Bytes) -> Result<(), End> {
        let message = Message::parse(&frame)
            .map_err(|reason| End::Close(CloseCode::Invalid, reason.into()))?;
        if !self.run.takes(&message) {
            self.send_run();
        }
        if !self.deferred.is_empty() {
            self.deferred.push_back(frame.clone());
            return Ok(());
        }
        trace!(key = message.key(), "prep message");
        match self.run.push(&self.app, message, &frame, self.run_began) {
            Ok(length) => self.run.frames.push((frame, length)),
            Err(Unfit::TooLarge) => {
                let most = self.app.config.limits.max_body;
                let reason = format!("Data larger than {most} bytes (ESUB_MAX_BODY)");
                return Err(End::Close(CloseCode::Size, reason.into()));
            }
            // Keeping it while it waits would overdraw the budget.
            Err(Unfit::NoRoom) if frame.len() > UNCHARGED => {
                return Err(End::Close(CloseCode::Again, Problem::from(Exhausted).detail));
            }
            Err(Unfit::NoRoom) => {
                self.send_run();
                self.deferred.push_back(frame);
                self.ring_in(BUSY_PAUSE);
            }
        }
        if self.run.is_full() {
            self.send_run();
        }
        Ok(())
    }

    fn send_run(&mut self) {
        if self.run.frames.is_empty() {
            return;
        }
        let (mut replies, mut frames) = (take(&mut self.run.replies), take(&mut self.run.frames));
        let (app, to) = (&self.app, self.run.address());
        let checked = check(to.key, to.token, app.config.limits.max_key);
        if checked.is_ok() {
            app.dispatcher.send_all(to, replies.drain(..), &mut self.sendings);
        }
        let (received, now) = (self.run_began, Instant::now());
        let mut sendings = self.sendings.drain(..);
        for (frame, bytes) in frames.drain(..) {
            let Some(sending) = checked.clone().map(|()| sendings.next()).transpose() else {
                self.deferred.push_back(frame);
                continue;
            };
            let key = app.metrics.tags_keys().then(|| to.key.into());
            let sent = Sent { sending, bytes, received, auth: !to.token.is_empty(), key };
            self.unsettled.add(sent, now, &app.metrics, &mut self.socket);
        }
        drop(sendings);
        replies.clear();
        (self.run.replies, self.run.frames, self.run_began) = (replies, frames, now);
        if !self.deferred.is_empty() {
            self.ring_in(BUSY_PAUSE);
        }
    }
}

impl Drop for Prep {
    fn drop(&mut self) {
        self.app.replies.open_preps.fetch_sub(1, Relaxed);
    }
}
