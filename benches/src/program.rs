//! A client in another language, for what can be measured only through a system's own library.
//!
//! It prints an empty line once it is ready. One that makes work then prints a line many times a
//! second, with the microseconds that each operation since the last line took. When its input ends
//! it finishes what it has begun, and its status says whether every payload came back intact.

use std::path::Path;
use std::process::Stdio;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::Pid;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::bench::Bench;
use crate::load::Tally;
use crate::machine::Place;
use crate::process::Family;

/// It is killed when dropped.
pub struct Program {
    pub process: Family,
    script: &'static str,
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Program {
    /// Runs a script from `programs/`, and returns once it is ready.
    pub async fn start(
        bench: &Bench,
        place: Place,
        script: &'static str,
        arguments: &[&str],
    ) -> Result<Self> {
        let mut child = Command::from(bench.cores.taskset(place))
            .arg(if script.ends_with(".py") { "python3" } else { "node" })
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("programs").join(script))
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .context("running taskset")?;
        let (pid, output) = child.id().zip(child.stdout.take()).context("no process")?;
        let mut lines = BufReader::new(output).lines();
        if lines.next_line().await?.is_none() {
            bail!("{script} ended at start with {}", child.wait().await?);
        }
        Ok(Self { process: Family::alone(Pid::from_raw(pid as i32)), script, child, lines })
    }

    /// Counts its operations, and stops it when the run is over.
    pub async fn report_to(mut self, tally: Rc<Tally>) -> Result<()> {
        while let Some(line) = self.lines.next_line().await? {
            for word in line.split_whitespace() {
                let micros = word.parse().with_context(|| format!("{} said {line}", self.script));
                tally.count_taking(Duration::from_micros(micros?));
            }
            if !tally.is_running() {
                self.child.stdin.take();
            }
        }
        let status = self.child.wait().await?;
        ensure!(status.success(), "{} ended with {status}", self.script);
        Ok(())
    }
}
