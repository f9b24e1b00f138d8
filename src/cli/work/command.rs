//! One run of the command: its input, its bounded output, and ending it.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Guard, Job, Work};
use crate::cli::console::{Console, print};
use crate::cli::failure::{Exit, Failure};

/// Between SIGTERM and SIGKILL.
pub const GRACE: Duration = Duration::from_secs(2);
/// The end of the error output, where the cause usually is. With the exit status it fits in the
/// 4 KiB that the server keeps.
const KEPT_ERRORS: usize = 4000;
const PIECE: usize = 64 * 1024;

pub enum Ending {
    /// With the reply, which is empty unless the job is a call.
    Succeeded(Bytes),
    Failed(String),
    /// Through no fault of the job.
    Interrupted(String),
}

pub struct Run {
    pub ending: Ending,
    /// Why the worker should take no more jobs.
    pub trouble: Option<Failure>,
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

pub async fn run(
    work: &Work,
    job: &Job,
    console: Console,
    guard: &Guard,
    abort: &CancellationToken,
) -> Run {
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
            drop(stdin.write_all(job.body()).await);
        }
        std::future::pending().await
    };
    let output = drain(stdout, async |piece| {
        if job.is_call() {
            if reply.len() + piece.len() > work.max_output {
                return Err(format!("printed more than {} bytes (--max-output)", work.max_output));
            }
            reply.extend_from_slice(&piece);
        } else if console.json {
            show_errors(piece).await;
        } else if trouble.is_none() {
            trouble = print(piece).await.err();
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
    let outcome = tokio::select! {
        exit = exit => exit.map_err(Ending::Failed),
        () = sleep(limit) => Err(Ending::Failed(format!("still running after {limit:?} (--timeout)"))),
        () = abort.cancelled() => Err(Ending::Interrupted("the worker was stopped".to_owned())),
        never = feed => never,
    };
    if let (Err(_), Some(group)) = (&outcome, group) {
        end(&mut child, group).await;
    }
    let explained = |summary: String| {
        let errors = String::from_utf8_lossy(&errors);
        Ending::Failed(format!("{summary}\n{errors}").trim_end().to_owned())
    };
    let ending = match outcome {
        Ok(status) if status.success() => Ending::Succeeded(reply.into()),
        Ok(status) => explained(status.to_string()),
        Err(Ending::Failed(summary)) => explained(summary),
        Err(ending) => ending,
    };
    Run { ending, trouble }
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
        return Run { ending: Ending::Failed(reason), trouble: None };
    }
    // Going on would use up the attempts of every job in the queue.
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

async fn end(child: &mut Child, group: Pid) {
    // Both fail only when the group has ended by itself.
    let _ = kill_process_group(group, Signal::TERM);
    drop(timeout(GRACE, child.wait()).await);
    let _ = kill_process_group(group, Signal::KILL);
    drop(timeout(GRACE, child.wait()).await);
}
