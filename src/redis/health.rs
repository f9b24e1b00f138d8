//! What is wrong with Redis, and whether it stops everything or only some things.

use std::sync::Arc;
use std::time::Duration;

use ::redis::cmd;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::connection::Connection;
use super::routes::{Lane, Routes};
use super::send::describe;
use super::{Error, Link, Request, Shared, Value};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How long a setback is reported after it was last seen.
const REMEMBERED: Duration = Duration::from_secs(3);
/// A replica reports every second, so one that has not for longer than this confirms nothing.
const MOST_LAG_SECONDS: u64 = 2;

/// None of these waits for anything: Redis is probed all the time.
impl Link {
    /// What is down, if a primary is or published messages do not arrive.
    pub fn trouble(&self) -> Option<String> {
        let outage = self.shared.outage.lock().clone();
        let reason = outage.or_else(|| self.shared.routes().trouble());
        let reason = reason.or_else(|| self.shared.listener.trouble())?;
        Some(Error::Down(reason).to_string())
    }

    /// The same, unless some shard of a Cluster still serves.
    pub fn outage(&self) -> Option<String> {
        let serves = || self.shared.outage.lock().is_none() && self.shared.routes().has_any_up();
        self.trouble().filter(|_| !(self.is_sharded() && serves()))
    }

    /// Why any request may fail: trouble, a slot that is being moved, or too few replicas.
    pub fn degradation(&self) -> Option<String> {
        let setback = self.shared.setback.lock().clone();
        let recent = setback.filter(|(seen, _)| seen.elapsed() < REMEMBERED);
        self.trouble().or(recent.map(|(_, reason)| reason))
    }

    pub fn is_sharded(&self) -> bool {
        self.keys().parts().len() > 1
    }
}

impl Shared {
    pub(super) fn report(&self, outage: Option<String>) {
        let mut current = self.outage.lock();
        // Several sentinels can each have a reason, and their connections log those.
        let headline = |reason: &str| reason.split(':').next().map(str::to_owned);
        if let Some(reason) = &outage
            && current.as_deref().and_then(headline) != headline(reason)
        {
            tracing::warn!(%reason, "Redis is unavailable");
        }
        *current = outage;
    }

    pub(super) fn note_setback(&self, reason: String) {
        let mut setback = self.setback.lock();
        if setback.as_ref().is_none_or(|(seen, _)| seen.elapsed() >= REMEMBERED) {
            tracing::warn!(%reason, "Redis fails some requests");
        }
        *setback = Some((Instant::now(), reason));
    }
}

/// Looks for setbacks, so that they show before a request meets them.
pub async fn run(shared: Arc<Shared>) {
    // A slot that is being moved refuses a command for several keys that it lacks.
    let probe = |part: &String| {
        Request::command("EXISTS", format!("{part}absent")).arg(format!("{part}absent:too"))
    };
    let parts = shared.keys.parts();
    let probes: Vec<_> = parts.iter().filter(|_| parts.len() > 1).map(probe).collect();
    loop {
        tokio::time::sleep(PROBE_INTERVAL).await;
        let routes = shared.routes();
        let connections = routes.primaries.iter().flat_map(|it| it.peer(Lane::Quick).connection());
        let examinations = connections.map(async |connection| {
            let stuck = stuck_slot(&connection, &routes, &probes).await;
            if let Some(reason) =
                stuck.or(missing_replicas(&connection, shared.dialer.replicas).await)
            {
                shared.note_setback(format!("{}: {reason}", connection.address));
            }
        });
        drop(tokio::time::timeout(PROBE_INTERVAL, join_all(examinations)).await);
        if !routes.primaries.is_empty()
            && let Some(lost) = probes.iter().find(|probe| routes.serving(probe.slot).is_none())
        {
            shared.note_setback(format!("no primary serves slot {}", lost.slot));
        }
    }
}

async fn stuck_slot(primary: &Connection, routes: &Routes, probes: &[Request]) -> Option<String> {
    let is_its = |probe: &&Request| {
        routes.serving(probe.slot).is_some_and(|owner| owner.address == primary.address)
    };
    let probes: Vec<_> = probes.iter().filter(is_its).collect();
    if probes.is_empty() {
        return None;
    }
    let replies = primary.send_all(&probes, false).await.ok()?;
    probes.iter().zip(replies).find_map(|(probe, reply)| match reply {
        Value::ServerError(refusal) => match refusal.code() {
            "ASK" | "TRYAGAIN" => Some(format!("slot {} is being moved", probe.slot)),
            "CLUSTERDOWN" => Some(describe(&refusal)),
            _ => None,
        },
        _ => None,
    })
}

async fn missing_replicas(primary: &Connection, wanted: u16) -> Option<String> {
    if wanted == 0 {
        return None;
    }
    let info: String = primary.query(cmd("INFO").arg("replication")).await.ok()?;
    let lag = |line: &str| line.split(',').find_map(|it| it.strip_prefix("lag=")?.parse().ok());
    let lags = info.lines().filter(|line| line.contains("state=online")).filter_map(lag);
    let found = lags.filter(|lag: &u64| *lag <= MOST_LAG_SECONDS).count();
    (found < wanted.into())
        .then(|| format!("{found} of {wanted} replicas are in step (ESUB_REDIS_REPLICAS)"))
}
