//! `esubd backup FILE`.

use std::path::PathBuf;

use clap::Args;

use crate::config::queues::DataSetting;
use crate::store::sqlite;

#[derive(Debug, Args)]
pub struct Backup {
    /// Where to write the copy; it must not exist yet
    file: PathBuf,
    #[command(flatten)]
    data: DataSetting,
}

impl Backup {
    pub fn run(&self) -> Result<(), String> {
        let source = self.data.file().ok_or("a store in memory cannot be copied (ESUB_DATA)")?;
        sqlite::backup(source, &self.file).map_err(|error| error.to_string())
    }
}
