//! `GET /queues/{q}/consume`: a websocket on which jobs are pushed and settled.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::response::Response;
use bytes::Bytes;
use tracing::debug;

use super::frames::{self, Frames, typed};
use super::messages::{self, FromWorker};
use super::single::checked_queues;
use super::views::{JobView, LeaseText, Settlement, write_lease};
use crate::api::errors::{emission, settlement};
use crate::api::handover::ReplyBase;
use crate::api::input::Input;
use crate::api::params::TakerParams;
use crate::app::App;
use crate::base::budget::{Exhausted, SMALL};
use crate::base::liveness::Patience;
use crate::base::units::{positive_duration, switch, whole};
use crate::jobs::worker::{Confirmation, Emit, News, Terms, Unsettled, Verdict, Worker};
use crate::store::{Action, Content, Hold, Job, Lease};
use crate::streams::events;
use crate::web::json::{self, MAX_ENTRIES, Object};
use crate::web::websocket::{CloseCode, Conversation, End, Handshake, Link, Said};
use crate::web::{Params, Problem, body, parameters};

/// With this many messages unanswered, the worker is not read from.
const MAX_UNANSWERED: usize = 2 * MAX_ENTRIES;
/// Nor with this many bytes unwritten, besides a job.
const MAX_UNREAD: usize = 256 * 1024;
/// The most slots of a worker whose leases are timed. Others end all at once, which is dearer.
const MAX_TIMED_SLOTS: usize = 65_536;

parameters! {
    struct ConsumeParams {
        /// Take leases of this length, which the server renews and which outlast the socket
        lease: Duration = positive_duration,
        /// The server's frames may hold arrays of messages
        batch: bool = switch,
        /// Send `cancel` when a job is cancelled or its lease ends
        cancel: bool = switch,
        /// Send no job until the worker says `resume`
        hold: bool = switch,
    }
}

/// Work over a websocket: jobs are pushed, and stay the worker's until it settles them or leaves
#[utoipa::path(get, path = "/queues/{q}/consume", tag = "queues",
    params(
        ("q" = String, Path, description = "One queue, or several joined by commas and tried in order"),
        ("prefetch" = Option<u32>, Query, description = "The most unsettled jobs: 1 by default, at most 1,000, or with `lease` 65,536"),
        TakerParams,
        ConsumeParams,
    ),
    responses(
        (status = 101, description = "JSON messages: `job`, `settled`, `emitted`, `cancel` and `held` from the server; `ack`, `nack`, `extend`, `emit`, `hold` and `resume` from the worker"),
    ),
)]
pub async fn consume(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let (query, queues) = (input.query(), checked_queues(app, &input).await?);
    let ConsumeParams { lease, batch, cancel, hold } = ConsumeParams::read(&query)?;
    let most = if lease.is_some() { MAX_TIMED_SLOTS } else { MAX_ENTRIES };
    let held = lease.map_or(Hold::Connection, |span| Hold::Timed(Some(span)));
    let terms = Terms {
        slots: query.parse("prefetch", whole(1..=most))?.unwrap_or(1),
        take: TakerParams::read(&query)?.into_take(app.config.limits.max_key, queues, held)?,
        is_curious: cancel == Some(true),
        is_on_hold: hold == Some(true),
        max_output: app.config.store.max_output as u64,
    };
    let handshake = Handshake::of(input.head.version, &input.head.headers)?;
    let base = ReplyBase::of(app, &input.head.uri, &input.head.headers);
    let pack =
        move |job: &Job| Object::encode(typed("job", |to| JobView::taken(job, &base).write(to)));
    let work = Work {
        app: Arc::clone(app),
        worker: Worker::new(&app.queues, &app.budget, terms, Arc::new(pack)),
        lease,
        frames: Frames::new(batch == Some(true)),
        unwritten: VecDeque::new(),
        jobs_end: 0,
    };
    let patience =
        Patience { silence: Some(app.config.replies.ping_frequency), ..Default::default() };
    Ok(handshake.accept(frames::limits(app), patience, Some(app.stop.clone()), work))
}

struct Work {
    app: Arc<App>,
    worker: Worker,
    lease: Option<Duration>,
    frames: Frames,
    /// Jobs, each with the position in the socket's output where its frame starts.
    unwritten: VecDeque<(u64, Lease)>,
    /// Where the last job ends in the socket's output.
    jobs_end: u64,
}

impl Work {
    fn read(&mut self, frame: &[u8], now: std::time::Instant) -> Result<(), Problem> {
        json::each_message(frame, |fields| {
            match messages::from_worker(fields)? {
                FromWorker::Hold(is_on_hold) => self.worker.set_on_hold(is_on_hold),
                FromWorker::Emit(lease, output, seq) => {
                    self.worker.emit(lease, Emit { seq, event: self.event(&output) });
                }
                FromWorker::Settle(lease, action) => {
                    self.worker.settle(lease, self.admit(action), now.into());
                }
            }
            Ok(())
        })
    }

