//! The esubd binary as a child process.

use std::net::SocketAddr;
use std::ops::Deref;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::{Client, soon};

const BINARY: &str = env!("CARGO_BIN_EXE_esubd");

/// The binary, set to serve on a free loopback port with its files in `folder`.
pub fn esubd(folder: &Path) -> Command {
    contained(Command::new(BINARY), folder)
}

fn contained(mut command: Command, folder: &Path) -> Command {
    command.env_clear().current_dir(folder).stdin(Stdio::null()).kill_on_drop(true);
    command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.envs([
        ("ESUB_BIND", "127.0.0.1"),
        ("ESUB_NODE_IP", "127.0.0.1"),
        ("ESUB_PORT", "0"),
        ("ESUB_STATSD", "off"),
        ("ESUB_LOG_FORMAT", "json"),
    ]);
    command
}

/// Killed on drop. Dereferences to a [`Client`] of its main listener.
pub struct Server {
    child: Child,
    client: Client,
    logs: Arc<Mutex<Vec<String>>>,
    settings: Vec<(String, String)>,
    /// The working directory, so it holds `esubd.db`.
    pub folder: Arc<TempDir>,
}

impl Server {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    pub async fn with(settings: &[(&str, &str)]) -> Self {
        Self::under(&[], settings).await
    }

    /// Runs the binary through a command that executes it, such as `prlimit --nofile=64`.
    pub async fn under(wrapper: &[&str], settings: &[(&str, &str)]) -> Self {
        Self::in_folder(Arc::new(TempDir::new().unwrap()), wrapper, settings).await
    }

    pub async fn in_folder(
        folder: Arc<TempDir>,
        wrapper: &[&str],
        settings: &[(&str, &str)],
    ) -> Self {
        let words = [wrapper, &[BINARY]].concat();
        let mut command = contained(Command::new(words[0]), folder.path());
        command.args(&words[1..]).envs(settings.iter().copied()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut seen = Vec::new();
        let address: SocketAddr = loop {
            let line = soon(lines.next_line()).await.unwrap();
            let line = line.unwrap_or_else(|| panic!("esubd did not start: {seen:#?}"));
            let entry: Value = serde_json::from_str(&line).unwrap_or_default();
            seen.push(line);
            if entry["message"] == "listening" {
                break entry["address"].as_str().unwrap().parse().unwrap();
            }
        };
        let logs = Arc::new(Mutex::new(seen));
        let sink = Arc::clone(&logs);
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                sink.lock().unwrap().push(line);
            }
        });
        let settings = settings.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        Self { child, client: Client::new(address), logs, settings: settings.collect(), folder }
    }

    /// kill -9, then a new process on the same files and a new port.
    pub async fn crash_and_restart(mut self) -> Self {
        self.kill().await;
        let settings: Vec<_> =
            self.settings.iter().map(|(name, value)| (&**name, &**value)).collect();
        Self::in_folder(Arc::clone(&self.folder), &[], &settings).await
    }

    pub async fn kill(&mut self) {
        soon(self.child.kill()).await.unwrap();
    }

    pub fn pid(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    pub async fn exit(&mut self) -> ExitStatus {
        soon(self.child.wait()).await.unwrap()
    }

    /// One JSON object a line.
    pub fn logs(&self) -> String {
        self.logs.lock().unwrap().join("\n")
    }

    pub fn client(&self) -> Client {
        self.client.clone()
    }
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let logs = self.logs();
        if std::thread::panicking() {
            eprintln!("server log:\n{logs}");
        } else {
            assert!(!logs.contains("panicked"), "the server panicked:\n{logs}");
        }
    }
}
