//! Starts each server on loopback with its best sensible settings, and ends it when dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;
use tokio::time::sleep;

use crate::bench::Bench;
use crate::kind::{Endpoint, Kind};
use crate::machine::{self, Place};
use crate::process::{Family, field};
use crate::wire::socket::Socket;
use crate::wire::{http1, resp};

const START_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default)]
pub struct Setup<'a> {
    /// The work is synced to disk, which only Redis needs telling.
    pub durable: bool,
    /// Its data is on `--tmpfs`, where a sync costs nothing.
    pub in_memory: bool,
    pub place: Place,
    /// A folder that outlives the server, for restarts.
    pub folder: Option<&'a Path>,
    /// The port of the Redis that esubd forms a cluster on.
    pub cluster: Option<u16>,
    /// More environment variables.
    pub settings: &'a [(&'a str, &'a str)],
}

pub struct Server {
    pub endpoint: Endpoint,
    pub processes: Family,
    pub started: Instant,
    /// The Redis of a cluster, whose share is reported apart as well.
    pub redis: Option<Box<Server>>,
    child: Child,
    scratch: TempDir,
}

impl Server {
    /// Returns once the server is ready.
    pub async fn start(bench: &Bench, kind: Kind, setup: Setup<'_>) -> Result<Self> {
        let scratch = if setup.in_memory { bench.tmpfs_folder()? } else { bench.temp_folder()? };
        let folder = setup.folder.unwrap_or(scratch.path());
        ensure!(
            !setup.durable || setup.in_memory || bench.options.quick || !machine::is_tmpfs(folder)?,
            "{} is in memory, where a sync costs nothing: choose another --scratch",
            bench.options.scratch.display(),
        );
        let endpoint = free_endpoint(kind)?;
        let log = File::create(scratch.path().join("log"))?;
        let mut command = bench.cores.taskset(setup.place);
        command.current_dir(folder);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        configure(&mut command, bench, endpoint, folder, setup.durable)?;
        command.envs(setup.settings.iter().copied());

        if let Some(port) = setup.cluster {
            command.env("ESUB_CLUSTER", format!("redis://127.0.0.1:{port}"));
            command.env("ESUB_CLUSTER_TOKEN", "benchmark");
        }

        let started = Instant::now();
        let child = command.spawn().context("running taskset")?;
        let pid = Pid::from_raw(child.id() as i32);
        let mut server =
            Self { endpoint, processes: Family::alone(pid), started, redis: None, child, scratch };
        while let Err(error) = probe(endpoint).await {
            if let Some(status) = server.child.try_wait()? {
                bail!("{kind} ended at start with {status}");
            }
            ensure!(started.elapsed() < START_TIMEOUT, "{kind} is not ready: {error:#}");
            sleep(Duration::from_millis(2)).await;
        }
        server.processes = Family::of(pid)?;
        Ok(server)
    }

    /// The commands that the Redis behind it has run, those inside scripts too, and its CPU time.
    pub async fn redis_work(&self) -> Result<Option<(u64, Duration)>> {
        let redis = match &self.redis {
            Some(redis) => redis,
            None if self.endpoint.kind == Kind::Bullmq => self,
            None => return Ok(None),
        };
        let mut socket = Socket::connect(redis.endpoint.port).await?;
        resp::write_command(&mut socket.outbox, &[b"INFO", b"stats"]);
        let stats = str::from_utf8(resp::value(&mut socket).await?)?;
        let commands = field(stats, "total_commands_processed").context("Redis gave no count")?;
        Ok(Some((commands.parse()?, redis.processes.cpu_time()?)))
    }

