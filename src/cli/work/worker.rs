//! Running the jobs that arrive, keeping their leases, and settling them.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::StatusCode;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::command::{self, Ending, GRACE, STOPPED};
use super::hand::{Hand, Held};
use super::supply::Supply;
use super::verdict::{Retry, Verdict};
use super::{Guard, Job, Work};
use crate::cli::client::Error;
use crate::cli::console::print_line;
use crate::cli::failure::Failure;
use crate::cli::session::{Session, Stop};

/// A larger reply goes by HTTP, where one that is too large fails alone and is told why.
const LARGEST_ON_SOCKET: usize = 256 * 1024;
/// Off the socket, only a renewal learns of a cancel.
const CANCEL_CHECK: Duration = Duration::from_millis(750);
const STORE_PAUSE: Duration = Duration::from_secs(1);

pub struct Worker<'a> {
    pub options: &'a Work,
    pub session: &'a Session,
    pub hand: &'a Hand,
    pub supply: Supply<'a>,
    pub guard: Guard,
    pub stop: Stop,
}

impl Worker<'_> {
    /// Whatever ends the taking, the commands that are running finish and are settled first.
    pub async fn run(
        &self,
        mut arrivals: mpsc::UnboundedReceiver<Held<'_>>,
    ) -> Result<(), Failure> {
        let (mut running, mut failure) = (FuturesUnordered::new(), None);
        let mut supply = pin!(self.supply.run().fuse());
        let mut signal = pin!(self.stop.soon.cancelled().fuse());
        loop {
            let is_over = async {
                self.hand.wants_no_more().await;
                drop(timeout(GRACE, self.hand.is_quiet()).await);
            };
            let trouble = tokio::select! {
                biased;
                () = &mut signal => {
                    if !running.is_empty() {
                        self.session.console.warn("finishing the running jobs; signal again to end them");
                    }
                    self.hand.want_no_more();
                    None
                }
                Some(finished) = running.next() => Result::err(finished),
                Some(held) = arrivals.recv() => {
                    running.push(self.perform(held));
                    None
                }
                refusal = &mut supply => Some(refusal.into()),
                () = is_over, if running.is_empty() => {
                    if arrivals.is_empty() {
                        return failure.map_or(Ok(()), Err);
                    }
                    None
                }
            };
            if trouble.is_some() {
                self.hand.want_no_more();
                failure = failure.or(trouble);
            }
        }
    }

    /// An error is one that makes it pointless to take more jobs.
    async fn perform(&self, held: Held<'_>) -> Result<(), Failure> {
        let started = Instant::now();
        let work = async {
            let run = match held.is_wanted {
                true => command::run(self, &held).await,
                false => Ending::Interrupted(String::new()).into(),
            };
            held.finished();
            if run.trouble.is_some() {
                // Before its slot is freed, or the next job would meet the same.
                self.hand.want_no_more();
            }
            let settled = tokio::select! {
                settled = self.settle(&held, run.ending) => settled,
                () = self.given_up() => Err(("failed", STOPPED.to_owned())),
            };
            (settled, run.trouble)
        };
        let (settled, trouble) = tokio::select! {
            done = work => done,
            never = self.keep_lease(&held) => match never {},
        };
        if held.is_wanted {
            self.report(&held.job, settled.err(), started).await?;
        }
        trouble.map_or(Ok(()), Err)
    }

    async fn report(
        &self,
        job: &Job,
        setback: Option<(&str, String)>,
        started: Instant,
    ) -> Result<(), Failure> {
        let (console, Job { id, queue, attempts, .. }) = (self.session.console, job);
        if console.json {
            let report = json!({
                "id": id, "queue": queue, "attempts": attempts, "ok": setback.is_none(),
                "reason": setback.map(|(_, reason)| reason), "seconds": started.elapsed().as_secs_f64(),
            });
            print_line(report).await?;
        } else if let Some((what, reason)) = setback {
            // The command's own error output has been shown already.
            let summary = reason.lines().next().unwrap_or_default();
            console.warn(format!("job {id} {what} on attempt {attempts}: {summary}"));
        }
        Ok(())
    }

    /// Ends when a second signal has waited long enough for the server.
    async fn given_up(&self) {
        self.stop.now.cancelled().await;
        sleep(GRACE).await;
    }

    /// The error is what became of a job that is not done, and why.
    async fn settle(&self, held: &Held<'_>, ending: Ending) -> Result<(), (&'static str, String)> {
        let Work { lease, content_type, retry_delay, snooze_delay, .. } = self.options;
        // After a lease's length with no server, the job is no longer ours to settle.
        let deadline = Instant::now() + *lease;
        // Somebody is waiting for a call.
        let usual = if held.job.is_call { Retry::After(Duration::ZERO) } else { Retry::Backoff };
        let again = retry_delay.map_or(usual, Retry::After);
        let (what, reason, retry) = match ending {
            Ending::Succeeded(reply) => {
                let ack = Verdict::Ack { reply, content_type: content_type.as_deref() };
                match self.deliver(held, &ack, deadline).await {
                    Ok(()) => return Ok(()),
                    Err(error) => ("failed", format!("the ack failed: {error}"), again),
                }
            }
            Ending::Failed(reason) => ("failed", reason, again),
            Ending::FailedForGood(reason) => ("failed for good", reason, Retry::Never),
            Ending::Snoozed(reason) => ("was snoozed", reason, Retry::Snoozed(*snooze_delay)),
            Ending::Interrupted(reason) => ("was given back", reason, Retry::GivenBack),
        };
        // If this fails too, the lease's end gives the job back.
        drop(self.deliver(held, &Verdict::Nack { reason: &reason, retry }, deadline).await);
        Err((what, reason))
    }

    async fn deliver(
        &self,
        held: &Held<'_>,
        verdict: &Verdict<'_>,
        deadline: Instant,
    ) -> Result<(), Error> {
        if matches!(verdict, Verdict::Ack { reply, .. } if reply.len() > LARGEST_ON_SOCKET) {
            match self.deliver_by_http(&held.job, verdict, deadline).await {
                // Another node does not know a live call, but its size has passed.
                Err(error)
                    if held.job.is_live
                        && error.status() != Some(StatusCode::PAYLOAD_TOO_LARGE) => {}
                outcome => return outcome,
            }
        }
        // No deadline here, since the lease lasts as long as the socket has it.
        while let Some(receipt) = held.settle_on_socket(verdict).await {
            match receipt {
                Err(error) if error.is_transient() => sleep(STORE_PAUSE).await,
                receipt => return receipt,
            }
        }
        if held.job.is_live {
            return Err(Error::Lost("the server that had this live call".to_owned()));
        }
        self.deliver_by_http(&held.job, verdict, deadline).await
    }

    async fn deliver_by_http(
        &self,
        job: &Job,
        verdict: &Verdict<'_>,
        deadline: Instant,
    ) -> Result<(), Error> {
        let outcome = self.session.insist(Some(deadline), || verdict.request(job)).await;
        match (outcome, verdict.plain_request(job)) {
            (Err(error), Some(plain)) if error.status() == Some(StatusCode::BAD_REQUEST) => {
                self.session.insist(Some(deadline), || plain.clone()).await.map(drop)
            }
            (outcome, _) => outcome.map(drop),
        }
    }

    /// Renews the lease while no socket does. A lease that ran out meanwhile does not end the
    /// command, since half-done work is worse than a repeat.
    async fn keep_lease(&self, held: &Held<'_>) -> Infallible {
        let lease = self.options.lease;
        let extend = held.job.request("extend", "").duration("lease", Some(lease)).repeatable(true);
        let quick = CANCEL_CHECK.min(lease / 10);
        let mut pause = if held.job.is_live { Duration::MAX } else { quick };
        loop {
            sleep(pause).await;
            if held.is_on_socket() {
                pause = quick;
                continue;
            }
            pause = match self.session.client.send(&extend).await {
                Ok(_) if self.supply.server_cancels() => CANCEL_CHECK.min(lease / 3),
                Ok(_) => lease / 3,
                Err(error) if error.code() == Some("lease_lost") => {
                    if error.is_cancellation() {
                        held.revoked.cancel();
                    }
                    Duration::MAX
                }
                Err(_) => quick,
            };
        }
    }
}
