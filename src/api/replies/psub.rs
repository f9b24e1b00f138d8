//! `GET /psub/{key}`: a websocket that gets one message for each reply.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use axum::response::Response;
use bytes::Bytes;
use http::Request;
use tokio::time::{Sleep, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::{debug, trace};

use super::keyed::Keyed;
use crate::api::timer::Timer;
use crate::app::App;
use crate::base::budget::SMALL;
use crate::metrics::{Event, Labels, Tally};

use crate::replies::{Departure, Dismissal, Fault, Liveness, Membership, Reply, Status, Terms};
use crate::web::Problem;
use crate::web::server::{RequestBody, ResponseFuture};
use crate::web::websocket::{CloseCode, Handshake, PING_INTERVAL, Received, Socket, SocketLimits};

/// Members send only pongs and receipts, and every idle one holds this much.
const READ_BUFFER: usize = 512;
/// Bytes gathered for one write.
const BATCH: usize = 64 * 1024;
/// Ours, from the range for applications: a client that sees it should not reconnect.
const REPLACED: CloseCode = CloseCode::Library(4409);

/// Get every reply on a key, or a share of them, over a websocket
#[utoipa::path(get, path = "/psub/{key}", operation_id = "psub", tag = "replies",
    params(
        ("key" = String, Path),
        ("token" = Option<String>, Query, description = "What a replier must present; or the header `Esub-Token`"),
        ("shared" = Option<bool>, Query, description = "Join a round-robin pool"),
        ("confirm" = Option<bool>, Query, description = "Receipt mode for this socket"),
        ("replay" = Option<bool>, Query, description = "Start with the stored replies that were missed"),
        ("binary" = Option<bool>, Query, description = "Send text as binary frames too"),
    ),
    responses(
        (status = 101, description = "One message for each reply"),
        (status = 403, description = "The key is held with another token or `shared` value", body = String),
        (status = "default", description = "The cause", body = String),
    ),
)]
pub fn join(request: Request<RequestBody>, mut timer: Timer) -> ResponseFuture {
    Box::pin(async move {
        let response = upgrade(&request, &mut timer).await;
        timer.stop(response.unwrap_or_else(Problem::plain))
    })
}

async fn upgrade(request: &Request<RequestBody>, timer: &mut Timer) -> Result<Response, Problem> {
    let Keyed { key, token, query } = Keyed::of(request, timer)?;
    let app = Arc::clone(&timer.app);
    let shared = query.switch("shared")? == Some(true);
    let replay = query.switch("replay")? == Some(true);
    let always_binary = query.switch("binary")? == Some(true);
    let sends_receipts = query.switch("confirm")?.unwrap_or(app.config.replies.confirm_receipt);
    timer.labels.confirmed = sends_receipts;
    let handshake = Handshake::of(request)?;
    // Joined before the 101, so that a reply sent right after it finds the member.
    let terms = Terms { key: &key, token: &token, shared, sends_receipts, replay };
    let mut membership = app.replies.join(terms)?;
    if let Some(cluster) = &app.cluster {
        cluster.admit(terms).await?;
    }
    let watching = (replay && app.cluster.is_some()).then(CancellationToken::new);
    if let Some(feed) = membership.feed.take() {
        app.replay.catch_up(feed, watching.clone());
    }
    let _watching = watching.map(CancellationToken::drop_guard);
    let labels = Labels { event: Event::SubReply, method: "", success: true, ..timer.labels };
    let limits = SocketLimits {
        read_buffer: READ_BUFFER,
        max_message: app.config.limits.max_body.max(READ_BUFFER),
        budget: Arc::clone(&app.budget),
    };
    Ok(handshake.accept(limits, move |socket| {
        let settings = &app.config.replies;
        let liveness = Liveness::new(settings, sends_receipts, PING_INTERVAL, Instant::now());
        let alarm = Box::pin(sleep(PING_INTERVAL));
        let blocked = false;
        run(Box::new(Member {
            app,
            socket,
            membership,
            liveness,
            alarm,
            labels,
            always_binary,
            blocked,
            _watching,
        }))
    }))
}

struct Member {
    app: Arc<App>,
    socket: Box<Socket>,
    membership: Membership,
    liveness: Liveness,
    alarm: Pin<Box<Sleep>>,
    labels: Labels,
    always_binary: bool,
    /// The socket did not take all of the last write.
    blocked: bool,
    /// Ends the watch for missed replies.
    _watching: Option<DropGuard>,
}

#[derive(Debug)]
enum End {
    Left(Departure),
    Dismissed(Dismissal),
    Dropped(Fault),
}

async fn run(mut member: Box<Member>) {
    let end = poll_fn(|cx| member.poll(cx)).await;
    debug!(key = member.membership.key(), ?end, "psub ended");
    Box::pin(member.end(end)).await;
}

