//! Warnings about a Redis that is set up to lose data.

use ::redis::{InfoDict, cmd};

use super::connection::Connection;

/// Reads `INFO`, since hosted services tend to withhold `CONFIG`.
pub async fn give(connection: &Connection) {
    let server = &connection.address;
    let Ok(info) = connection.query::<InfoDict>(&cmd("INFO")).await else {
        return tracing::warn!(%server, "Redis refuses INFO, so its durability is unchecked");
    };
    if info.get::<u8>("aof_enabled") == Some(0) {
        tracing::warn!(
            %server,
            "Redis has no append-only file, so a restart loses acknowledged jobs: set appendonly yes"
        );
    }
    if let Some(policy) = info.get::<String>("maxmemory_policy").filter(|it| it != "noeviction") {
        tracing::warn!(
            %server,
            %policy,
            "Redis may evict esubd's keys when it is full: set maxmemory-policy noeviction"
        );
    }
}
