//! `esubd migrate`.

use std::io::Write;

use clap::Args;

use crate::config::queues::DataSetting;
use crate::config::redis::RedisSettings;
use crate::redis::Link;
use crate::store::migrate::{Moved, migrate};

#[derive(Debug, Args)]
pub struct Migrate {
    #[command(flatten)]
    data: DataSetting,
    #[command(flatten)]
    redis: RedisSettings,
}

impl Migrate {
    pub fn run(&self) -> Result<(), String> {
        let file = self.data.file().ok_or("a store in memory cannot be moved (ESUB_DATA)")?;
        let runtime = tokio::runtime::Runtime::new().map_err(|error| error.to_string())?;
        let moved = runtime.block_on(async {
            let link = Link::start(&self.redis).await?;
            let link = link.ok_or("name the Redis to move to with --cluster or ESUB_CLUSTER")?;
            link.wait_until_up().await?;
            migrate(file, &link).await
        })?;
        let report = match moved {
            None => format!("{} is in Redis already", file.display()),
            Some(Moved { queues, jobs, replies, calls, records, streams }) => format!(
                "copied {} to Redis: queues {queues}, jobs {jobs}, stored replies {replies}, \
                 calls {calls}, records {records}, streams {streams}",
                file.display()
            ),
        };
        // The copy is made, whether or not anyone reads this.
        drop(writeln!(std::io::stdout(), "{report}"));
        Ok(())
    }
}
