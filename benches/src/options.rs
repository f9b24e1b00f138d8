//! The command line, and the sizes that follow from it.

use std::path::PathBuf;
use std::time::Duration;

use crate::kind::Kind;

#[derive(clap::Args)]
pub struct Options {
    /// The esubd binary
    #[arg(long, value_name = "PATH")]
    pub esubd: Option<PathBuf>,
    /// An earlier esubd binary, which runs each of esubd's rows too, turn by turn
    #[arg(long, value_name = "PATH")]
    pub before: Option<PathBuf>,
    /// Run only these servers
    #[arg(long, value_delimiter = ',', value_name = "SERVERS")]
    pub only: Vec<Kind>,
    /// Run only the rows whose name contains this
    #[arg(long, value_name = "TEXT")]
    pub row: Option<String>,
    /// Runs of each row, of which the median counts [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    runs: Option<u32>,
    /// Length of a timed run [default: 5]
    #[arg(long, value_parser = seconds)]
    seconds: Option<Duration>,
    /// Subs held over HTTP/2 in `many-subs` [default: 1000000]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1_001..))]
    subs: Option<u32>,
    /// Jobs queued in `backlog` and `one-job`; `groups` has a tenth [default: 10000000]
    #[arg(long, value_parser = clap::value_parser!(u32).range(10_001..))]
    jobs: Option<u32>,
    /// Calls made first in `many-calls` [default: 1000000]
    #[arg(long)]
    calls: Option<u32>,
    /// Tiny sizes: shows that everything works, and measures nothing worth keeping
    #[arg(long)]
    pub quick: bool,
    /// Print the server's pid and pause before each measurement, to attach `perf record -p`
    #[arg(long, value_parser = seconds, value_name = "SECONDS")]
    pub hold: Option<Duration>,
    /// Write results.md, hardware.md and chart.svg here
    #[arg(long, value_name = "FOLDER")]
    pub out: Option<PathBuf>,
    /// Where the servers get their temporary folders; it should be on a real disk
    #[arg(long, value_name = "FOLDER", default_value = "/var/tmp")]
    pub scratch: PathBuf,
    /// The same for `durable-job-tmpfs`
    #[arg(long, value_name = "FOLDER", default_value = "/dev/shm")]
    pub tmpfs: PathBuf,
}

pub struct Sizes {
    pub runs: u32,
    pub timed: Duration,
    /// From the last idle connection to the reading of memory.
    pub settle: Duration,
    /// How long an idle server is watched: at full size, past a flush of its metrics.
    pub watch: Duration,
    pub idle_connections: usize,
    pub few_subs: usize,
    pub many_subs: usize,
    pub many_members: usize,
    pub large_reply: usize,
    pub few_jobs: usize,
    pub many_jobs: usize,
    pub many_calls: usize,
    pub python_callers: usize,
}

const FULL: Sizes = Sizes {
    runs: 3,
    timed: Duration::from_secs(5),
    settle: Duration::from_secs(3),
    watch: Duration::from_secs(11),
    idle_connections: 10_000,
    few_subs: 1_000,
    many_subs: 1_000_000,
    many_members: 4_000,
    large_reply: 64 << 20,
    few_jobs: 10_000,
    many_jobs: 10_000_000,
    many_calls: 1_000_000,
    python_callers: 200,
};

const QUICK: Sizes = Sizes {
    runs: 1,
    timed: Duration::from_millis(150),
    settle: Duration::from_millis(250),
    watch: Duration::from_millis(100),
    idle_connections: 100,
    few_subs: 10,
    many_subs: 1_000,
    many_members: 40,
    large_reply: 1 << 20,
    few_jobs: 200,
    many_jobs: 2_000,
    many_calls: 200,
    python_callers: 8,
};

impl Options {
    pub fn sizes(&self) -> Sizes {
        let base = if self.quick { QUICK } else { FULL };
        Sizes {
            runs: self.runs.unwrap_or(base.runs),
            timed: self.seconds.unwrap_or(base.timed),
            many_subs: self.subs.map_or(base.many_subs, |subs| subs as usize),
            many_jobs: self.jobs.map_or(base.many_jobs, |jobs| jobs as usize),
            many_calls: self.calls.map_or(base.many_calls, |calls| calls as usize),
            ..base
        }
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse::<f64>().ok().filter(|seconds| (0.001..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected 0.001 to 600 seconds")
}
