//! Making a call, whether it came in a request or on a socket.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use http::StatusCode;
use percent_encoding::percent_encode;
use tokio::time::{Instant, timeout_at};

use crate::api::granted::Granted;
use crate::api::input::check_key;
use crate::api::jobs::messages::CallParams;
use crate::api::params;
use crate::app::App;
use crate::base::budget::{Charge, SMALL};
use crate::jobs::headers::RESERVED;
use crate::store::{CallOutcome, CallTicket, Content, JobId, NewJob, attribute_bytes};
use crate::web::Problem;

const DEFAULT_WAIT: Duration = Duration::from_secs(30);
/// About what a call holds in memory while it waits, besides its body and its attributes.
const OVERHEAD: usize = 2048;

/// A call that has been checked.
pub struct Order {
    job: NewJob,
    began: Instant,
    pub deadline: Instant,
    /// `None` for a live call.
    pub ticket: Option<CallTicket>,
    charge: Charge,
}

impl Order {
    /// A large body is charged already.
    pub fn new(
        app: &App,
        granted: &Granted,
        mut job: NewJob,
        CallParams { wait, id, live }: CallParams,
        token: &[u8],
        now: Instant,
    ) -> Result<Self, Problem> {
        let max_key = app.config.limits.max_key;
        let id = match (params::name(max_key, "id", id)?, job.unique.take()) {
            (Some(_), Some(_)) => {
                return Err(Problem::invalid("unique", "on a call it is another name for id"));
            }
            (id, unique) => id.or(unique),
        };
        granted.permits("POST", &["call", &job.queue])?;
        // The same id again would read the reply of whoever used it first.
        id.iter().try_for_each(|id| granted.permits("GET", &["call", &job.queue, id]))?;
        let ticket = if live != Some(true) {
            let ticket = match id {
                Some(id) => CallTicket::new(&job.queue, id, token),
                None => CallTicket::fresh(&job.queue, token),
            };
            check_key(ticket.key.as_str(), token, max_key)?;
            Some(ticket)
        } else if id.is_some() || job.start.is_some() {
            return Err(Problem::invalid("live", "a live call has no id, unique, delay or at"));
        } else {
            None
        };
        let mut charge = app.budget.charge();
        // A body that has the whole budget to itself leaves none for this.
        if job.content.body.len() <= SMALL {
            charge.grow(OVERHEAD + job.content.body.len() + attribute_bytes(&job.attributes))?;
        }
        let deadline = now + wait.unwrap_or(DEFAULT_WAIT);
        Ok(Self { job, began: now, deadline, ticket, charge })
    }

    /// Puts the call in the store, or joins the one that has its id, and does not wait.
    pub async fn begin(self, app: &App, ticket: &CallTicket) -> Result<JobId, Problem> {
        Ok(app.queues.begin_call(ticket, self.job).await?.state.job)
    }

    /// At the deadline, drop the future and answer with [`late`].
    pub fn begin_live(self, app: &App) -> impl Future<Output = Result<Content, Problem>> + use<> {
        let Self { job, began, deadline, charge, .. } = self;
        app.queues.call_live(job, began, deadline).map(move |outcome| {
            drop(charge);
            outcome?.map_or_else(|| Err(late()), reply)
        })
    }

    /// Waits for the reply, or for `shutdown`. A durable call is begun even then, so that its
    /// caller can be told where to collect it. `job_id` is set as soon as it is in the store.
    pub async fn carry_out(
        mut self,
        app: &App,
        shutdown: impl Future<Output = ()>,
        job_id: &mut Option<JobId>,
    ) -> Result<Content, Problem> {
        let Some(ticket) = self.ticket.take() else {
            let calling = pin!(timeout_at(self.deadline, self.begin_live(app)));
            return unless(shutdown, calling).await?.unwrap_or_else(|_| Err(late()));
        };
        let Self { job, began, deadline, mut charge, .. } = self;
        let queue = job.queue.clone();
        let reply = |it| reply(it).inspect(|_| app.queues.time_reply(&queue, began.elapsed()));
        let mut call = app.queues.begin_call(&ticket, job).await?;
        *job_id = Some(call.state.job);
        charge.shrink_to(OVERHEAD);
        const PENDING: &str = "No reply yet; the job goes on. Collect it from Location";
        let pending = || Err(Problem::new(StatusCode::GATEWAY_TIMEOUT, "call_pending", PENDING));
        unless(shutdown, pin!(call.outcome(deadline))).await??.map_or_else(pending, reply)
    }
}

/// Where the reply will be. A token that came in a header is kept out of URLs.
pub fn location(ticket: &CallTicket, token: Option<&[u8]>) -> String {
    let query = token.map(|token| format!("?token={}", percent_encode(token, RESERVED)));
    ["/rsub/", ticket.key.as_str(), query.as_deref().unwrap_or_default()].concat()
}

pub fn late() -> Problem {
    const LATE: &str = "No reply in time; the call is cancelled";
    Problem::new(StatusCode::GATEWAY_TIMEOUT, "call_timeout", LATE)
}

async fn unless<T>(
    shutdown: impl Future<Output = ()>,
    waiting: impl Future<Output = T> + Unpin,
) -> Result<T, Problem> {
    match select(waiting, pin!(shutdown)).await {
        Either::Left((result, _)) => Ok(result),
        Either::Right(_) => Err(Problem::shutting_down()),
    }
}

pub fn reply(outcome: CallOutcome) -> Result<Content, Problem> {
    match outcome {
        CallOutcome::Reply(reply) => Ok(reply),
        CallOutcome::Failed(reason) => {
            Err(Problem::new(StatusCode::BAD_GATEWAY, "call_failed", reason))
        }
        CallOutcome::Cancelled => {
            Err(Problem::new(StatusCode::BAD_GATEWAY, "call_cancelled", "The call was cancelled"))
        }
    }
}

/// Whether a durable call that ended so for its caller may yet get a reply.
pub fn may_yet_come(problem: &Problem) -> bool {
    problem.status != StatusCode::BAD_GATEWAY
}
