//! What Linux knows about a server's processes.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

/// A process and its children, such as nginx's master and worker.
#[derive(Clone, Default)]
pub struct Family(Vec<Pid>);

impl Family {
    pub fn alone(pid: Pid) -> Self {
        Self(vec![pid])
    }

    pub fn of(parent: Pid) -> Result<Self> {
        let pids = fs::read_dir("/proc")?
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Pid::from_raw));
        let is_child =
            |pid: &Pid| status(*pid, "PPid").is_ok_and(|of| of == parent.as_raw() as u64);
        Ok(Self([parent].into_iter().chain(pids.filter(is_child)).collect()))
    }

    /// Counts `other`'s processes as part of this server.
    pub fn adopt(&mut self, other: &Self) {
        self.0.extend(&other.0);
    }

    pub fn pids(&self) -> &[Pid] {
        &self.0
    }

    /// User and system time of every thread, ended ones included, to the nanosecond.
    pub fn cpu_time(&self) -> Result<Duration> {
        self.0.iter().map(|&pid| Ok(Duration::from(clock_getcpuclockid(pid)?.now()?))).sum()
    }

    /// Resident bytes.
    pub fn rss(&self) -> Result<f64> {
        self.bytes("VmRSS")
    }

    pub fn peak_rss(&self) -> Result<f64> {
        self.bytes("VmHWM")
    }

    fn bytes(&self, field: &str) -> Result<f64> {
        self.0.iter().map(|&pid| Ok(status(pid, field)? as f64 * 1024.0)).sum()
    }
}

fn status(pid: Pid, name: &str) -> Result<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let value = field(&text, name).and_then(|value| value.trim_end_matches(" kB").parse().ok());
    value.with_context(|| format!("process {pid} has no {name}"))
}

/// The value of the first `name: value` line.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(found, _)| found.trim() == name).map(|(_, value)| value.trim())
}
