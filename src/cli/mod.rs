//! The command line: serve by default, or run a subcommand.

mod backup;
mod environment;
mod logs;
mod serve;

use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::config::Config;

const USAGE_ERROR: u8 = 2;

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
    /// Copy the store to a new file, also while a server is using it
    Backup(backup::Backup),
}

/// Runs esubd with the process's arguments and environment.
pub fn run() -> ExitCode {
    let cli = match parse() {
        Ok(cli) => cli,
        Err(code) => return code,
    };
    if let Some(Command::Backup(backup)) = &cli.command {
        let outcome = backup.run().inspect_err(|reason| eprintln!("error: {reason}"));
        return if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    }
    if let Err(reason) = cli.config.check() {
        eprintln!("error: {reason}");
        return ExitCode::from(USAGE_ERROR);
    }
    match serve::run(cli.config) {
        Ok(()) => ExitCode::SUCCESS,
        Err(reason) => {
            tracing::error!("{reason}");
            ExitCode::FAILURE
        }
    }
}

fn parse() -> Result<Cli, ExitCode> {
    let mut command = environment::adapt(Cli::command());
    let matches = command.try_get_matches_from_mut(std::env::args_os());
    matches.and_then(|matches| Cli::from_arg_matches(&matches)).map_err(|error| {
        let bad_value =
            matches!(error.kind(), ErrorKind::InvalidValue | ErrorKind::ValueValidation);
        match environment::variable_of(&command, &error).filter(|_| bad_value) {
            Some(variable) => {
                let message = error.to_string();
                eprint!("error: {variable}: {}", message.trim_start_matches("error: "));
            }
            // Nothing more can be said when the terminal is gone.
            None => drop(error.print()),
        }
        if error.use_stderr() { ExitCode::from(USAGE_ERROR) } else { ExitCode::SUCCESS }
    })
}
