//! HTTP/1 connections, and parking: how a waiting request comes to cost only its socket.
//!
//! hyper keeps 16 KiB of buffers and state for a connection, which would be most of the cost of a
//! long poll. So a connection is inside hyper only while something happens on it:
//!
//! ```text
//!            bytes arrive                 the handler has waited a tick
//!   idle  ---------------->  in hyper  -------------------------------->  parked
//!         <----------------            <--------------------------------
//!          quiet for a tick                  the handler has answered
//! ```
//!
//! Parking takes the socket and the handler's future out of hyper and drops the rest. We then poll
//! that same future ourselves, so a request that has waited long behaves as a fresh one. When it
//! answers, a new hyper connection reads a stand-in request with the original's version and
//! keep-alive wish, and is given the finished response: hyper still parses and writes all HTTP.
//!
//! Parking also closes a gap: hyper stops watching for a hang-up while it holds unparsed bytes,
//! such as a pipelined request or a stray CRLF. A request in that state is parked at once.

mod endless;
mod exchange;
#[cfg(test)]
mod tests;
mod watch;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::StatusCode;
use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::site::closing_response;
use super::{Endpoint, Server, Transport, Upgrade};
use exchange::{Exchanges, Parked, Resumed};
use watch::{Watch, WatchedIo};

/// A busy connection touches its timer once a tick, not once a request.
const TICK: Duration = Duration::from_millis(50);
/// Ticks slow down to this while an upload or a download goes on.
const SLOWEST_TICK: Duration = Duration::from_secs(1);

/// Why a connection came out of hyper.
enum Pause {
    /// Between requests. `served` tells whether there was one, or only part of a head.
    Idle {
        served: bool,
    },
    Waiting(Parked),
    Upgraded(Upgrade),
    Malformed(hyper::Error),
    Closed,
    /// Nothing more can be written.
    Broken,
}

pub async fn serve(mut transport: Transport, server: &Arc<Server>, endpoint: &Arc<Endpoint>) {
    let mut resumed = None;
    let mut idle_since = Instant::now();
    let last_words = loop {
        let pause;
        (transport, pause) = Box::pin(in_hyper(transport, resumed.take(), server, endpoint)).await;
        match pause {
            Pause::Idle { served } => {
                if served {
                    idle_since = Instant::now();
                }
                match Box::pin(idle(&mut transport, idle_since, server)).await {
                    Ok(()) => {}
                    Err(last_words) => break last_words,
                }
            }
            Pause::Waiting(Parked { mut handler, shape }) => {
                let answering = transport.unless_hung_up(|cx| handler.as_mut().poll(cx));
                let Some(answered) = answering.await.map(|it| Box::new(Resumed(it))) else {
                    return;
                };
                drop(handler);
                if shape.is_endless(&answered.0) {
                    let parts = endless::split(answered.0, !shape.is_http10);
                    match Box::pin(endless::pour(&mut transport, parts, !shape.is_http10, server))
                        .await
                    {
                        Some(()) => break None,
                        None => return,
                    }
                }
                transport.put_back(shape.stand_in_request().as_bytes());
                resumed = Some(answered);
            }
            Pause::Upgraded(upgrade) => {
                if let Some(session) = upgrade.start(transport) {
                    session.await;
                }
                return;
            }
            Pause::Malformed(error) => break Some(explain(&error)),
            Pause::Closed => break None,
            Pause::Broken => return,
        }
    };
    if let Some(last_words) = last_words {
        let writing = transport.write_all(last_words.as_bytes());
        drop(Box::pin(timeout(server.limits.write_timeout, writing)).await);
    }
    transport.close().await;
}

async fn in_hyper(
    transport: Transport,
    resumed: Option<Box<Resumed>>,
    server: &Arc<Server>,
    endpoint: &Arc<Endpoint>,
) -> (Transport, Pause) {
    let watch = Arc::new(Watch::new(resumed, Arc::clone(server)));
    let io = TokioIo::new(WatchedIo { transport, watch: Arc::clone(&watch) });
    let service = Exchanges { watch: Arc::clone(&watch), endpoint: Arc::clone(endpoint) };
    let mut connection = Builder::new()
        .header_read_timeout(None)
        .max_header_size(server.limits.max_headers)
        .title_case_headers(endpoint.site.wants_title_case())
        .serve_connection(io, service);

    let mut tick = pin!(sleep(TICK));
    let (mut period, mut seen) = (TICK, watch.progress());
    let mut stalled_since = Instant::now();
    let ended = poll_fn(|cx| {
        watch.next_poll();
        if let Poll::Ready(result) = Pin::new(&mut connection).poll(cx) {
            return Poll::Ready(Some(match result {
                Ok(()) => Pause::Closed,
                Err(error) if watch.hid_an_error_response() => Pause::Malformed(error),
                Err(error) if error.is_parse() => Pause::Closed,
                Err(_) => Pause::Broken,
            }));
        }
        if watch.can_leave() || (watch.is_waiting() && !watch.would_notice_a_hang_up()) {
            return Poll::Ready(None);
        }
        while tick.as_mut().poll(cx).is_ready() {
            let (now, progress) = (Instant::now(), watch.progress());
            let same_request = progress.requests == seen.requests;
            if same_request && (watch.is_waiting() || watch.is_idle()) {
                return Poll::Ready(None);
            }
            let patience = watch.patience(&server.limits).filter(|_| progress == seen);
            match patience {
                Some(patience) if now - stalled_since >= patience => {
                    return Poll::Ready(Some(Pause::Broken));
                }
                Some(_) => {}
                None => stalled_since = now,
            }
            period = if same_request { SLOWEST_TICK.min(period * 2) } else { TICK };
            seen = progress;
            tick.as_mut().reset(now + period);
        }
        Poll::Pending
    })
    .await;

    // Taking hyper apart drops the handler's wrapper, which leaves the handler with `watch`.
    let parts = connection.into_parts();
    let mut transport = parts.io.into_inner().transport;
    transport.put_back(&parts.read_buf);
    let pause = match (ended, watch.take_upgrade(), watch.take_parked()) {
        (Some(Pause::Closed), Some(upgrade), _) => Pause::Upgraded(upgrade),
        (Some(pause), ..) => pause,
        (None, _, Some(parked)) => Pause::Waiting(parked),
        (None, _, None) => Pause::Idle { served: watch.progress().requests > 0 },
    };
    (transport, pause)
}

/// Waits for more input. The error holds what to say before closing, if anything.
async fn idle(
    transport: &mut Transport,
    since: Instant,
    server: &Server,
) -> Result<(), Option<String>> {
    let deadline = since + server.limits.header_timeout;
    let input = timeout_at(deadline, poll_fn(|cx| transport.poll_read_ahead(cx)));
    match server.stop.run_until_cancelled(input).await {
        Some(Ok(true)) if Instant::now() < deadline => Ok(()),
        None | Some(Ok(false)) => Err(None),
        Some(_) => Err((!transport.unread().trim_ascii().is_empty()).then(|| {
            const SLOW: &str = "Request headers took too long (ESUB_HEADER_TIMEOUT)";
            closing_response(StatusCode::REQUEST_TIMEOUT, SLOW)
        })),
    }
}

/// hyper's own answer to a request that it cannot parse has no body.
fn explain(error: &hyper::Error) -> String {
    if error.is_parse_too_large() {
        const LARGE: &str = "Request line and headers too large (ESUB_MAX_HEADERS, 100 headers)";
        closing_response(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, LARGE)
    } else {
        closing_response(StatusCode::BAD_REQUEST, &format!("Malformed request: {error}"))
    }
}
