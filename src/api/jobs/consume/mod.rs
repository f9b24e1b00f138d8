//! `GET /queues/{q}/consume`: a websocket on which jobs are pushed and settled.

mod message;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::response::Response;
use bytes::Bytes;
use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesOrdered;
use tokio::time::sleep;
use tracing::debug;

use self::message::ToWorker;
use super::params::TakerParams;
use super::views::{JobView, Settlement};
use crate::api::errors::settlement;
use crate::api::handover::ReplyBase;
use crate::api::input::Input;
use crate::app::App;
use crate::base::budget::SMALL;
use crate::base::liveness::Patience;
use crate::base::units::whole;
use crate::jobs::Delivery;
use crate::store::{Hold, Job, Lease, Settled, StoreError, Take};
use crate::web::json::MAX_ENTRIES;
use crate::web::websocket::{CloseCode, Conversation, End, Handshake, Link, Said, SocketLimits};
use crate::web::{Params, Problem};

const READ_BUFFER: usize = 4096;
/// Bytes of jobs taken for one write.
const BATCH_BYTES: usize = 1 << 20;
/// With this many messages whose answers are not written yet, the worker is not read from.
const MAX_UNANSWERED: usize = 2 * MAX_ENTRIES;
/// The pause after a take that the store could not serve.
const RETRY: Duration = Duration::from_secs(1);

/// Work over a websocket: jobs are pushed, and stay the worker's until it settles them or leaves
#[utoipa::path(get, path = "/queues/{q}/consume", tag = "queues",
    params(
        ("q" = String, Path, description = "One queue, or several joined by commas and tried in order"),
        ("prefetch" = Option<u32>, Query, description = "The most unsettled jobs: 1 by default, at most 1,000"),
        TakerParams,
    ),
    responses(
        (status = 101, description = "JSON messages: `job` and `settled` from the server, `ack` and `nack` from the worker"),
    ),
)]
pub async fn consume(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let prefetch = input.query().parse("prefetch", whole(1..=MAX_ENTRIES))?.unwrap_or(1);
    let taker = TakerParams::read(&input.query())?;
    let take = taker.into_take(app.config.limits.max_key, input.queues()?, Hold::Connection)?;
    let base = Arc::new(ReplyBase::of(app, &input.head.uri, &input.head.headers));
    let limits = SocketLimits {
        read_buffer: READ_BUFFER,
        max_message: app.config.limits.max_body.max(READ_BUFFER),
        budget: Arc::clone(&app.budget),
    };
    let patience =
        Patience { silence: Some(app.config.replies.ping_frequency), ..Default::default() };
    let (held, settling, taking, unwritten) = Default::default();
    let (app, stop) = (Arc::clone(app), Some(app.stop.clone()));
    let work = Work { app, base, take, prefetch, held, taking, unwritten, settling, unanswered: 0 };
    Ok(Handshake::of(input.head.version, &input.head.headers)?.accept(limits, patience, stop, work))
}

/// A receipt to send, and the job if the worker still holds it.
type Settling = BoxFuture<'static, (Lease, Result<Settled, StoreError>, Option<Delivery>)>;

/// Jobs, each with its message.
type Taking = BoxFuture<'static, Result<Vec<(Delivery, Bytes)>, StoreError>>;

/// The jobs of one worker. Dropping it ends their leases.
struct Work {
    app: Arc<App>,
    base: Arc<ReplyBase>,
    take: Take,
    prefetch: usize,
    held: HashMap<Lease, Delivery>,
    taking: Option<Taking>,
    unwritten: Vec<Lease>,
    settling: FuturesOrdered<Settling>,
    unanswered: usize,
}

impl Work {
    /// The wait for more jobs, if the worker has room for any.
    fn next_jobs(&self) -> Option<Taking> {
        let max_jobs = self.prefetch.checked_sub(self.held.len()).filter(|room| *room > 0)?;
        let take = Take { max_jobs, max_bytes: BATCH_BYTES, ..self.take.clone() };
        let (app, base) = (Arc::clone(&self.app), Arc::clone(&self.base));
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

    /// Answers the settlements in progress, oldest first. Ready once none is left.
    fn poll_receipts(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Poll<()> {
        while let Some((lease, result, job)) = ready!(self.settling.poll_next_unpin(cx)) {
            self.held.extend(job.map(|job| (lease, job)));
            let result = result.map_err(Problem::from).and_then(settlement);
            let receipt = ToWorker::Settled(Settlement::new(lease.to_string(), result));
            link.socket.queue_text(&[receipt.encode()]);
        }
        Poll::Ready(())
    }
}

impl Conversation for Work {
    fn can_hear(&self, _: &Link) -> bool {
        self.unanswered < MAX_UNANSWERED
    }

    fn hear(&mut self, message: Bytes, _: &mut Link) -> Result<(), End> {
        self.settle(&message).map_err(|problem| End::Close(CloseCode::Invalid, problem.detail))
    }

    fn speak(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Result<Said, End> {
        let _ = self.poll_receipts(cx, link);
        if self.taking.is_none() && link.has_room() {
            self.taking = self.next_jobs();
        }
        let Some(Poll::Ready(jobs)) = self.taking.as_mut().map(|it| it.as_mut().poll(cx)) else {
            return Ok(if link.has_room() { Said::All } else { Said::Some });
        };
        self.taking = None;
        let jobs = jobs.map_err(|it| End::Close(CloseCode::Policy, Problem::from(it).detail))?;
        for (mut job, message) in jobs {
            let Some(lease) = job.lease else { continue };
            link.socket.queue_text(&[message]);
            job.forget_body();
            self.held.insert(lease, job);
            self.unwritten.push(lease);
        }
        Ok(Said::Some)
    }

    fn wrote(&mut self, link: &Link) {
        if link.is_drained() {
            self.unanswered = self.settling.len();
            for lease in self.unwritten.drain(..) {
                self.held.entry(lease).and_modify(Delivery::sent);
            }
        }
    }

    /// Acks that were read must count, so they are seen through before the other leases end.
    async fn wind_down(&mut self, end: &End, link: &mut Link) {
        debug!(?end, "worker left");
        self.taking = None;
        poll_fn(|cx| self.poll_receipts(cx, link)).await;
    }

    fn hear_late(&mut self, message: Bytes) {
        if self.unanswered < MAX_UNANSWERED {
            drop(self.settle(&message));
        }
    }

    async fn finish(mut self, answered: bool, _: &mut Link) {
        self.held.values_mut().filter(|_| answered).for_each(Delivery::sent);
        while self.settling.next().await.is_some() {}
    }
}
