//! Warnings about a Redis that is set up to lose data.

use ::redis::{InfoDict, cmd};

use super::connection::Connection;

/// Reads `INFO` where it can, since hosted services tend to withhold `CONFIG`.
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
    let truncated = cmd("CONFIG").arg("GET").arg("aof-load-truncated").clone();
    if info.get::<u8>("aof_enabled") == Some(1)
        && let Ok(setting) = connection.query::<Vec<String>>(&truncated).await
        && setting.last().is_some_and(|value| value == "yes")
    {
        tracing::warn!(
            %server,
            "after a crash Redis may load half of a script's writes: set aof-load-truncated no"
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
