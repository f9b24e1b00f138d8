//! Keeps clients running against a server and measures a stretch of their work.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::Pid;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::bench::Bench;
use crate::machine;
use crate::process::Family;
use crate::report::{Metric, Sample, percentile};
use crate::servers::Server;

/// How long the clients get to collect what is on its way when a run ends.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);

/// Where the clients count their work, and learn that the run is over.
#[derive(Default)]
pub struct Tally {
    operations: Cell<u64>,
    /// `None` in workloads that never retry.
    retries: Cell<Option<u64>>,
    latencies: RefCell<Vec<f64>>,
    stopping: Cell<bool>,
}

impl Tally {
    pub fn count(&self) {
        self.operations.update(|count| count + 1);
    }

    /// Counts an operation and keeps its latency.
    pub fn count_since(&self, began: Instant) {
        self.count_taking(began.elapsed());
    }

    pub fn count_taking(&self, latency: Duration) {
        self.count();
        self.latencies.borrow_mut().push(latency.as_secs_f64());
    }

    pub fn add_retries(&self, retries: u64) {
        self.retries.update(|count| Some(count.unwrap_or(0) + retries));
    }

    pub fn is_running(&self) -> bool {
        !self.stopping.get()
    }

    /// The figures for all that was counted since the last call, which cost `usage`.
    pub fn take_sample(&self, usage: Usage) -> Result<Sample> {
        let operations = self.operations.take() as f64;
        ensure!(operations > 0.0, "no operation was completed in {:?}", usage.elapsed);
        let elapsed = usage.elapsed.as_secs_f64();
        let others = usage.machine.saturating_sub(usage.server + usage.generator + usage.clients);
        let clients = Some(usage.clients).filter(|cpu| !cpu.is_zero());
        let mut latencies = self.latencies.take();
        Ok(Sample::default()
            .with(Metric::Rate, operations / elapsed)
            .with(Metric::Cpu, usage.server.as_secs_f64() / operations)
            .with(Metric::RedisCpu, usage.redis.map(|(_, cpu)| cpu.as_secs_f64() / operations))
            .with(Metric::RedisCommands, usage.redis.map(|(count, _)| count as f64 / operations))
            .with(Metric::ClientCpu, clients.map(|cpu| cpu.as_secs_f64() / operations))
            .with(Metric::P50, percentile(&mut latencies, 0.5))
            .with(Metric::P99, percentile(&mut latencies, 0.99))
            .with(Metric::Retries, self.retries.take().map(|count| count as f64 / operations))
            .with(Metric::ServerBusy, usage.server.as_secs_f64() / elapsed)
            .with(Metric::GeneratorBusy, (usage.generator + usage.clients).as_secs_f64() / elapsed)
            .with(Metric::OthersBusy, others.as_secs_f64() / elapsed))
    }

    fn reset(&self) {
        self.operations.take();
        self.retries.take();
        self.latencies.take();
    }
}

/// The time, and the CPU time on each side, that some work took.
#[derive(Default)]
pub struct Usage {
    pub elapsed: Duration,
    server: Duration,
    generator: Duration,
    programs: Family,
    /// CPU time of the programs.
    clients: Duration,
    machine: Duration,
    /// Commands and CPU time of the Redis behind the server.
    redis: Option<(u64, Duration)>,
}

impl Usage {
    /// Runs `work` and adds what it took.
    pub async fn add(
        &mut self,
        server: &Server,
        work: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let redis_before = server.redis_work().await?;
        let (whole, server, generator) = (server, &server.processes, Family::alone(Pid::this()));
        let machine_before = machine::busy_time()?;
        let before =
            (Instant::now(), server.cpu_time()?, generator.cpu_time()?, self.programs.cpu_time()?);
        work.await?;
        self.elapsed += before.0.elapsed();
        self.server += server.cpu_time()? - before.1;
        self.generator += generator.cpu_time()? - before.2;
        self.clients += self.programs.cpu_time()? - before.3;
        self.machine += machine::busy_time()?.saturating_sub(machine_before);
        if let Some((before, after)) = redis_before.zip(whole.redis_work().await?) {
            let (commands, cpu) = self.redis.get_or_insert_default();
            *commands += after.0 - before.0;
            *cpu += after.1 - before.1;
        }
        Ok(())
    }
}

/// Client tasks, which end when this is dropped. The first to fail fails the run.
#[derive(Default)]
pub struct Load {
    pub tally: Rc<Tally>,
    /// Clients in processes of their own.
    pub programs: Family,
    drivers: JoinSet<Result<()>>,
    responders: JoinSet<Result<()>>,
}

impl Load {
    /// Adds a client that makes work, and ends once all of that is accounted for.
    pub fn drive(&mut self, client: impl Future<Output = Result<()>> + 'static) {
        self.drivers.spawn_local(client);
    }

    /// Adds a client that takes whatever comes, for ever.
    pub fn respond(&mut self, client: impl Future<Output = Result<()>> + 'static) {
        self.responders.spawn_local(client);
    }

    /// Warms up, measures one timed run, and lets the drivers finish.
    pub async fn measure(mut self, bench: &Bench, server: &Server) -> Result<Sample> {
        self.run_during(sleep(bench.sizes.timed / 5)).await?;
        self.run_during(bench.hold(&server.processes)).await?;
        let (tally, mut usage) =
            (self.tally.clone(), Usage { programs: self.programs.clone(), ..Usage::default() });
        tally.reset();
        usage.add(server, self.run_during(sleep(bench.sizes.timed))).await?;
        // A debug build on a busy machine can miss a short run altogether.
        while tally.operations.get() == 0 && usage.elapsed < DRAIN_TIMEOUT {
            usage.add(server, self.run_during(sleep(bench.sizes.timed))).await?;
        }
        let sample = tally.take_sample(usage)?.with(Metric::Rss, server.processes.rss()?);
        tally.stopping.set(true);
        timeout(DRAIN_TIMEOUT, self.finish()).await.context("some payloads never arrived")??;
        Ok(sample)
    }

    /// Waits for the drivers to end.
    pub async fn finish(mut self) -> Result<()> {
        loop {
            tokio::select! {
                ended = self.drivers.join_next() => match ended {
                    Some(result) => result??,
                    None => return Ok(()),
                },
                Some(result) = self.responders.join_next() => result??,
            }
        }
    }

    async fn run_during(&mut self, pause: impl Future<Output = ()>) -> Result<()> {
        tokio::select! {
            () = pause => return Ok(()),
            Some(result) = self.drivers.join_next() => result??,
            Some(result) = self.responders.join_next() => result??,
        }
        bail!("a client ended before the run did")
    }
}
