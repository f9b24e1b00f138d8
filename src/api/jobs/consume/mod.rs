//! `GET /queues/{q}/consume`: a websocket on which jobs are pushed and settled.

mod message;

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::extract::{Request, State};
use axum::response::Response;
use bytes::Bytes;
use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::future::{BoxFuture, OptionFuture};
use futures_util::stream::FuturesOrdered;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep};
use tracing::debug;

use self::message::ToWorker;
use super::Shared;
use super::errors::verdict;
use super::handover::ReplyBase;
use super::input::{self, MAX_JOBS};
use super::json::{JobView, Settlement};
use crate::app::App;
use crate::base::budget::SMALL;
use crate::jobs::Delivery;
use crate::store::{Hold, Job, Lease, Settled, StoreError, Take};
use crate::web::websocket::{CloseCode, Handshake, PING_INTERVAL, Received, Socket, SocketLimits};
use crate::web::{Problem, Query};

const READ_BUFFER: usize = 4096;
/// Bytes of jobs taken for one write.
const BATCH_BYTES: usize = 1 << 20;
/// With this many messages whose answers are not written yet, the worker is not read from.
const MAX_UNANSWERED: usize = 2 * MAX_JOBS;
/// The pause after a take that the store could not serve.
const RETRY: Duration = Duration::from_secs(1);