    fn admit(&self, action: Action) -> Result<Action, Unsettled> {
        match action {
            Action::Ack(reply) if reply.body.len() > self.app.config.limits.max_body => {
                Err(Unsettled::TooLarge)
            }
            Action::Ack(mut reply) if reply.body.len() > SMALL => {
                reply.body = self.app.budget.hold(reply.body).map_err(|_| Unsettled::Busy)?;
                Ok(Action::Ack(reply))
            }
            Action::Extend(_) => Ok(Action::Extend(self.lease)),
            action => Ok(action),
        }
    }

    fn event(&self, output: &Content) -> Result<Bytes, Unsettled> {
        if output.body.len() > self.app.config.limits.max_body {
            return Err(Unsettled::TooLarge);
        }
        self.app.budget.charge().attach(events::output(output)).map_err(|_| Unsettled::Busy)
    }

    fn explain(&self, refusal: Unsettled) -> Problem {
        match refusal {
            Unsettled::Store(error) => error.into(),
            Unsettled::Busy => Exhausted.into(),
            Unsettled::TooLarge => body::too_large(self.app.config.limits.max_body),
        }
    }

    fn confirm(&mut self, Confirmation { lease, seq, verdict }: Confirmation, link: &mut Link) {
        let result = verdict.map_err(|refusal| self.explain(refusal)).and_then(emission);
        let verdict = Settlement::new(LeaseText::Parsed(lease), result);
        self.frames.write("emitted", link, |to| {
            verdict.write(to);
            to.optional("seq", seq);
        });
    }

    fn answer(&mut self, lease: Lease, verdict: Verdict, link: &mut Link) {
        let result = verdict.map_err(|refusal| self.explain(refusal)).and_then(settlement);
        let verdict = Settlement::new(LeaseText::Parsed(lease), result);
        self.frames.write("settled", link, |to| verdict.write(to));
    }
}

impl Conversation for Work {
    fn can_hear(&self, link: &Link) -> bool {
        let behind_jobs = link.socket.queued() - self.jobs_end.max(link.socket.written());
        self.worker.unanswered() < MAX_UNANSWERED
            && !self.worker.is_choked()
            && behind_jobs < MAX_UNREAD as u64
    }

    fn hear(&mut self, frame: Bytes, link: &mut Link) -> Result<(), End> {
        self.read(&frame, link.now).map_err(frames::malformed)
    }

    fn speak(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Result<Said, End> {
        let had_room = link.has_room();
        // Settlements go first, so that they reach the store before the take that they allow.
        while let Poll::Ready(Some((lease, verdict))) = self.worker.poll_settled(cx) {
            self.answer(lease, verdict, link);
        }
        let refused = |cause| End::Close(CloseCode::Policy, Problem::from(cause).detail);
        self.worker.catch_up(cx, had_room, link.now.into()).map_err(refused)?;
        let mut sent_a_job = false;
        while let Some(news) = self.worker.next(cx, link.has_room()) {
            match news {
                News::Job(lease, message) => {
                    self.unwritten.push_back((link.socket.queued(), lease));
                    self.frames.send(message, link);
                    sent_a_job = true;
                }
                News::Settled(lease, verdict) => self.answer(lease, verdict, link),
                News::Emitted(confirmation) => self.confirm(confirmation, link),
                News::Revoked(lease) => {
                    self.frames.write("cancel", link, |to| write_lease(lease, to))
                }
                News::OnHold => self.frames.write("held", link, |_| {}),
            }
        }
        self.frames.finish(link);
        if sent_a_job {
            self.jobs_end = link.socket.queued();
        }
        let has_more = !had_room || !link.has_room() || self.worker.is_behind();
        Ok(if has_more { Said::Some } else { Said::All })
    }

    /// Acks free slots, and jobs for those often follow at once. They then share a write.
    fn is_unhurried(&self) -> bool {
        self.unwritten.is_empty()
    }

    fn wrote(&mut self, link: &Link) {
        let written = link.socket.written();
        while let Some((_, lease)) = self.unwritten.pop_front_if(|(start, _)| *start < written) {
            self.worker.note_sent(lease);
        }
    }

    /// Acks that were read must count, so they are seen through before the other leases end.
    async fn wind_down(&mut self, end: &End, link: &mut Link) {
        debug!(?end, "worker left");
        self.worker.leave_seat();
        poll_fn(|cx| {
            while let Some((lease, verdict)) = ready!(self.worker.poll_settled(cx)) {
                self.answer(lease, verdict, link);
            }
            Poll::Ready(())
        })
        .await;
        self.frames.finish(link);
    }

    fn hear_late(&mut self, frame: Bytes) {
        if self.worker.unanswered() < MAX_UNANSWERED && !self.worker.is_choked() {
            drop(self.read(&frame, std::time::Instant::now()));
        }
    }

    async fn finish(mut self, _: bool, link: &mut Link) {
        self.wrote(link);
        while poll_fn(|cx| self.worker.poll_settled(cx)).await.is_some() {}
    }
}
