//! The cores the benchmark uses, and a description of what it ran on.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::unistd::Pid;

use crate::process::field;
use crate::report::{Metric, percentile};

const BULLMQ_VERSION: &str = "'BullMQ ' + require('bullmq/package.json').version";

const PYTHON_VERSIONS: &str = "from importlib.metadata import version as of; import platform; \
    print(f'Python {platform.python_version()}, nats-py', of('nats-py') + ', Celery', of('celery'))";

/// The cores that a process may run on.
#[derive(Clone, Copy, Default)]
pub enum Place {
    #[default]
    Server,
    Generator,
    Both,
    Anywhere,
}

pub struct Cores {
    server: usize,
    generator: usize,
    all: Vec<usize>,
}

impl Cores {
    /// Pins this thread to the last core it may use, leaving the first to the servers.
    pub fn claim() -> Result<Self> {
        let this_thread = Pid::from_raw(0);
        let allowed = sched_getaffinity(this_thread)?;
        let cores: Vec<usize> =
            (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect();
        let (&server, &generator) = cores.first().zip(cores.last()).context("no usable core")?;
        let mut own = CpuSet::new();
        own.set(generator)?;
        sched_setaffinity(this_thread, &own)?;
        Ok(Self { server, generator, all: cores })
    }

    /// A command that runs, in that place, the program that is added to it as an argument.
    /// It inherits none of esubd's settings.
    pub fn taskset(&self, place: Place) -> Command {
        let cores = match place {
            Place::Server => &[self.server][..],
            Place::Generator => &[self.generator],
            Place::Both => &[self.server, self.generator],
            Place::Anywhere => &self.all,
        };
        let list: Vec<_> = cores.iter().map(ToString::to_string).collect();
        let mut command = Command::new("taskset");
        command.args(["-c", &list.join(",")]);
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"ESUB_") {
                command.env_remove(name);
            }
        }
        command
    }
}

/// CPU time used on all cores since boot, with what a hypervisor gave to other guests.
pub fn busy_time() -> Result<Duration> {
    let ticks = busy_ticks(&fs::read_to_string("/proc/stat")?).context("unreadable /proc/stat")?;
    Ok(Duration::from_millis(10 * ticks))
}

fn busy_ticks(stat: &str) -> Option<u64> {
    let fields = stat.lines().next()?.split_whitespace().skip(1);
    let ticks: Vec<u64> = fields.map_while(|field| field.parse().ok()).collect();
    let [user, nice, system, _idle, _iowait, irq, softirq, steal] = *ticks.first_chunk()?;
    Some(user + nice + system + irq + softirq + steal)
}

pub fn is_tmpfs(folder: &Path) -> Result<bool> {
    Ok(statfs(folder)?.filesystem_type() == TMPFS_MAGIC)
}

/// The median time to append a page and sync it, on which every durable figure turns.
fn sync_time(folder: &Path) -> Option<f64> {
    let mut file = tempfile::tempfile_in(folder).ok()?;
    let append = |_| {
        let began = Instant::now();
        file.write_all(&[1; 4096])?;
        file.sync_data()?;
        Ok(began.elapsed().as_secs_f64())
    };
    percentile(&mut (0..101).map(append).collect::<io::Result<Vec<_>>>().ok()?, 0.5)
}

/// A Markdown list of the hardware and the servers' versions.
pub fn describe(cores: &Cores, scratch: &Path, esubd: Option<&Path>) -> String {
    let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
    let (cpus, memory) = (read("/proc/cpuinfo"), read("/proc/meminfo"));
    let model = field(&cpus, "model name").unwrap_or(std::env::consts::ARCH);
    let is_virtual = field(&cpus, "flags").is_some_and(|flags| flags.contains("hypervisor"));
    let kibibytes =
        field(&memory, "MemTotal").and_then(|text| text.split(' ').next()?.parse().ok());
    let file_system =
        first_line(Command::new("findmnt").args(["-no", "FSTYPE", "-T"]).arg(scratch));
    let sync =
        sync_time(scratch).map(|time| format!(", where a sync takes {}", Metric::P50.format(time)));
    let versions = [
        esubd.and_then(|path| first_line(Command::new(path).arg("--version"))),
        package_version("nginx"),
        package_version("libnginx-mod-nchan"),
        first_line(Command::new("nats-server").arg("--version"))
            .map(|line| line.replace(": v", " ")),
        package_version("redis-server"),
        package_version("beanstalkd"),
        first_line(Command::new("node").args(["--print", BULLMQ_VERSION])),
        first_line(Command::new("python3").args(["-c", PYTHON_VERSIONS])),
    ];
    format!(
        "- {} {}cores of {model}, {:.0} GiB of memory, Linux {}, data on {}{}\n\
         - Server on core {}, load generator on core {}, over loopback\n\
         - {}\n",
        cores.all.len(),
        if is_virtual { "virtual " } else { "" },
        kibibytes.unwrap_or(0.0) / f64::from(1 << 20),
        read("/proc/sys/kernel/osrelease").trim().split('-').next().unwrap_or_default(),
        file_system.as_deref().unwrap_or("an unknown file system"),
        sync.unwrap_or_default(),
        cores.server,
        cores.generator,
        versions.into_iter().flatten().collect::<Vec<_>>().join(", "),
    )
}

fn package_version(package: &str) -> Option<String> {
    let format = "${Package} ${source:Upstream-Version}";
    first_line(Command::new("dpkg-query").args(["-W", "-f", format, package]))
}

fn first_line(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    String::from_utf8_lossy(&output.stdout).lines().next().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_does_not_count_as_busy() {
        assert_eq!(busy_ticks("cpu  1 2 4 1000 2000 8 16 32 0 0\ncpu0 1\n"), Some(63));
        assert_eq!(busy_ticks("cpu  1 2\n"), None);
    }
}