    /// Waits until one of esubd's Prometheus gauges reaches `value`.
    pub async fn await_gauge(&self, name: &str, value: usize) -> Result<()> {
        let mut socket = Socket::connect(self.endpoint.port).await?;
        let (mut highest, mut rose) = (0.0, Instant::now());
        loop {
            http1::write_get(&mut socket.outbox, format_args!("/metrics"));
            let text = str::from_utf8(http1::response(&mut socket).await?.require(200)?.body)?;
            let line = text.lines().find(|line| line.starts_with(name));
            let found = line.and_then(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
            let found = found.with_context(|| format!("/metrics has no {name}"))?;
            if found >= value as f64 {
                return Ok(());
            }
            if found > highest {
                (highest, rose) = (found, Instant::now());
            }
            ensure!(rose.elapsed().as_secs() < 20, "{name} is stuck at {found} of {value}");
            sleep(Duration::from_millis(20)).await;
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Ok(Some(status)) = self.child.try_wait() {
            let log = fs::read_to_string(self.scratch.path().join("log")).unwrap_or_default();
            return eprintln!("{} ended with {status}. Its log:\n{log}", self.endpoint.kind);
        }
        // nginx's master must live to end its worker. Errors mean that the process is gone.
        let is_nginx = self.endpoint.kind == Kind::Nchan;
        let signal = if is_nginx { Signal::SIGTERM } else { Signal::SIGKILL };
        let _ = kill(Pid::from_raw(self.child.id() as i32), signal);
        let _ = self.child.wait();
    }
}

fn free_endpoint(kind: Kind) -> Result<Endpoint> {
    let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let (first, second) = (bind()?, bind()?);
    let port = first.local_addr()?.port();
    let websocket_port = if kind == Kind::Nats { second.local_addr()?.port() } else { port };
    Ok(Endpoint { kind, port, websocket_port })
}

/// Adds the program and its settings to a command that will run in `folder`.
fn configure(
    command: &mut Command,
    bench: &Bench,
    endpoint: Endpoint,
    folder: &Path,
    durable: bool,
) -> Result<()> {
    let port = endpoint.port.to_string();
    let files = bench.open_files.to_string();
    let write_config = |template: &str| {
        let text = template
            .replace("@PORT@", &port)
            .replace("@WEBSOCKET_PORT@", &endpoint.websocket_port.to_string())
            .replace("@FILES@", &files);
        fs::write(folder.join("server.conf"), text)
    };
    match endpoint.kind {
        Kind::Esubd => {
            command.arg(bench.esubd()?).env("ESUB_DATA", folder.join("esubd.db")).envs([
                ("ESUB_BIND", "127.0.0.1"),
                ("ESUB_NODE_IP", "127.0.0.1"),
                ("ESUB_PORT", &port),
                ("DATADOG_SERVICE_HOST", "127.0.0.1"),
                ("DATADOG_SERVICE_PORT", &bench.statsd.local_addr()?.port().to_string()),
            ]);
        }
        Kind::Nchan => {
            write_config(include_str!("../peers/nginx.conf"))?;
            command.args(["nginx", "-e", "stderr", "-c", "server.conf", "-p"]).arg(folder);
        }
        Kind::Nats => {
            write_config(include_str!("../peers/nats.conf"))?;
            command.args(["nats-server", "-c", "server.conf"]);
        }
        Kind::Redis | Kind::Bullmq | Kind::Celery => {
            write_config(include_str!("../peers/redis.conf"))?;
            let append_only = if durable { "yes" } else { "no" };
            command.args(["redis-server", "server.conf", "--appendonly", append_only]);
        }
        Kind::Beanstalkd => {
            command.args(["beanstalkd", "-l", "127.0.0.1", "-p", &port, "-b", ".", "-f0"]);
        }
    }
    Ok(())
}

async fn probe(endpoint: Endpoint) -> Result<()> {
    let mut socket = Socket::connect(endpoint.port).await?;
    match endpoint.kind {
        Kind::Esubd | Kind::Nchan => {
            http1::write_get(&mut socket.outbox, format_args!("/ready"));
            http1::response(&mut socket).await?.require(200).map(drop)
        }
        Kind::Redis | Kind::Bullmq | Kind::Celery => {
            resp::write_command(&mut socket.outbox, &[b"PING"]);
            resp::value(&mut socket).await.map(drop)
        }
        Kind::Nats => Socket::connect(endpoint.websocket_port).await.map(drop),
        Kind::Beanstalkd => Ok(()),
    }
}