/// Work over a websocket: jobs are pushed, and stay the worker's until it settles them or leaves
#[utoipa::path(get, path = "/queues/{q}/consume", tag = "queues",
    params(
        ("q" = String, Path, description = "One queue, or several joined by commas and tried in order"),
        ("prefetch" = Option<u32>, Query, description = "The most unsettled jobs: 1 by default, at most 1,000"),
        ("label" = Option<String>, Query, description = "Take only jobs with this label"),
        ("worker" = Option<String>, Query, description = "The worker's name, for `/workers`"),
    ),
    responses(
        (status = 101, description = "JSON messages: `job` and `settled` from the server, `ack` and `nack` from the worker"),
        (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn consume(State(app): Shared, request: Request) -> Result<Response, Problem> {
    if request.method() != http::Method::GET {
        return Err(Problem::method_not_allowed());
    }
    let query = Query::of(request.uri());
    query.allow_only(&["prefetch", "label", "worker", "access_token"])?;
    let prefetch = query.parse("prefetch", input::whole(1..=MAX_JOBS))?.unwrap_or(1);
    let take = input::take(&app, query, input::queues(request.uri().path())?, Hold::Connection)?;
    let base = ReplyBase::of(&app, request.uri(), request.headers());
    let limits = SocketLimits {
        read_buffer: READ_BUFFER,
        max_message: app.config.limits.max_body.max(READ_BUFFER),
        budget: Arc::clone(&app.budget),
    };
    Ok(Handshake::of(&request)?.accept(limits, move |socket| {
        let link = Link { socket, heard: Instant::now(), blocked: false };
        let (held, settling) = Default::default();
        let work = Work { app, take, prefetch, held, settling, unanswered: 0 };
        Box::pin(run(link, work, Arc::new(base)))
    }))
}

/// The socket, and what is known of the worker at its other end.
struct Link {
    socket: Box<Socket>,
    heard: Instant,
    /// The socket did not take all of the last write.
    blocked: bool,
}

enum Event {
    Received(Received),
    /// All that was queued has been written.
    Written,
}

impl Link {
    fn poll(&mut self, cx: &mut Context<'_>, may_read: bool) -> Poll<Event> {
        // Reading comes first, so that no job is written to a worker that has closed.
        if may_read && let Poll::Ready(received) = self.socket.poll_receive(cx) {
            self.heard = Instant::now();
            return Poll::Ready(Event::Received(received));
        }
        self.poll_write(cx).map(|result| match result {
            Ok(()) => Event::Written,
            Err(_) => Event::Received(Received::Lost),
        })
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.is_drained() {
            return Poll::Pending;
        }
        let written = self.socket.written();
        let flushed = self.socket.poll_flush(cx);
        if self.blocked && self.socket.written() > written {
            // A worker in the middle of a large job cannot see our ping yet.
            self.heard = Instant::now();
        }
        self.blocked = flushed.is_pending();
        flushed
    }

    fn is_drained(&self) -> bool {
        !self.blocked && self.socket.backlog() == 0
    }

    fn send(&mut self, message: &ToWorker<'_>) {
        self.socket.queue_text(&[message.encode()]);
    }
}

/// A receipt to send, and the job if the worker still holds it.
type Settling = BoxFuture<'static, (Lease, Result<Settled, StoreError>, Option<Delivery>)>;

/// Jobs, each with its message.
type Taking = BoxFuture<'static, Result<Vec<(Delivery, Bytes)>, StoreError>>;

/// The jobs of one worker. Dropping it ends their leases.
struct Work {
    app: Arc<App>,
    take: Take,
    prefetch: usize,
    held: HashMap<Lease, Delivery>,
    settling: FuturesOrdered<Settling>,
    unanswered: usize,
}

impl Work {
    /// The wait for more jobs, if the worker has room for any.
    fn next_jobs(&self, base: &Arc<ReplyBase>) -> Option<Taking> {
        let max_jobs = self.prefetch.checked_sub(self.held.len()).filter(|room| *room > 0)?;
        let take = Take { max_jobs, max_bytes: BATCH_BYTES, ..self.take.clone() };
        let (app, base) = (Arc::clone(&self.app), Arc::clone(base));
        Some(Box::pin(async move {
            let pack = |job: &Job| ToWorker::Job(&JobView::taken(job, &base)).encode();
            loop {
                match app.queues.wait_and_pack(take.clone(), &app.budget, pack).await {
                    Err(error) if error.is_fault() => {}
                    result => return result,
                }
                sleep(RETRY).await;
            }
        }))
    }

    /// The job's place is free at once, so that its settlement and the next take share a commit.
    fn settle(&mut self, message: &[u8]) -> Result<(), Problem> {
        let (lease, action) = message::parse(message)?;
        let charge = (message.len() > SMALL).then(|| self.app.budget.reserve(message.len()));
        let (charge, job) = (charge.transpose()?, self.held.remove(&lease));
        self.unanswered += 1;
        self.settling.push_back(Box::pin(async move {
            let Some(mut job) = job else { return (lease, Ok(Settled::NotHeld), None) };
            let result = job.settle(action).await;
            drop(charge);
            let has_ended =
                matches!(result, Ok(Settled::Done | Settled::NotHeld | Settled::Cancelled));
            (lease, result, (!has_ended).then_some(job))
        }));
        Ok(())
    }

    /// Waits for the oldest settlement in progress.
    async fn receipt(&mut self) -> Option<ToWorker<'static>> {
        let (lease, result, job) = self.settling.next().await?;
        self.held.extend(job.map(|job| (lease, job)));
        let result = result.map_err(Problem::from).and_then(verdict);
        Some(ToWorker::Settled(Settlement::new(lease.to_string(), result)))
    }
}

async fn run(mut link: Link, mut work: Work, base: Arc<ReplyBase>) {
    let farewell = serve(&mut link, &mut work, &base).await;
    debug!(?farewell, "worker left");
    // Acks that were read must count, so they are seen through before the other leases end.
    while let Some(receipt) = work.receipt().await {
        if farewell.is_some() {
            link.send(&receipt);
        }
    }
    if let Some((code, reason)) = farewell {
        let late = |received| {
            if let (Received::Message(message), true) = (received, work.unanswered < MAX_UNANSWERED)
            {
                drop(work.settle(&message));
            }
        };
        if link.socket.close(code, &reason, late).await {
            work.held.values_mut().for_each(Delivery::sent);
        }
        while work.receipt().await.is_some() {}
    }
    drop(work);
    link.socket.finish().await;
}

/// Returns why we close the socket, or `None` if the worker did.
async fn serve(
    link: &mut Link,
    work: &mut Work,
    base: &Arc<ReplyBase>,
) -> Option<(CloseCode, String)> {
    let app = Arc::clone(&work.app);
    let patience = app.config.replies.ping_frequency;
    let period = PING_INTERVAL.min(patience / 2);
    let mut pings = interval_at(Instant::now() + period, period);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut stop = std::pin::pin!(app.stop.cancelled());
    let (mut taking, mut unwritten) = (None, Vec::new());
    loop {
        if taking.is_none() && link.is_drained() {
            taking = work.next_jobs(base);
        }
        let may_read = work.unanswered < MAX_UNANSWERED;
        tokio::select! {
            biased;
            () = &mut stop => return Some((CloseCode::Away, "Shutting down".to_owned())),
            Some(receipt) = work.receipt() => link.send(&receipt),
            event = poll_fn(|cx| link.poll(cx, may_read)) => match event {
                Event::Received(Received::Closed | Received::Lost) => return None,
                Event::Received(Received::Message(message)) => {
                    if let Err(problem) = work.settle(&message) {
                        return Some((CloseCode::Invalid, problem.detail.into_owned()));
                    }
                }
                Event::Received(_) => {}
                Event::Written => {
                    work.unanswered = work.settling.len();
                    for lease in unwritten.drain(..) {
                        work.held.entry(lease).and_modify(Delivery::sent);
                    }
                }
            },
            Some(jobs) = OptionFuture::from(taking.as_mut()) => {
                taking = None;
                let jobs = match jobs {
                    Ok(jobs) => jobs,
                    Err(error) => return Some((CloseCode::Policy, Problem::from(error).detail.into())),
                };
                for (mut job, message) in jobs {
                    let Some(lease) = job.lease else { continue };
                    link.socket.queue_text(&[message]);
                    job.forget_body();
                    work.held.insert(lease, job);
                    unwritten.push(lease);
                }
            }
            _ = pings.tick() => {
                if link.heard.elapsed() >= patience {
                    const SILENT: &str = "Silent for too long: answer pings (ESUB_PING_FREQUENCY)";
                    return Some((CloseCode::Policy, SILENT.to_owned()));
                }
                link.socket.queue_ping(Bytes::new());
            }
        }
    }
}
