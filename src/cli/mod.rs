//! The command line: serve by default, or run a subcommand.

mod backup;
mod call;
mod client;
mod console;
mod environment;
mod events;
mod failure;
mod grant;
mod jobs;
mod lines;
mod logs;
mod migrate;
mod psub;
mod push;
mod queues;
mod remote;
mod replies;
mod schedules;
mod serve;
mod session;
mod view;
mod work;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::config::Config;
use console::Console;
use failure::{Exit, Failure};

/// Carries work to a fleet of workers and the answer back, over plain HTTP and websockets.
///
/// With no command, esubd serves. Every setting is a flag and an environment variable: the flag
/// wins, and an empty variable counts as unset. A DURATION is seconds, or 500ms, 2m, 1h, 7d. A
/// SIZE is bytes, or 512KiB, 64MiB, 1GiB.
#[derive(Debug, Parser)]
#[command(name = "esubd", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(flatten)]
    config: Config,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Debug, Subcommand)]
enum Command {
    #[command(flatten)]
    Remote(Box<remote::Remote>),
    /// Copy the store to a new file, also while a server is using it
    Backup(backup::Backup),
    /// Copy the store of a stopped server into Redis, for a cluster to go on with
    Migrate(migrate::Migrate),
    /// Print a token that opens some routes for a while, such as a browser may hold
    Grant(grant::Grant),
    /// Print a script that completes esubd's commands and flags in a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs esubd with the process's arguments and environment.
pub fn run() -> ExitCode {
    ExitCode::from(parse().map_or_else(|exit| exit, dispatch) as u8)
}

fn dispatch(Cli { config, command }: Cli) -> Exit {
    let failed = |reason: String| Failure::new(Exit::Failed, reason);
    let outcome = match command {
        None => match config.check() {
            Ok(()) => return serve(config),
            Err(reason) => Err(Failure::new(Exit::Usage, reason)),
        },
        Some(Command::Remote(remote)) => return remote.run(),
        Some(Command::Backup(backup)) => backup.run().map_err(failed),
        Some(Command::Migrate(migrate)) => migrate.run().map_err(failed),
        Some(Command::Grant(grant)) => grant.run(),
        Some(Command::Completions { shell }) => print_completions(shell),
    };
    Console::default().conclude(outcome)
}

fn serve(config: Config) -> Exit {
    match serve::run(config) {
        Ok(()) => Exit::Success,
        Err(reason) => {
            tracing::error!("{reason}");
            Exit::Failed
        }
    }
}

fn print_completions(shell: clap_complete::Shell) -> Result<(), Failure> {
    // Gathered first, since the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "esubd", &mut script);
    std::io::stdout().write_all(&script).map_err(Failure::of_output)
}

fn parse() -> Result<Cli, Exit> {
    let first = std::env::args_os().nth(1).unwrap_or_default();
    let mut command = environment::adapt(Cli::command());
    if command.find_subcommand(&first).is_some() {
        // A pod or a shell may hold a server's settings, which are no business of a subcommand.
        command = command.mut_args(|arg| arg.env(None));
    }
    let matches = command.try_get_matches_from_mut(std::env::args_os());
    matches.and_then(|matches| Cli::from_arg_matches(&matches)).map_err(|error| {
        let exit = if error.use_stderr() { Exit::Usage } else { Exit::Success };
        // Nothing more can be said when the terminal is gone.
        drop(environment::print(command.find_subcommand(&first).unwrap_or(&command), error));
        exit
    })
}
