//! One run of the command: its input, its bounded output, and ending it.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{FusedFuture, FutureExt};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::hand::Held;
use super::output::Emitter;
use super::{Job, Worker};
use crate::cli::console::pass_on;
use crate::cli::failure::{Exit, Failure};

/// Between SIGTERM and SIGKILL.
pub const GRACE: Duration = Duration::from_secs(2);
/// The end of the error output, where the cause usually is. With the exit status it fits in the
/// 4 KiB that the server keeps.
const KEPT_ERRORS: usize = 4000;
const PIECE: usize = 64 * 1024;
pub const STOPPED: &str = "the worker was stopped";
const REVOKED: &str = "it was cancelled, timed out or lost its lease";

pub enum Ending {
    /// With the reply, which is empty unless the job is a call.
    Succeeded(Bytes),
    Failed(String),
    FailedForGood(String),
    Snoozed(String),
    /// Through no fault of the job.
    Interrupted(String),
}

pub struct Run {
    pub ending: Ending,
    /// Why the worker should take no more jobs.
    pub trouble: Option<Failure>,
}

impl From<Ending> for Run {
    fn from(ending: Ending) -> Self {
        Self { ending, trouble: None }
    }
}

/// Finds a mistyped program before it has cost any job an attempt.
pub fn check(command: &[OsString]) -> Result<(), String> {
    let program = Path::new(command.first().ok_or("no command was given")?);
    let runs = |file: &Path| {
        file.metadata()
            .is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o111 != 0)
    };
    let is_found = if program.as_os_str().as_encoded_bytes().contains(&b'/') {
        runs(program)
    } else {
        let path = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
        std::env::split_paths(&path).any(|folder| runs(&folder.join(program)))
    };
    is_found.then_some(()).ok_or_else(|| format!("{program:?} is not a program that can be run"))
}

