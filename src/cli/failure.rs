//! How a subcommand fails: one line of text and an exit code.

use std::fmt::Display;
use std::io;

use crate::cli::client;

/// The exit codes, which scripts rely on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    /// Also when the reader of standard output has gone, which is how a pipeline says "enough".
    Success = 0,
    Failed = 1,
    Usage = 2,
    Unavailable = 3,
    Denied = 4,
    NotFound = 5,
    TimedOut = 6,
    CallFailed = 7,
    Replaced = 8,
}

#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Display) -> Self {
        Self { exit, message: message.to_string() }
    }

    pub fn of_output(error: io::Error) -> Self {
        let is_closed = error.kind() == io::ErrorKind::BrokenPipe;
        let exit = if is_closed { Exit::Success } else { Exit::Failed };
        Self::new(exit, format!("cannot write to standard output: {error}"))
    }
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        let (exit, hint) = match (error.status().map(u16::from), error.code()) {
            _ if error.is_transient() => (Exit::Unavailable, ""),
            (_, Some("call_failed")) => {
                return Self::new(Exit::CallFailed, format!("the call failed: {error}"));
            }
            (_, Some("call_cancelled")) => (Exit::CallFailed, ""),
            (_, Some("call_timeout")) => (Exit::TimedOut, ""),
            (Some(401), _) | (_, Some("admin_only")) => {
                let is_admin = error.to_string().contains("admin");
                let hint = if is_admin { " (ESUB_ADMIN_TOKEN)" } else { " (ESUB_API_TOKEN)" };
                (Exit::Denied, hint)
            }
            (Some(403), _) => (Exit::Denied, ""),
            (_, Some("no_route")) => (Exit::NotFound, " (is the server older than this command?)"),
            (Some(404), _) => (Exit::NotFound, ""),
            (Some(409), None) => (Exit::Replaced, ""),
            _ => (Exit::Failed, ""),
        };
        // The server's advice to send a header is for those who write their own requests.
        let message = error.to_string().replace(": send Authorization: Bearer TOKEN", "");
        Self::new(exit, message + hint)
    }
}
