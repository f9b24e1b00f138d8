//! `GET /prep`: a websocket for sending replies.
//!
//! Each message is delivered as soon as it is read, whatever earlier ones still wait for. Only the
//! answers keep their order.

mod message;
mod run;
mod unsettled;

use std::collections::VecDeque;
use std::mem::take;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;
use std::time::{Duration, Instant};

use axum::response::Response;
use bytes::Bytes;
use http::Request;
use tokio::time::{Sleep, sleep};
use tracing::{debug, trace};

use crate::api::granted::Granted;
use crate::api::input::check_key;
use crate::api::timer::Timer;
use crate::app::App;
use crate::base::budget::Exhausted;
use crate::base::liveness::Patience;
use crate::dispatch::Sending;
use crate::web::server::{RequestBody, ResponseFuture};
use crate::web::websocket::{
    CloseCode, Conversation, End, Handshake, Link, Said, SocketLimits, UNCHARGED,
};
use crate::web::{Problem, Query};
use message::Message;
use run::{Run, Unfit};
use unsettled::{Sent, Unsettled};

const READ_BUFFER: usize = 64 * 1024;
/// Room in a message for the key, the token and the JSON around them.
const ENVELOPE: usize = 64 * 1024;

/// How soon to try again when the memory budget is used up.
const BUSY_PAUSE: Duration = Duration::from_millis(10);

/// Send replies over a websocket
#[utoipa::path(get, path = "/prep", operation_id = "prep", tag = "replies",
    params(("confirm" = Option<bool>, Query, description = "Answer each message with `ok` or the error")),
    responses(
        (status = 101, description = "Each message is JSON with `key`, `data`, and optionally `token` and `psub`"),
    ),
)]
pub fn open(request: Request<RequestBody>, mut timer: Timer) -> ResponseFuture {
    let response = upgrade(&request, &mut timer);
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
    let handshake = Handshake::of(request.version(), request.headers())?;
    let patience = Patience { stall: Some(app.config.replies.slow_timeout), ..Patience::default() };
    app.replies.open_preps.fetch_add(1, Relaxed);
    let prep = Prep {
        app,
        granted: Granted::of(request.extensions()),
        run: Run::default(),
        run_began: Instant::now(),
        sendings: Vec::new(),
        unsettled: Unsettled::new(answers),
        deferred: VecDeque::new(),
        pause: Box::pin(sleep(BUSY_PAUSE)),
    };
    Ok(handshake.accept(limits, patience, Some(timer.app.stop.clone()), prep))
}

struct Prep {
    app: Arc<App>,
    granted: Granted,
    /// Empty between turns.
    run: Run,
    /// When the run's first message could have been read.
    run_began: Instant,
    /// The run's deliveries, kept for its capacity.
    sendings: Vec<Sending>,
    unsettled: Unsettled,
    /// Messages that the budget refused, and those behind them. They are sent again after the
    /// pause, since dropping them could lose them unreported.
    deferred: VecDeque<Bytes>,
    pause: Pin<Box<Sleep>>,
}

impl Conversation for Prep {
    fn can_hear(&self, link: &Link) -> bool {
        self.deferred.is_empty() && !self.unsettled.is_full() && link.is_keeping_up()
    }

    fn hear(&mut self, frame: Bytes, link: &mut Link) -> Result<(), End> {
        self.run_began = self.run_began.max(link.now);
        self.gather(frame, link)
    }

    fn speak(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Result<Said, End> {
        self.send_run(link);
        while !self.deferred.is_empty() && self.pause.as_mut().poll(cx).is_ready() {
            self.send_deferred(link)?;
        }
        let _ = self.unsettled.poll(cx, &self.app.metrics, link);
        self.unsettled.record(&self.app.metrics);
        Ok(if self.unsettled.has_answers_due() { Said::Some } else { Said::All })
    }

    fn rest(&mut self) {
        self.unsettled.trim();
    }

    /// What was read before the end is still owed its delivery.
    async fn wind_down(&mut self, end: &End, link: &mut Link) {
        debug!(?end, "prep ended");
        self.send_run(link);
        while !self.deferred.is_empty() && !self.app.stop.is_cancelled() {
            sleep(BUSY_PAUSE).await;
            drop(self.send_deferred(link));
        }
        link.last_words(end, |cx, link| self.unsettled.poll(cx, &self.app.metrics, link)).await;
        self.unsettled.record(&self.app.metrics);
    }
}

impl Prep {
    fn send_deferred(&mut self, link: &mut Link) -> Result<(), End> {
        let gathered =
            take(&mut self.deferred).into_iter().try_for_each(|it| self.gather(it, link));
        self.send_run(link);
        gathered
    }

    fn gather(&mut self, frame: Bytes, link: &mut Link) -> Result<(), End> {
        let message = Message::parse(&frame)
            .map_err(|reason| End::Close(CloseCode::Invalid, reason.into()))?;
        if !self.run.takes(&message) {
            self.send_run(link);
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
                self.send_run(link);
                self.deferred.push_back(frame);
                self.pause.set(sleep(BUSY_PAUSE));
            }
        }
        if self.run.is_full() {
            self.send_run(link);
        }
        Ok(())
    }

    fn send_run(&mut self, link: &mut Link) {
        if self.run.frames.is_empty() {
            return;
        }
        let (mut replies, mut frames) = (take(&mut self.run.replies), take(&mut self.run.frames));
        let (app, to) = (&self.app, self.run.address());
        let checked = check_key(to.key, to.token, app.config.limits.max_key)
            .and_then(|()| self.granted.permits_reply(to.key));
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
            self.unsettled.add(sent, now, &app.metrics, link);
        }
        drop(sendings);
        replies.clear();
        (self.run.replies, self.run.frames, self.run_began) = (replies, frames, now);
        if !self.deferred.is_empty() {
            self.pause.set(sleep(BUSY_PAUSE));
        }
    }
}

impl Drop for Prep {
    fn drop(&mut self) {
        self.app.replies.open_preps.fetch_sub(1, Relaxed);
    }
}