pub async fn run(worker: &Worker<'_>, held: &Held<'_>) -> Run {
    let Worker { options: work, session, guard, stop, .. } = worker;
    let job = &held.job;
    let mut child = match spawn(&work.command, job) {
        Ok(child) => child,
        Err(error) => return not_started(&error),
    };
    let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
    let _watched = group.map(|group| guard.watch(group));
    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    let (mut reply, mut errors, mut trouble) = (Vec::new(), Vec::new(), None);

    let feed = async {
        if let Some(mut stdin) = stdin {
            // A command need not read its input.
            drop(stdin.write_all(&job.body).await);
        }
        std::future::pending().await
    };
    let is_streamed = work.stream && job.is_call && !job.is_live;
    let mut emitter = is_streamed.then(|| Emitter::new(session, job, work.lease));
    let output = drain(stdout, async |piece| {
        if job.is_call {
            if reply.len() + piece.len() > work.max_output {
                return Err(format!("printed more than {} bytes (--max-output)", work.max_output));
            }
            reply.extend_from_slice(&piece);
            if let Some(emitter) = &mut emitter {
                emitter.catch_up(&reply, false).await?;
            }
        } else if session.console.json {
            show_errors(piece).await;
        } else if trouble.is_none() {
            trouble = pass_on(piece).await.err();
        }
        Ok(())
    });
    let error_output = drain(stderr, async |piece| {
        errors.extend_from_slice(&piece);
        errors.drain(..errors.len().saturating_sub(KEPT_ERRORS));
        show_errors(piece).await;
        Ok(())
    });
    let exit = async {
        tokio::try_join!(output, error_output)?;
        // Reaped last, so that the group's id stays ours for as long as we may signal it.
        child.wait().await.map_err(|error| format!("cannot wait for the command: {error}"))
    };
    let limit = work.timeout.unwrap_or(Duration::MAX);
    let mut exit = Box::pin(exit.fuse());
    let outcome = tokio::select! {
        exit = &mut exit => exit.map_err(Ending::Failed),
        () = sleep(limit) => Err(Ending::Failed(format!("still running after {limit:?} (--timeout)"))),
        () = stop.now.cancelled() => Err(Ending::Interrupted(STOPPED.to_owned())),
        () = held.revoked.cancelled() => Err(Ending::Failed(REVOKED.to_owned())),
        never = feed => never,
    };
    // Signals fail only when the group has ended by itself.
    let signal =
        |signal| group.filter(|_| outcome.is_err()).map(|it| kill_process_group(it, signal));
    signal(Signal::TERM);
    let deadline = Instant::now() + GRACE;
    if !exit.is_terminated() {
        // Its pipes stay open, so that it can print while it cleans up.
        drop(timeout_at(deadline, &mut exit).await);
    }
    drop(exit);
    drop(timeout_at(deadline, child.wait()).await);
    signal(Signal::KILL);
    drop(timeout(GRACE, child.wait()).await);
    let outcome = match (outcome, &mut emitter) {
        (Ok(status), Some(emitter)) => {
            emitter.catch_up(&reply, true).await.map(|()| status).map_err(Ending::Failed)
        }
        (outcome, _) => outcome,
    };
    let explained = |summary: String| {
        // Bytes that are not UTF-8 grow when they are replaced.
        let errors = String::from_utf8_lossy(&errors);
        let errors = &errors[errors.ceil_char_boundary(errors.len().saturating_sub(KEPT_ERRORS))..];
        format!("{summary}\n{errors}").trim_end().to_owned()
    };
    let is_in =
        |codes: &[i32], status: ExitStatus| status.code().is_some_and(|code| codes.contains(&code));
    let ending = match outcome {
        Ok(status) if status.success() => Ending::Succeeded(reply.into()),
        Ok(status) if is_in(&work.final_exit, status) => {
            Ending::FailedForGood(explained(status.to_string()))
        }
        Ok(status) if is_in(&work.snooze_exit, status) => {
            Ending::Snoozed(explained(status.to_string()))
        }
        // systemd stops a service by signalling all of its processes.
        Ok(status) if stop.soon.is_cancelled() && was_terminated(status) => {
            Ending::Interrupted(STOPPED.to_owned())
        }
        Ok(status) => Ending::Failed(explained(status.to_string())),
        Err(Ending::Failed(summary)) => Ending::Failed(explained(summary)),
        Err(ending) => ending,
    };
    Run { ending, trouble }
}

/// By SIGTERM, directly or as a shell reports it.
fn was_terminated(status: ExitStatus) -> bool {
    status.signal().or(status.code().map(|code| code - 128)) == Some(Signal::TERM.as_raw())
}

fn spawn(command: &[OsString], job: &Job) -> io::Result<Child> {
    let (program, arguments) = command.split_first().ok_or(ErrorKind::NotFound)?;
    Command::new(program)
        .args(arguments)
        .envs(job.variables())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        // Its own group: Ctrl-C reaches only the worker, and the worker can end the command's
        // children along with it.
        .process_group(0)
        .spawn()
}

fn not_started(error: &io::Error) -> Run {
    let reason = format!("cannot start the command: {error}");
    if error.kind() == ErrorKind::ArgumentListTooLong {
        return Ending::Failed(reason).into();
    }
    // Every other job would meet the same.
    Run { trouble: Some(Failure::new(Exit::Failed, &reason)), ending: Ending::Interrupted(reason) }
}

async fn drain(
    pipe: Option<impl AsyncRead + Unpin>,
    mut consume: impl AsyncFnMut(Bytes) -> Result<(), String>,
) -> Result<(), String> {
    let Some(mut pipe) = pipe else { return Ok(()) };
    loop {
        let mut piece = Vec::with_capacity(PIECE);
        match pipe.read_buf(&mut piece).await {
            Ok(0) => return Ok(()),
            Ok(_) => consume(piece.into()).await?,
            Err(error) => return Err(format!("cannot read the command's output: {error}")),
        }
    }
}

async fn show_errors(piece: Bytes) {
    drop(tokio::task::spawn_blocking(move || io::stderr().write_all(&piece)).await);
}
