//! What all workloads share: the settings, and the taking of turns.

use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use crate::kind::Kind;
use crate::machine::Cores;
use crate::options::{Options, Sizes};
use crate::process::Family;
use crate::report::{Row, Sample};

/// The peers size their tables by the limit, so more than is needed would cost them memory.
const MAX_OPEN_FILES: u64 = 20_000;

/// One row of a table: a server, and what the workload needs to know to run it.
pub struct Case<T> {
    pub name: String,
    pub kind: Kind,
    pub variant: T,
}

impl<T> Case<T> {
    pub fn new(kind: Kind, detail: &str, variant: T) -> Self {
        let name = if detail.is_empty() { kind.to_string() } else { format!("{kind}, {detail}") };
        Self { name, kind, variant }
    }
}

impl From<Kind> for Case<()> {
    fn from(kind: Kind) -> Self {
        Self::new(kind, "", ())
    }
}

pub struct Bench {
    pub options: Options,
    pub sizes: Sizes,
    pub cores: Cores,
    pub open_files: u64,
    /// Where esubd sends its metrics.
    pub statsd: UdpSocket,
    esubd: Option<PathBuf>,
}

impl Bench {
    pub fn new(options: Options) -> Result<Self> {
        let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let open_files = hard_limit.min(MAX_OPEN_FILES);
        setrlimit(Resource::RLIMIT_NOFILE, open_files, hard_limit)?;
        let esubd = options
            .esubd
            .as_ref()
            .map(|path| path.canonicalize().with_context(|| format!("--esubd {}", path.display())));
        let bench = Self {
            esubd: esubd.transpose()?,
            sizes: options.sizes(),
            cores: Cores::claim()?,
            statsd: UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?,
            open_files,
            options,
        };
        if bench.includes(Kind::Esubd) {
            bench.esubd()?;
        }
        Ok(bench)
    }

    pub fn esubd(&self) -> Result<&Path> {
        self.esubd.as_deref().context("name the binary with --esubd PATH")
    }

    pub fn temp_folder(&self) -> Result<TempDir> {
        let scratch = std::path::absolute(&self.options.scratch)?;
        Ok(TempDir::with_prefix_in("esubd-bench-", scratch)?)
    }

    /// Gives a profiler time to attach, if that was asked for.
    pub async fn hold(&self, server: &Family) {
        if let Some(pause) = self.options.hold {
            let pids: Vec<_> = server.pids().iter().map(ToString::to_string).collect();
            eprintln!("    measuring in {pause:?}: perf record -p {}", pids.join(","));
            sleep(pause).await;
        }
    }

    /// Runs the cases in turn, round after round, so that drift in the machine falls on all alike.
    /// A case that fails keeps its error and sits out the remaining rounds.
    pub async fn compare<T>(
        &self,
        cases: impl IntoIterator<Item = Case<T>>,
        run: impl AsyncFn(&Case<T>) -> Result<Sample>,
    ) -> Vec<Row> {
        let text = self.options.row.as_deref().unwrap_or_default();
        let mut entries: Vec<(Case<T>, Result<Vec<Sample>>)> = cases
            .into_iter()
            .filter(|case| self.includes(case.kind) && case.name.contains(text))
            .map(|case| (case, Ok(Vec::new())))
            .collect();
        let limit = Duration::from_secs(if self.options.quick { 120 } else { 3_600 });
        for round in 1..=self.sizes.runs {
            for (case, outcome) in &mut entries {
                let Ok(samples) = outcome else { continue };
                let label = format!("  [{round}/{}] {}", self.sizes.runs, case.name);
                let result = timeout(limit, run(case)).await;
                match result.unwrap_or_else(|_| Err(anyhow!("not done after {limit:?}"))) {
                    Ok(sample) => {
                        eprintln!("{label}: {sample}");
                        samples.push(sample);
                    }
                    Err(error) => {
                        eprintln!("{label} FAILED: {error:#}");
                        *outcome = Err(error);
                    }
                }
            }
        }
        let row = |(case, outcome): (Case<T>, Result<Vec<Sample>>)| Row {
            name: case.name,
            kind: case.kind,
            outcome: outcome.map(|samples| Sample::median(&samples)),
        };
        entries.into_iter().map(row).collect()
    }

    fn includes(&self, kind: Kind) -> bool {
        self.options.only.is_empty() || self.options.only.contains(&kind)
    }
}
