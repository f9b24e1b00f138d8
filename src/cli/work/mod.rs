//! `esubd work QUEUE -- COMMAND`: run a command for each job.

mod command;
mod guard;
mod hand;
mod job;
mod output;
mod supply;
mod verdict;
mod worker;

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, ValueHint, value_parser};
use tokio::sync::mpsc;

use super::client::{Request, segment};
use super::failure::{Exit, Failure};
use super::session::{Session, Stop};
use crate::base::units;
use guard::Guard;
use hand::Hand;
use job::Job;
use supply::Supply;
use worker::Worker;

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
    /// Keep a failed job back this long [default: the queue's backoff, but 0 for a call]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    retry_delay: Option<Duration>,
    /// Exit codes that fail a job for good, joined by commas
    #[arg(long, value_name = "CODES", value_delimiter = ',', value_parser = value_parser!(i32).range(1..=255))]
    final_exit: Vec<i32>,
    /// Exit codes that put a job off without spending an attempt
    #[arg(long, value_name = "CODES", value_delimiter = ',', value_parser = value_parser!(i32).range(1..=255))]
    snooze_exit: Vec<i32>,
    /// How long they put it off
    #[arg(long, value_name = "DURATION", default_value = "10", value_parser = units::positive_duration, requires = "snooze_exit")]
    snooze_delay: Duration,
    /// Fail a call whose command prints more than this
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = units::size)]
    max_output: usize,
    /// Also send a call's output as it comes, for `call --stream` or a browser
    #[arg(long)]
    stream: bool,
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
    http::HeaderValue::from_bytes(text.as_bytes())
        .map(|_| text.to_owned())
        .map_err(|_| "expected a media type")
}

impl Work {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        command::check(&self.command).map_err(|cause| Failure::new(Exit::Usage, cause))?;
        if let Some(code) = self.final_exit.iter().find(|code| self.snooze_exit.contains(code)) {
            return Err(Failure::new(
                Exit::Usage,
                format!("{code} is in both --final-exit and --snooze-exit"),
            ));
        }
        self.check_list(session).await?;
        let guard = Guard::start().unwrap_or_else(|error| {
            let risk = "commands will outlive this worker if it is killed";
            session.console.warn(format!("cannot run /bin/sh, so {risk}: {error}"));
            Guard::default()
        });
        let hand =
            &Hand::new(self.concurrency.get(), self.count.map_or(usize::MAX, NonZeroUsize::get));
        // The hand bounds what can arrive.
        let (arrivals, arrived) = mpsc::unbounded_channel();
        let (supply, stop) = (Supply::new(&self, session, hand, arrivals), Stop::on_signals()?);
        Worker { options: &self, session, hand, supply, guard, stop }.run(arrived).await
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
