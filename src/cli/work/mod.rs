//! `esubd work QUEUE -- COMMAND`: run a command for each job.
//!
//! Jobs are taken over HTTP with timed leases, because those outlive a restart of the server and a
//! websocket's do not.

mod command;
mod guard;
mod job;

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, ValueHint};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::console::print_line;
use super::failure::{Exit, Failure};
use super::session::{Session, Stop};
use crate::base::units;
use crate::cli::client::{self, Request, segment};
use command::Ending;
use guard::Guard;
use job::Job;

const POLL: Duration = Duration::from_secs(25);

#[derive(Debug, Args)]
pub struct Work {
    /// The queue, or several joined by commas and tried in order
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    queue: String,
    /// The program and its arguments; no shell reads them
    #[arg(last = true, required = true, value_hint = ValueHint::CommandName)]
    command: Vec<OsString>,
    /// How many commands may run at once
    #[arg(short, long, value_name = "N", default_value = "1", value_parser = units::count)]
    concurrency: NonZeroUsize,
    /// How soon a job goes to another worker if this one dies; renewed while the command runs
    #[arg(long, value_name = "DURATION", default_value = "30", value_parser = units::positive_duration)]
    lease: Duration,
    /// End a command after this long, and fail its job [default: never]
    #[arg(long, value_name = "DURATION", value_parser = units::positive_duration)]
    timeout: Option<Duration>,
    /// Keep a failed job back this long before its next attempt
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = units::duration)]
    retry_delay: Duration,
    /// Fail a call whose command prints more than this
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = units::size)]
    max_output: usize,
    /// The media type of the replies
    #[arg(long, value_name = "TYPE", value_parser = media_type)]
    content_type: Option<String>,
    /// Take only jobs with this label
    #[arg(long)]
    label: Option<String>,
    /// This worker's name in /workers and the dashboard [default: HOST-PID]
    #[arg(long)]
    name: Option<String>,
    /// Stop after this many jobs
    #[arg(short = 'n', long, value_name = "N", value_parser = units::count)]
    count: Option<NonZeroUsize>,
}

fn media_type(text: &str) -> Result<String, &'static str> {
    http::HeaderValue::from_str(text).map(|_| text.to_owned()).map_err(|_| "expected a media type")
}

impl Work {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        command::check(&self.command).map_err(|cause| Failure::new(Exit::Usage, cause))?;
        self.check_list(session).await?;
        let guard = Guard::start().unwrap_or_else(|error| {
            let risk = "commands will outlive this worker if it is killed";
            session.console.warn(format!("cannot run /bin/sh, so {risk}: {error}"));
            Guard::default()
        });
        let worker = Worker { options: &self, session, guard, stop: Stop::on_signals()? };
        worker.run().await
    }

    /// `high, low` names a queue whose name starts with a space, which is rarely what was meant.
    async fn check_list(&self, session: &Session) -> Result<(), Failure> {
        for name in self.queue.split(',').filter(|name| name.trim() != *name) {
            let look = || Request::get(format!("/queues/{}", segment(name)));
            let Err(error) = session.insist(None, look).await else { continue };
            const ADVICE: &str = "a space is part of a name, so join names with bare commas";
            if error.code() == Some("unknown_queue") {
                return Err(Failure::new(
                    Exit::Usage,
                    format!("no queue is named {name:?}: {ADVICE}"),
                ));
            }
            // Without the admin token, only the server can tell.
            session.console.warn(format!("working on the queue {name:?}: {ADVICE}"));
        }
        Ok(())
    }
}

struct Worker<'a> {
    options: &'a Work,
    session: &'a Session,
    guard: Guard,
    stop: Stop,
}

