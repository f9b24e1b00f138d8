//! The subcommands that are clients of a running server.

use clap::{Args, Subcommand};

use super::console::Console;
use super::failure::{Exit, Failure};
use super::session::{Connection, Session};
use super::{call, jobs, psub, push, queues, replies, schedules, work};
use crate::base::token::Token;
use crate::config;

#[derive(Debug, Subcommand)]
pub enum Remote {
    /// Wait for one reply on a key, and print it
    Sub(Connected<replies::Sub>),
    /// Send a reply to whoever holds a key
    Rep(Connected<replies::Rep>),
    /// Print every reply on a key, one a line
    Psub(Connected<psub::Psub>),
    /// Add a job to a queue, and print its id
    Push(Connected<push::Push>),
    /// Send a job to a worker, and print the worker's reply
    Call(Connected<call::Call>),
    /// Say how far a call has got
    Status(Connected<call::Started>),
    /// Wait for a call that was started earlier, and print its reply
    Wait(Connected<call::Wait>),
    /// Run a command for each job: the body is its input, and its output is the reply
    Work(Connected<work::Work>),
    /// List the queues with their counts
    Queues(Admin<queues::Queues>),
    /// List the workers
    Workers(Admin<queues::Workers>),
    /// List a queue's jobs in one state
    Jobs(Admin<jobs::Jobs>),
    /// Show one job
    Job(Admin<jobs::Show>),
    /// Cancel a job or a call, even while it runs
    Cancel(Admin<jobs::Cancel>),
    /// Make a dead or delayed job ready
    Retry(Admin<jobs::OneJob>),
    /// Stop handing out a queue's jobs
    Pause(Admin<queues::Named>),
    /// Hand out a paused queue's jobs again
    Resume(Admin<queues::Named>),
    /// Make all of a queue's dead jobs ready
    Redrive(Admin<queues::Named>),
    /// Remove a queue's jobs
    Purge(Admin<queues::Purge>),
    /// Change a queue's settings, and print them all
    Configure(Admin<queues::Configure>),
    /// Have a job pushed at each instant of a cron expression
    Schedule(Admin<schedules::Set>),
    /// List a queue's schedules with their next runs
    Schedules(Admin<queues::Named>),
    /// Remove a schedule
    Unschedule(Admin<schedules::Delete>),
    /// Remove a queue with its jobs, settings and subscriptions
    Delete(Admin<queues::Named>),
}

#[derive(Debug, Args)]
pub struct Connected<T: Args> {
    #[command(flatten)]
    command: T,
    #[command(flatten)]
    console: Console,
    #[command(flatten)]
    connection: Connection,
}

impl Remote {
    pub fn run(self) -> Exit {
        match self {
            Self::Sub(it) => it.run(replies::Sub::run),
            Self::Rep(it) => it.run(replies::Rep::run),
            Self::Psub(it) => it.run(psub::Psub::run),
            Self::Push(it) => it.run(push::Push::run),
            Self::Call(it) => it.run(call::Call::run),
            Self::Status(it) => it.run(call::Started::status),
            Self::Wait(it) => it.run(call::Wait::run),
            Self::Work(it) => it.run(work::Work::run),
            Self::Queues(it) => it.run(queues::Queues::run),
            Self::Workers(it) => it.run(queues::Workers::run),
            Self::Jobs(it) => it.run(jobs::Jobs::run),
            Self::Job(it) => it.run(jobs::Show::run),
            Self::Cancel(it) => it.run(jobs::Cancel::run),
            Self::Retry(it) => it.run(jobs::OneJob::retry),
            Self::Pause(it) => it.run(queues::Named::pause),
            Self::Resume(it) => it.run(queues::Named::resume),
            Self::Redrive(it) => it.run(queues::Named::redrive),
            Self::Purge(it) => it.run(queues::Purge::run),
            Self::Configure(it) => it.run(queues::Configure::run),
            Self::Schedule(it) => it.run(schedules::Set::run),
            Self::Schedules(it) => it.run(schedules::list),
            Self::Unschedule(it) => it.run(schedules::Delete::run),
            Self::Delete(it) => it.run(queues::Named::delete),
        }
    }
}

#[derive(Debug, Args)]
pub struct Admin<T: Args> {
    #[command(flatten)]
    connected: Connected<T>,
    /// The server's admin token [default: the API token]
    #[arg(long, env = "ESUB_ADMIN_TOKEN", value_name = "TOKEN", value_parser = config::token)]
    #[arg(help_heading = "Connection")]
    admin_token: Option<Token>,
}

impl<T: Args> Admin<T> {
    fn run(mut self, run: impl AsyncFnOnce(T, &Session) -> Result<(), Failure>) -> Exit {
        let bearer = &mut self.connected.connection.api_token;
        *bearer = self.admin_token.or(bearer.take());
        self.connected.run(run)
    }
}

impl<T: Args> Connected<T> {
    fn run(self, run: impl AsyncFnOnce(T, &Session) -> Result<(), Failure>) -> Exit {
        let Self { command, console, connection } = self;
        let work = async { run(command, &Session::open(connection, console).await?).await };
        let outcome = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let outcome = runtime.block_on(work);
                // A read or a write that is stuck on a pipe must not hold up the exit.
                runtime.shutdown_background();
                outcome
            }
            Err(error) => Err(Failure::new(Exit::Failed, format!("cannot start: {error}"))),
        };
        console.conclude(outcome)
    }
}
