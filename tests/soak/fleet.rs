//! The servers under test, and the faults that they suffer.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::time::sleep;

use crate::failovers::Failovers;
use crate::history::{Harm, Recorder};
use crate::support::redis::{Port, Sentinel, program};
use crate::support::{Server, eventually};

const LONGEST_QUIET: Duration = Duration::from_secs(20);

pub struct Fleet {
    nodes: Vec<Server>,
    /// Held throughout, so that no other process gets the address of a node that is down.
    ports: Vec<Port>,
    redis: Option<Sentinel>,
    failovers: Failovers,
    log: File,
}

impl Fleet {
    pub async fn start(nodes: usize, log: PathBuf) -> Self {
        let redis = match nodes {
            1 => None,
            _ => Some(Sentinel::with(3, "appendfsync always\naof-load-truncated no").await),
        };
        let ports = (0..nodes).map(|_| Port::reserve()).collect();
        let (failovers, log) = (Failovers::default(), File::create(log).unwrap());
        let mut fleet = Self { nodes: Vec::new(), ports, redis, failovers, log };
        for index in 0..nodes {
            let node = fleet.launch(index, Arc::new(TempDir::new().unwrap())).await;
            eventually("the node is ready", async || node.get("/ready").await.status == 200).await;
            fleet.nodes.push(node);
        }
        fleet
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.nodes.iter().map(|node| node.address).collect()
    }

    async fn launch(&self, index: usize, folder: Arc<TempDir>) -> Server {
        let port = self.ports[index].number.to_string();
        let url = self.redis.as_ref().map(Sentinel::url);
        let mut settings = vec![("ESUB_PORT", &*port), ("ESUB_REPLAY", "missed")];
        // Small enough that a frozen member fills its window and is closed as slow.
        settings.extend([("ESUB_PSUB_WINDOW", "256"), ("ESUB_SLOW_TIMEOUT", "1.5")]);
        // Shorter than a client's freeze, so that some are cut off.
        settings.extend([("ESUB_SHUTDOWN_TIMEOUT", "1"), ("ESUB_PUSH_ALLOW", "127.0.0.1")]);
        if let Some(url) = &url {
            settings.extend([("ESUB_CLUSTER", &**url), ("ESUB_CLUSTER_TOKEN", "between-nodes")]);
            settings.push(("ESUB_REDIS_REPLICAS", "1"));
        }
        Server::in_folder(folder, &[], &settings).await
    }

    /// One fault at a time, with quiet spells in which nothing is excused. Ends with all healed.
    pub async fn misbehave(
        &mut self,
        is_over: impl Fn() -> bool,
        sends_between: u64,
        history: &Recorder,
        rng: &mut Rng,
    ) {
        let mut deck = Vec::new();
        loop {
            let (sends, began) = (history.sends() + sends_between, Instant::now());
            let shortest = Duration::from_millis(rng.u64(300..3_000));
            let is_due = || {
                began.elapsed() >= shortest
                    && (history.sends() >= sends || began.elapsed() >= LONGEST_QUIET || is_over())
            };
            self.behave(is_due, history).await;
            if is_over() {
                return;
            }
            if deck.is_empty() {
                deck = self.shuffled_harms(rng);
            }
            let (harm, from) = (deck.remove(0), history.now());
            // Now and then a cluster's fault outlasts the timeouts that detect it.
            let is_long = self.redis.is_some() && rng.u8(..5) == 0;
            let length =
                Duration::from_millis(rng.u64(if is_long { 3_000..7_000 } else { 0..900 }));
            self.inflict(&harm, length, rng).await;
            // Any long silence of the primary can end in a failover.
            if let Some(redis) = &mut self.redis {
                self.failovers.mend(redis, history, Some(from)).await;
            }
            if harm != Harm::Failover {
                history.fault(harm, from);
            }
        }
    }

    /// Does no harm until `is_over`, but the sentinels may.
    pub async fn behave(&mut self, is_over: impl Fn() -> bool, history: &Recorder) {
        while !is_over() {
            sleep(Duration::from_millis(100)).await;
            if let Some(redis) = &mut self.redis {
                self.failovers.mend(redis, history, None).await;
            }
        }
    }

    fn shuffled_harms(&self, rng: &mut Rng) -> Vec<Harm> {
        let mut any = || rng.usize(..self.nodes.len());
        let mut harms = vec![Harm::KillNode(any()), Harm::StopNode(any()), Harm::FreezeNode(any())];
        match self.redis {
            Some(_) => harms.extend([Harm::KillRedis, Harm::FreezeRedis, Harm::Failover]),
            None => harms.push(Harm::FillDisk),
        }
        rng.shuffle(&mut harms);
        harms
    }

    async fn inflict(&mut self, harm: &Harm, length: Duration, rng: &mut Rng) {
        match (harm, &mut self.redis) {
            (&Harm::KillNode(index), _) => {
                self.nodes[index].kill().await;
                self.relaunch(index, length).await;
            }
            (&Harm::StopNode(index), _) => {
                self.nodes[index].signal(Signal::TERM);
                assert!(
                    self.nodes[index].exit().await.success(),
                    "node {index} did not exit cleanly"
                );
                self.relaunch(index, length).await;
            }
            (&Harm::FreezeNode(index), _) => {
                self.nodes[index].signal(Signal::STOP);
                sleep(length).await;
                self.nodes[index].signal(Signal::CONT);
            }
            (Harm::FillDisk, _) => {
                // A cap in the middle of the log cuts a commit short.
                let pid = Pid::from_raw(self.nodes[0].pid() as i32);
                let cap =
                    |current| prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None });
                cap(Some(rng.u64(1..2 << 20))).unwrap();
                sleep(length).await;
                cap(None).unwrap();
            }
            (Harm::KillRedis, Some(redis)) => {
                redis.primary.kill();
                sleep(length).await;
                mend_append_only_file(redis.primary.folder()).await;
                redis.primary.restart().await;
            }
            (Harm::FreezeRedis, Some(redis)) => {
                redis.primary.signal(Signal::STOP);
                sleep(length).await;
                redis.primary.signal(Signal::CONT);
            }
            (Harm::Failover, Some(redis)) if rng.bool() => {
                redis.primary.kill();
                redis.promoted().await;
                mend_append_only_file(redis.primary.folder()).await;
                redis.primary.restart().await;
            }
            (Harm::Failover, Some(redis)) => {
                redis.primary.signal(Signal::STOP);
                redis.promoted().await;
                redis.primary.signal(Signal::CONT);
            }
            _ => unreachable!("{harm:?} is not a server's fault"),
        }
    }

    async fn relaunch(&mut self, index: usize, after: Duration) {
        sleep(after).await;
        self.keep_log(index);
        self.nodes[index] = self.launch(index, self.nodes[index].folder.clone()).await;
    }

    fn keep_log(&mut self, index: usize) {
        writeln!(self.log, "node {index}:\n{}", self.nodes[index].logs()).unwrap();
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        (0..self.nodes.len()).for_each(|index| self.keep_log(index));
    }
}

/// Left to itself, Redis 7.0 keeps the first half of a transaction that a kill has cut short, and
/// applies it at the restart after this one.
async fn mend_append_only_file(folder: &Path) {
    let mut command = Command::new(program());
    command.arg0("redis-check-aof");
    command.arg("--fix").arg(folder.join("appendonlydir/appendonly.aof.manifest"));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    // It asks only if there is something to cut.
    drop(child.stdin.take().unwrap().write_all(b"y\n").await);
    let output = child.wait_with_output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}
