//! The subcommands that are clients of a running server.

use clap::{Args, Subcommand};

use super::console::Console;
use super::failure::{Exit, Failure};
use super::session::{Connection, Session};
use super::{jobs, psub, queues, replies, work};

#[derive(Debug, Subcommand)]
pub enum Remote {
    /// Wait for one reply on a key, and print it
    Sub(Connected<replies::Sub>),
    /// Send a reply to whoever holds a key
    Rep(Connected<replies::Rep>),
    /// Print every reply on a key, one a line
    Psub(Connected<psub::Psub>),
    /// Add a job to a queue, and print its id
    Push(Connected<jobs::Push>),
    /// Send a job to a worker, and print the worker's reply
    Call(Connected<jobs::Call>),
    /// List the queues with their counts
    Queues(Connected<queues::Queues>),
    /// Run a command for each job: the body is its input, and its output is the reply
    Work(Connected<work::Work>),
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
            Self::Push(it) => it.run(jobs::Push::run),
            Self::Call(it) => it.run(jobs::Call::run),
            Self::Work(it) => it.run(work::Work::run),
            Self::Queues(mut it) => {
                let bearer = &mut it.connection.api_token;
                *bearer = it.command.admin_token.take().or(bearer.take());
                it.run(queues::Queues::run)
            }
        }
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