impl Worker<'_> {
    /// Takes a job whenever a command may start. Whatever ends the taking, the commands that are
    /// running finish and are settled first.
    async fn run(&self) -> Result<(), Failure> {
        let mut wanted = self.options.count.map_or(usize::MAX, NonZeroUsize::get);
        let (mut running, mut failure) = (FuturesUnordered::new(), None);
        let mut taking = Box::pin(self.take());
        while wanted > 0 && failure.is_none() {
            tokio::select! {
                // A job that has arrived is worked on, even if a signal came with it.
                biased;
                Some(finished) = running.next() => failure = Result::err(finished),
                taken = &mut taking, if running.len() < self.options.concurrency.get() => {
                    match taken {
                        Ok(job) => running.push(self.perform(job)),
                        Err(error) => failure = Some(error.into()),
                    }
                    wanted -= 1;
                    taking = Box::pin(self.take());
                }
                () = self.stop.soon.cancelled() => break,
            }
        }
        drop(taking);
        if self.stop.soon.is_cancelled() && !running.is_empty() {
            self.session.console.warn("finishing the running jobs; signal again to end them");
        }
        while let Some(finished) = running.next().await {
            failure = failure.or(finished.err());
        }
        failure.map_or(Ok(()), Err)
    }

    async fn take(&self) -> Result<Job, client::Error> {
        if self.stop.soon.is_cancelled() {
            return std::future::pending().await;
        }
        let Work { queue, lease, label, name, .. } = self.options;
        let name = name.clone().unwrap_or_else(|| {
            format!("{}-{}", gethostname::gethostname().to_string_lossy(), std::process::id())
        });
        let request = Request::post(format!("/queues/{}/take", segment(queue)), "")
            .duration("lease", Some(*lease))
            .param("label", label.as_ref())
            .param("worker", Some(name))
            .wait(Some(POLL));
        loop {
            if let Some(job) = Job::of(self.session.insist(None, || request.clone()).await?)? {
                return Ok(job);
            }
        }
    }

    /// An error is one that makes it pointless to take more jobs.
    async fn perform(&self, job: Job) -> Result<(), Failure> {
        let (console, started) = (self.session.console, Instant::now());
        let work = async {
            let run = command::run(self.options, &job, console, &self.guard, &self.stop.now).await;
            let settled = tokio::select! {
                settled = self.settle(&job, run.ending) => settled,
                () = self.given_up() => Err("the worker was stopped".to_owned()),
            };
            (settled, run.trouble)
        };
        let (settled, trouble) = tokio::select! {
            done = work => done,
            never = self.keep_lease(&job) => match never {},
        };
        let reason = settled.err();
        if console.json {
            let seconds = started.elapsed().as_secs_f64();
            let (id, queue, attempts, ok) = (&job.id, &job.queue, job.attempts, reason.is_none());
            let report = json!({
                "id": id, "queue": queue, "attempts": attempts,
                "ok": ok, "reason": reason, "seconds": seconds,
            });
            print_line(report).await?;
        } else if let Some(reason) = reason {
            // The command's own error output has been shown already.
            let summary = reason.lines().next().unwrap_or_default();
            console.warn(format!("job {} failed on attempt {}: {summary}", job.id, job.attempts));
        }
        trouble.map_or(Ok(()), Err)
    }

    /// Ends when a second signal has waited long enough for the server.
    async fn given_up(&self) {
        self.stop.now.cancelled().await;
        sleep(command::GRACE).await;
    }

    /// The error is why the job is not done.
    async fn settle(&self, job: &Job, ending: Ending) -> Result<(), String> {
        let Work { lease, content_type, retry_delay, .. } = self.options;
        // After a lease's length with no server, the job is no longer ours to settle.
        let deadline = Some(Instant::now() + *lease);
        let (reason, to, delay) = match ending {
            Ending::Succeeded(reply) => {
                let ack = job.request("ack", reply).content_type(content_type.as_deref());
                match self.session.insist(deadline, || ack.clone()).await {
                    Ok(_) => return Ok(()),
                    Err(error) => (format!("the ack failed: {error}"), "back", *retry_delay),
                }
            }
            Ending::Failed(reason) => (reason, "back", *retry_delay),
            Ending::Interrupted(reason) => (reason, "front", Duration::ZERO),
        };
        let nack = job.request("nack", reason.clone()).param("to", Some(to));
        let nack = nack.duration("delay", Some(delay));
        // If this fails too, the lease's end gives the job back.
        drop(self.session.insist(deadline, || nack.clone()).await);
        Err(reason)
    }

    /// A lost lease does not end the command, since half-done work is worse than a repeat.
    async fn keep_lease(&self, job: &Job) -> std::convert::Infallible {
        let lease = self.options.lease;
        let extend = job.request("extend", "").duration("lease", Some(lease)).repeatable(true);
        let mut pause = lease / 3;
        loop {
            sleep(pause).await;
            pause = match self.session.client.send(&extend).await {
                Ok(_) => lease / 3,
                Err(error) if error.code() == Some("lease_lost") => Duration::MAX,
                Err(_) => (lease / 10).min(Duration::from_secs(1)),
            };
        }
    }
}
