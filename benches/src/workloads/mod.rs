//! The workloads. Each lists its rows, says how to run one, and sets its targets.

mod backlog;
mod bounds;
mod call;
mod calling;
mod cluster;
mod durable_call;
mod durable_job;
mod fan_out;
mod idle_connections;
mod idle_server;
mod large_reply;
mod live_call;
mod long_queues;
mod many_subs;
mod miniqueue;
mod python;
mod round_trip;
mod stream;

use std::fmt::{self, Display};

use clap::ValueEnum;

use crate::bench::Bench;
use crate::report::Table;

#[derive(Clone, Copy, ValueEnum)]
pub enum Workload {
    /// 200 callers in Python, beside nats-py and Celery
    Python,
    /// A live call over HTTP, beside NATS
    LiveCall,
    /// 256 live calls in flight on websockets, beside NATS
    LiveSockets,
    /// The p99 of live calls with one slow worker among four, beside NATS
    SlowWorker,
    /// A durable call, beside the same steps on Redis
    DurableCall,
    /// The same after a million calls
    ManyCalls,
    /// A reply to a waiting sub, beside nchan, NATS and Redis
    RoundTrip,
    /// The same with esubd on two cores, to profile its locks
    TwoCores,
    /// One prep into a pool of four, beside NATS
    Stream,
    /// The same in receipt mode, with and without a slow member on another key
    Receipts,
    /// The same with thousands of members
    ManyMembers,
    /// One stream to 1,000 readers of server-sent events, beside nchan
    FanOut,
    /// Memory for each such reader
    IdleReader,
    /// Memory for each waiting HTTP/1 sub
    IdleSub,
    /// Memory for each connected psub
    IdlePsub,
    /// CPU with nothing to do
    IdleServer,
    /// A million subs over HTTP/2
    ManySubs,
    /// One reply of 64 MiB
    LargeReply,
    /// Push, take and ack, beside Redis and beanstalkd
    DurableJob,
    /// The same where a sync costs nothing
    DurableJobTmpfs,
    /// Publishing over TLS in MiniQueue's dialect
    Miniqueue,
    /// The latency of a durable call with HTTP workers
    Call,
    /// Ten million jobs queued
    Backlog,
    /// Takes among 100,000 groups, and behind a million jobs of a blocked one
    Groups,
    /// Looking up and cancelling one job of ten million
    OneJob,
    /// Round trips in a cluster on Redis
    Cluster,
    /// What a job in a cluster costs Redis, beside BullMQ
    ClusterJob,
}

impl Workload {
    pub async fn run(self, bench: &Bench) -> Table {
        match self {
            Self::Python => python::run(bench).await,
            Self::LiveCall => live_call::over_http(bench).await,
            Self::LiveSockets => live_call::on_sockets(bench).await,
            Self::SlowWorker => live_call::with_slow_worker(bench).await,
            Self::DurableCall => durable_call::beside_redis(bench).await,
            Self::ManyCalls => durable_call::after_many(bench).await,
            Self::RoundTrip => round_trip::beside_peers(bench).await,
            Self::TwoCores => round_trip::on_two_cores(bench).await,
            Self::Stream => stream::beside_nats(bench).await,
            Self::Receipts => stream::with_receipts(bench).await,
            Self::ManyMembers => stream::with_many_members(bench).await,
            Self::FanOut => fan_out::beside_nchan(bench).await,
            Self::IdleReader => fan_out::idle_readers(bench).await,
            Self::IdleSub => idle_connections::subs(bench).await,
            Self::IdlePsub => idle_connections::psubs(bench).await,
            Self::IdleServer => idle_server::run(bench).await,
            Self::ManySubs => many_subs::run(bench).await,
            Self::LargeReply => large_reply::run(bench).await,
            Self::DurableJob => durable_job::on_disk(bench).await,
            Self::DurableJobTmpfs => durable_job::on_tmpfs(bench).await,
            Self::Miniqueue => miniqueue::run(bench).await,
            Self::Call => call::run(bench).await,
            Self::Cluster => cluster::round_trips(bench).await,
            Self::ClusterJob => cluster::jobs(bench).await,
            Self::Groups => long_queues::groups(bench).await,
            Self::OneJob => long_queues::one_job(bench).await,
            Self::Backlog => backlog::run(bench).await,
        }
    }
}

impl Display for Workload {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