impl Member {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<End> {
        loop {
            let now = Instant::now();
            // Reading comes first, so that nothing more is written to a member that has closed.
            if let Poll::Ready(departure) = self.poll_receive(cx, now) {
                return Poll::Ready(End::Left(departure));
            }
            let (status, has_more) = self.queue_replies(cx, now);
            if let Some(dismissal) = status.dismissed.filter(|_| !has_more) {
                return Poll::Ready(End::Dismissed(dismissal));
            }
            if self.flush(cx, now).is_err() {
                return Poll::Ready(End::Left(Departure::Lost));
            }
            let deadline = match self.liveness.check(status.full || self.blocked, now) {
                Ok(deadline) => deadline.into(),
                Err(fault) => return Poll::Ready(End::Dropped(fault)),
            };
            // An alarm that rings early only costs a turn, so a busy member leaves it alone.
            if deadline < self.alarm.deadline() || self.alarm.is_elapsed() {
                self.alarm.as_mut().reset(deadline);
            }
            if self.alarm.as_mut().poll(cx).is_pending() && (self.blocked || !has_more) {
                return Poll::Pending;
            }
        }
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>, now: Instant) -> Poll<Departure> {
        let confirmed = self.liveness.confirmed();
        let departure = loop {
            match self.socket.poll_receive(cx) {
                Poll::Ready(Received::Closed) => break Poll::Ready(Departure::Closed),
                Poll::Ready(Received::Lost) => break Poll::Ready(Departure::Lost),
                Poll::Ready(received) => hear(&mut self.liveness, &received, now),
                Poll::Pending => break Poll::Pending,
            }
        };
        if self.liveness.confirmed() > confirmed {
            self.membership.confirm(self.liveness.confirmed());
        }
        departure
    }

    /// Queues a batch, and the ping that will confirm it. Also tells whether replies are left.
    fn queue_replies(&mut self, cx: &Context<'_>, now: Instant) -> (Status, bool) {
        let (mut held, mut large, mut has_more) = (Tally::default(), None, false);
        let status = self.membership.take(cx.waker(), |reply| {
            has_more = self.blocked || large.is_some() || self.socket.backlog() >= BATCH;
            if has_more {
                return false;
            }
            held.add(Tally::of(now.saturating_duration_since(reply.received)));
            if reply.payload.len() > SMALL {
                // Checking it for UTF-8 takes too long to do under the pool's lock.
                large = Some(reply.clone());
            } else {
                queue(&mut self.socket, reply, self.always_binary);
            }
            true
        });
        if let Some(reply) = large {
            queue(&mut self.socket, &reply, self.always_binary);
        }
        self.liveness.on_sent(held.count);
        self.app.metrics.record(self.labels, Some(self.membership.key()), held);
        if held.count > 0 {
            trace!(key = self.membership.key(), replies = held.count, "psub written to");
        }
        if let Some(number) = self.liveness.ping(now) {
            self.socket.queue_ping(Bytes::copy_from_slice(&number));
            if self.liveness.is_settled() {
                self.membership.trim();
            }
        }
        (status, has_more)
    }

    fn flush(&mut self, cx: &mut Context<'_>, now: Instant) -> std::io::Result<()> {
        if !self.blocked && self.socket.backlog() == 0 {
            return Ok(());
        }
        let written = self.socket.written();
        let flushed = self.socket.poll_flush(cx)?;
        if self.blocked && self.socket.written() > written {
            self.liveness.on_unblocked(now);
        }
        self.blocked = flushed.is_pending();
        if !self.blocked {
            self.membership.mark_written();
            self.liveness.on_written(now);
        }
        Ok(())
    }

    async fn end(self: Box<Self>, end: End) {
        let Self { app, mut socket, membership, mut liveness, .. } = *self;
        match end {
            End::Left(departure) => membership.leave(departure),
            End::Dropped(fault) => {
                membership.leave(Departure::Lost);
                app.replies.count_dropped_member(fault);
                let reason = match fault {
                    Fault::NoReceipt => "No receipt in time (ESUB_RECEIPT_TIMEOUT)",
                    Fault::Silent => "Silent for too long (ESUB_PING_FREQUENCY)",
                    Fault::Slow => "Too slow: keep reading, and answer pings (ESUB_SLOW_TIMEOUT)",
                };
                socket.close(CloseCode::Policy, reason, drop).await;
            }
            End::Dismissed(dismissal) => {
                let (code, reason) = match dismissal {
                    Dismissal::Replaced | Dismissal::Refused => {
                        (REPLACED, "Replaced by a newer psub")
                    }
                    Dismissal::ShuttingDown => (CloseCode::Away, "Shutting down"),
                };
                let late = |received| hear(&mut liveness, &received, Instant::now());
                let answered = socket.close(code, reason, late).await;
                membership.confirm(liveness.confirmed());
                membership.mark_written();
                membership.leave(if answered { Departure::Closed } else { Departure::Lost });
            }
        }
        socket.finish().await;
    }
}

fn hear(liveness: &mut Liveness, received: &Received, now: Instant) {
    match received {
        Received::Message(_) => liveness.on_message(now),
        Received::Pong(payload) => liveness.on_pong(payload, now),
        _ => liveness.on_any_frame(now),
    }
}

fn queue(socket: &mut Socket, Reply { payload, is_text, .. }: &Reply, always_binary: bool) {
    if !always_binary && (*is_text || payload.is_utf8()) {
        socket.queue_text(payload.pieces());
    } else {
        socket.queue_binary(payload.pieces());
    }
}
