//! Settings of the store and the queues.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use crate::base::units::{count, positive_duration, size};

/// What a store in memory may take up unless told otherwise.
const MEMORY_MAX_BYTES: usize = 1 << 30;

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Storage")]
pub struct StoreSettings {
    #[command(flatten)]
    pub data: DataSetting,
    /// Refuse new jobs and stored replies once the store holds this much [default: no limit for a
    /// file, 1GiB in memory]
    #[arg(long, env = "ESUB_DATA_MAX_BYTES", value_name = "SIZE", value_parser = size)]
    data_max_bytes: Option<usize>,
    /// Most queues that may exist
    #[arg(long, env = "ESUB_MAX_QUEUES", value_name = "N", default_value = "100000", value_parser = count)]
    pub max_queues: NonZeroUsize,
    /// Most streams that may exist
    #[arg(long, env = "ESUB_MAX_STORED_STREAMS", value_name = "N", default_value = "100000", value_parser = count)]
    pub max_stored_streams: NonZeroUsize,
    /// Most that the workers of one call may emit, counted as stored events
    #[arg(long, env = "ESUB_MAX_OUTPUT", value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    pub max_output: usize,
    /// How long stored replies and the outcomes of calls are kept
    #[arg(long, env = "ESUB_REPLAY_TTL", value_name = "DURATION", default_value = "1d", value_parser = positive_duration)]
    pub replay_ttl: Duration,
    /// Refuse to store more replies once they take up this much
    #[arg(long, env = "ESUB_REPLAY_MAX_BYTES", value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    pub replay_max_bytes: usize,
}

// Apart, since commands other than the server need it too.
#[derive(Clone, Debug, Args)]
pub struct DataSetting {
    /// File for queues and stored replies, created at first need; or `memory`
    #[arg(long, env = "ESUB_DATA", value_name = "PATH", default_value = "esubd.db")]
    data: PathBuf,
}

impl DataSetting {
    /// `None` for a store in memory.
    pub fn file(&self) -> Option<&Path> {
        (self.data.as_os_str() != "memory").then_some(&self.data)
    }
}

impl StoreSettings {
    pub fn max_bytes(&self) -> Option<usize> {
        self.data_max_bytes.or(self.data.file().is_none().then_some(MEMORY_MAX_BYTES))
    }
}
