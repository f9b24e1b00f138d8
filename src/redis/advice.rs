//! Warnings about a Redis that is set up to lose data, or to fail as a whole.

use ::redis::{InfoDict, cmd};

use super::connection::Connection;

/// Reads `INFO` where it can, since hosted services tend to withhold `CONFIG`.
pub async fn give(connection: &Connection, is_cluster: bool, wants_replicas: bool) {
    let server = &connection.address;
    let info = connection.query::<InfoDict>(&cmd("INFO")).await.ok();
    let from_info = |field| info.as_ref()?.get::<String>(field);
    let mut unchecked = Vec::new();
    let mut check = async |setting: &'static str, known: Option<String>, good: &str, risk: &str| {
        let value = match known {
            Some(value) => Some(value),
            None => configured(connection, setting).await,
        };
        match &value {
            Some(value) if value == good => {}
            Some(value) => tracing::warn!(%server, %value, "{risk}: set {setting} {good}"),
            None => unchecked.push(format!("{setting} {good}")),
        }
        value
    };
    let has_log = from_info("aof_enabled").map(|it| if it == "1" { "yes" } else { "no" }.into());
    let risk = "Redis has no append-only file, so a restart loses acknowledged jobs";
    if check("appendonly", has_log, "yes", risk).await.as_deref() != Some("no") {
        let risk = "after a crash Redis may load half of a script's writes";
        check("aof-load-truncated", None, "no", risk).await;
    }
    let risk = "Redis may evict esubd's keys when it is full";
    check("maxmemory-policy", from_info("maxmemory_policy"), "noeviction", risk).await;
    if is_cluster {
        let risk = "one lost shard stops the whole Cluster";
        check("cluster-require-full-coverage", None, "no", risk).await;
    }
    if wants_replicas && info.is_none() {
        unchecked.push("enough replicas".into());
    }
    if !unchecked.is_empty() && !connection.is_closed() {
        let unchecked = unchecked.join(", ");
        tracing::warn!(%server, "Redis withholds CONFIG or INFO: could not check for {unchecked}");
    }
}

async fn configured(connection: &Connection, setting: &str) -> Option<String> {
    connection.query::<Vec<String>>(cmd("CONFIG").arg("GET").arg(setting)).await.ok()?.pop()
}
