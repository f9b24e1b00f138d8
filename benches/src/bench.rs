//! What all workloads share: the settings, and the taking of turns.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use crate::kind::Kind;
use crate::machine::{self, Cores};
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
    twin_of: Option<String>,
}

impl<T> Case<T> {
    pub fn new(kind: Kind, detail: &str, variant: T) -> Self {
        let name = if detail.is_empty() { kind.to_string() } else { format!("{kind}, {detail}") };
        Self { name, kind, variant, twin_of: None }
    }
}

impl From<Kind> for Case<()> {
    fn from(kind: Kind) -> Self {
        Self::new(kind, "", ())
    }
}

/// For each row, what is too dear to make again in every round.
pub struct Prepared<V>(RefCell<HashMap<String, Rc<V>>>);

impl<V> Default for Prepared<V> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<V> Prepared<V> {
    pub async fn get<T>(
        &self,
        case: &Case<T>,
        make: impl Future<Output = Result<V>>,
    ) -> Result<Rc<V>> {
        if let Some(made) = self.0.borrow().get(&case.name) {
            return Ok(made.clone());
        }
        let made = Rc::new(make.await?);
        self.0.borrow_mut().insert(case.name.clone(), made.clone());
        Ok(made)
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
    before: Option<PathBuf>,
    turn_of_before: Cell<bool>,
}

impl Bench {
    pub fn new(options: Options) -> Result<Self> {
        let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let open_files = hard_limit.min(MAX_OPEN_FILES);
        setrlimit(Resource::RLIMIT_NOFILE, open_files, hard_limit)?;
        let find = |flag: &str, path: &PathBuf| {
            path.canonicalize().with_context(|| format!("{flag} {}", path.display()))
        };
        let bench = Self {
            esubd: options.esubd.as_ref().map(|path| find("--esubd", path)).transpose()?,
            before: options.before.as_ref().map(|path| find("--before", path)).transpose()?,
            turn_of_before: Cell::new(false),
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

    /// The binary whose turn it is.
    pub fn esubd(&self) -> Result<&Path> {
        let binary = if self.turn_of_before.get() { &self.before } else { &self.esubd };
        binary.as_deref().context("name the binary with --esubd PATH")
    }

    pub fn temp_folder(&self) -> Result<TempDir> {
        folder_in(&self.options.scratch)
    }

    pub fn tmpfs_folder(&self) -> Result<TempDir> {
        let tmpfs = &self.options.tmpfs;
        let folder = folder_in(tmpfs)?;
        ensure!(
            machine::is_tmpfs(tmpfs)?,
            "{} is no tmpfs: choose another --tmpfs",
            tmpfs.display()
        );
        Ok(folder)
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
    pub async fn compare<T: Clone>(
        &self,
        cases: impl IntoIterator<Item = Case<T>>,
        run: impl AsyncFn(&Case<T>) -> Result<Sample>,
    ) -> Vec<Row> {
        let text = self.options.row.as_deref().unwrap_or_default();
        let mut entries: Vec<(Case<T>, Result<Vec<Sample>>)> = cases
            .into_iter()
            .filter(|case| self.includes(case.kind) && case.name.contains(text))
            .flat_map(|case| self.with_twin(case))
            .map(|case| (case, Ok(Vec::new())))
            .collect();
        let limit = Duration::from_secs(if self.options.quick { 120 } else { 3_600 });
        for round in 1..=self.sizes.runs {
            for (case, outcome) in &mut entries {
                let Ok(samples) = outcome else { continue };
                let label = format!("  [{round}/{}] {}", self.sizes.runs, case.name);
                self.turn_of_before.set(case.twin_of.is_some());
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
            twin_of: case.twin_of,
            outcome: outcome.map(|samples| Sample::median(&samples)),
        };
        entries.into_iter().map(row).collect()
    }

    /// The case, and with `--before` the same for the earlier binary.
    fn with_twin<T: Clone>(&self, case: Case<T>) -> impl Iterator<Item = Case<T>> {
        let twin = (case.kind == Kind::Esubd && self.before.is_some()).then(|| Case {
            name: case.name.replacen("esubd", "esubd before", 1),
            kind: case.kind,
            variant: case.variant.clone(),
            twin_of: Some(case.name.clone()),
        });
        [case].into_iter().chain(twin)
    }

    fn includes(&self, kind: Kind) -> bool {
        self.options.only.is_empty() || self.options.only.contains(&kind)
    }
}

fn folder_in(parent: &Path) -> Result<TempDir> {
    Ok(TempDir::with_prefix_in("esubd-bench-", std::path::absolute(parent)?)?)
}
