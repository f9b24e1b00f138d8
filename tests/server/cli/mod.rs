//! The client subcommands, against the real server.

mod between;
mod connection;
mod failures;
mod fleet;
mod jobs;
mod leases;
mod manage;
mod replies;
mod streams;
mod work;

use std::process::Stdio;
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStderr, ChildStdout, Command};

use self::between::Between;
use crate::support::{Server, esubd, eventually, soon};

/// `esubd WORDS`, with the server's address in the environment.
fn command(server: &Server, words: &[&str]) -> Command {
    let mut command = esubd(server.folder.path());
    command.env("ESUB_SERVER", server.address.to_string()).args(words);
    command
}

fn start(server: &Server, words: &[&str]) -> Running {
    Running::of(&mut command(server, words))
}

async fn run(server: &Server, words: &[&str]) -> Ended {
    start(server, words).end().await
}

async fn run_with_input(server: &Server, words: &[&str], input: &[u8]) -> Ended {
    let mut running = Running::of(command(server, words).stdin(Stdio::piped()));
    let mut stdin = running.child.stdin.take().unwrap();
    let feed = async move { stdin.write_all(input).await.unwrap() };
    tokio::join!(feed, running.end()).1
}

const UNTIL_TERM: &str =
    "trap 'echo terminated >&2; exit 1' TERM; sleep 100 & echo started >&2; wait";
/// Says that it has started, and runs until the test makes the file `go` or is over.
const GATED: &str = "echo started >&2; until [ -e go -o ! -e esubd.db ]; do sleep 0.02; done; cat";

fn work(server: &Server, flags: &[&str], script: &str) -> Running {
    start(server, &[&["work", "q"], flags, &["--", "sh", "-c", script]].concat())
}

fn open_gate(server: &Server) {
    std::fs::write(server.folder.path().join("go"), "").unwrap();
}

/// kill -9, and once `outage` is over, a new server on the same files and port.
async fn restart(mut server: Server, outage: impl Future) -> Server {
    server.kill().await;
    outage.await;
    same_again(&server).await
}

async fn same_again(server: &Server) -> Server {
    let port = server.address.port().to_string();
    Server::in_folder(Arc::clone(&server.folder), &[], &[("ESUB_PORT", &port)]).await
}

async fn until_queue(server: &Server, queue: &str, figure: &str, value: u64) {
    let holds = async || server.get(&format!("/queues/{queue}")).await.json()[figure] == value;
    eventually(&format!("{queue} has {value} {figure}"), holds).await;
}

async fn first_job(server: &Server, state: &str) -> Value {
    server.get(&format!("/queues/q/jobs?state={state}")).await.json()["jobs"][0].clone()
}

async fn totals(server: &Server) -> Value {
    server.get("/queues/q").await.json()["totals"].take()
}

struct Running {
    child: Child,
    stdout: Option<BufReader<ChildStdout>>,
    stderr: BufReader<ChildStderr>,
}

impl Running {
    fn of(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let stdout = child.stdout.take().map(BufReader::new);
        Self { stdout, stderr: BufReader::new(child.stderr.take().unwrap()), child }
    }

    async fn line(&mut self) -> String {
        soon(self.stdout.as_mut().unwrap().lines().next_line()).await.unwrap().expect("ended")
    }

    async fn error_line(&mut self) -> String {
        soon((&mut self.stderr).lines().next_line()).await.unwrap().expect("ended")
    }

    fn close_stdout(&mut self) {
        self.stdout = None;
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.child.id().unwrap() as i32).unwrap(), signal).unwrap();
    }

    /// The exit code, with the output that has not been read yet.
    async fn end(mut self) -> Ended {
        let (mut stdout, mut stderr) = (Vec::new(), String::new());
        let output = async {
            if let Some(pipe) = &mut self.stdout {
                pipe.read_to_end(&mut stdout).await.unwrap();
            }
        };
        let all = async { tokio::join!(output, self.stderr.read_to_string(&mut stderr)) };
        soon(all).await.1.unwrap();
        Ended { code: soon(self.child.wait()).await.unwrap().code().unwrap(), stdout, stderr }
    }
}

#[derive(Debug)]
struct Ended {
    code: i32,
    stdout: Vec<u8>,
    stderr: String,
}

impl Ended {
    fn said(&self) -> (i32, &str, &str) {
        (self.code, str::from_utf8(&self.stdout).unwrap(), &self.stderr)
    }

    fn json(&self) -> Vec<Value> {
        self.said().1.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    fn assert_failed(&self, code: i32, cause: &str) {
        let is_one_line = self.stderr.lines().count() == 1 && self.stdout.is_empty();
        assert!(self.code == code && is_one_line && self.stderr.contains(cause), "{self:?}");
    }
}
