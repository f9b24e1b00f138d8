//! `GET /psub/{key}`: a websocket that gets one message for each reply.

use std::sync::Arc;
use std::task::Context;

use axum::response::Response;
use bytes::Bytes;
use http::Request;
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::{debug, trace};

use super::keyed::Keyed;
use crate::api::timer::Timer;
use crate::app::App;
use crate::base::budget::SMALL;
use crate::base::liveness::Patience;
use crate::metrics::{Event, Labels, Tally};
use crate::replies::{Departure, Dismissal, Membership, Reply, Terms};
use crate::web::Problem;
use crate::web::server::{RequestBody, ResponseFuture};
use crate::web::websocket::{CloseCode, Conversation, End, Handshake, Link, Said, SocketLimits};

/// Members send only pongs and receipts, and every idle one holds this much.
const READ_BUFFER: usize = 512;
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
    let handshake = Handshake::of(request.version(), request.headers())?;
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
    let settings = &app.config.replies;
    let patience = Patience {
        receipt: sends_receipts.then_some(settings.receipt_timeout),
        silence: Some(settings.ping_frequency),
        stall: Some(settings.slow_timeout),
    };
    let membership = Some(membership);
    let member = Member { app, membership, labels, always_binary, confirmed: 0, _watching };
    // The pool tells of shutdown, once its replies are written.
    Ok(handshake.accept(limits, patience, None, member))
}

struct Member {
    app: Arc<App>,
    /// `None` once it has left the pool.
    membership: Option<Membership>,
    labels: Labels,
    always_binary: bool,
    /// What the pool has been told.
    confirmed: u64,
    /// Ends the watch for missed replies.
    _watching: Option<DropGuard>,
}

impl Conversation for Member {
    /// A receipt, which the link has counted.
    fn hear(&mut self, _: Bytes, _: &mut Link) -> Result<(), End> {
        Ok(())
    }

    fn speak(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Result<Said, End> {
        let Some(membership) = &self.membership else { return Err(End::Lost) };
        if link.liveness.confirmed() > self.confirmed {
            self.confirmed = link.liveness.confirmed();
            membership.confirm(self.confirmed);
        }
        let (mut held, mut large, mut has_more) = (Tally::default(), None, false);
        let status = membership.take(cx.waker(), |reply| {
            has_more = large.is_some() || !link.has_room();
            if has_more {
                return false;
            }
            held.add(Tally::of(link.now.saturating_duration_since(reply.received)));
            if reply.payload.len() > SMALL {
                // Checking it for UTF-8 takes too long to do under the pool's lock.
                large = Some(reply.clone());
            } else {
                queue(link, reply, self.always_binary);
            }
            true
        });
        if let Some(reply) = large {
            queue(link, &reply, self.always_binary);
        }
        link.liveness.on_sent(held.count);
        self.app.metrics.record(self.labels, Some(membership.key()), held);
        if held.count > 0 {
            trace!(key = membership.key(), replies = held.count, "psub written to");
        }
        match status.dismissed {
            _ if has_more => Ok(Said::Some),
            Some(Dismissal::ShuttingDown) => Err(End::SHUTDOWN),
            Some(_) => Err(End::Close(REPLACED, "Replaced by a newer psub".into())),
            None => Ok(if status.full { Said::Stuck } else { Said::All }),
        }
    }

    fn wrote(&mut self, link: &Link) {
        self.membership.iter().filter(|_| link.is_drained()).for_each(Membership::mark_written);
    }

    fn rest(&mut self) {
        self.membership.iter().for_each(Membership::trim);
    }

    /// A member that has gone or failed leaves at once, so that others get its replies.
    async fn wind_down(&mut self, end: &End, link: &mut Link) {
        debug!(key = self.membership.as_ref().map(Membership::key), ?end, "psub ended");
        if let Some(membership) = self.membership.take_if(|_| !matches!(end, End::Close(..))) {
            membership.confirm(link.liveness.confirmed());
            let has_closed = matches!(end, End::Closed);
            membership.leave(if has_closed { Departure::Closed } else { Departure::Lost });
        }
        if let End::Failed(fault) = end {
            self.app.replies.count_dropped_member(*fault);
        }
    }

    async fn finish(self, answered: bool, link: &mut Link) {
        if let Some(membership) = self.membership {
            membership.confirm(link.liveness.confirmed());
            membership.mark_written();
            membership.leave(if answered { Departure::Closed } else { Departure::Lost });
        }
    }
}

fn queue(link: &mut Link, Reply { payload, is_text, .. }: &Reply, always_binary: bool) {
    if !always_binary && (*is_text || payload.is_utf8()) {
        link.socket.queue_text(payload.pieces());
    } else {
        link.socket.queue_binary(payload.pieces());
    }
}
