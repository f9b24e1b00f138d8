//! Queues and workers.

use std::time::Duration;

use super::{damaged, millis, unmarked};
use crate::store::redis::operation::{Operation, exact, maybe};
use crate::store::*;

/// All but `must_exist`.
pub fn add_change(operation: &mut Operation, change: &QueueChange) {
    let QueueChange { lease, delay, retention, timeout, backoff, max_backoff, .. } = *change;
    for span in [lease, delay, retention, timeout, backoff, max_backoff] {
        operation.push(maybe(span.map(millis)));
    }
    let (max_jobs, paused) = (change.max_jobs.map(exact), change.paused.map(u8::from));
    operation.push((maybe(change.max_attempts), maybe(max_jobs), maybe(paused)));
}

pub fn add_settings(operation: &mut Operation, settings: QueueSettings) {
    let QueueSettings { lease, delay, retention, timeout, backoff, max_backoff, .. } = settings;
    operation.push(&[lease, delay, retention, timeout, backoff, max_backoff].map(millis)[..]);
    operation.push((settings.max_attempts, exact(settings.max_jobs), settings.paused));
}

pub fn add_totals(operation: &mut Operation, totals: Totals) {
    let Totals { pushed, taken, acked, failed, died, expired, cancelled } = totals;
    operation.push(&[pushed, taken, acked, failed, died, expired, cancelled].map(exact)[..]);
}

pub type TotalsReply = [u64; 7];

pub fn totals([pushed, taken, acked, failed, died, expired, cancelled]: TotalsReply) -> Totals {
    Totals { pushed, taken, acked, failed, died, expired, cancelled }
}

type SettingsReply = (u64, u64, u64, u64, u64, u64, u32, u64, bool);

fn settings(reply: SettingsReply) -> QueueSettings {
    let (lease, delay, retention, timeout, backoff, max_backoff, max_attempts, max_jobs, paused) =
        reply;
    let [lease, delay, retention, timeout, backoff, max_backoff] =
        [lease, delay, retention, timeout, backoff, max_backoff].map(Duration::from_millis);
    QueueSettings {
        lease,
        delay,
        retention,
        timeout,
        backoff,
        max_backoff,
        max_attempts,
        max_jobs,
        paused,
    }
}

pub type QueueReply =
    (String, SettingsReply, (Millis, Millis), [u64; 4], TotalsReply, [u64; 3], Option<u64>);

/// The queue, with nobody waiting.
pub fn queue(reply: QueueReply) -> Result<QueueInfo> {
    let (name, settings, (created, updated), counts, totals, rates, oldest) = reply;
    Ok(QueueInfo {
        name: QueueName::new(&name).map_err(|_| damaged("queue name"))?,
        settings: self::settings(settings),
        created,
        updated,
        counts: self::counts(counts),
        totals: self::totals(totals),
        rates: traffic(rates),
        oldest_age: oldest.map(Duration::from_millis),
        waiting: 0,
    })
}

pub fn counts([ready, delayed, leased, dead]: [u64; 4]) -> Counts {
    Counts { ready, delayed, leased, dead }
}

pub fn traffic([pushed, taken, acked]: [u64; 3]) -> Traffic {
    Traffic { pushed, taken, acked }
}

pub type WorkerReply = (String, Vec<String>, Millis, Millis, u64, u64, bool);

pub fn worker(reply: WorkerReply) -> Worker {
    let (name, queues, started, last_seen, processed, failed, registered) = reply;
    let name = unmarked(&name).unwrap_or_default();
    Worker { name, queues, started, last_seen, processed, failed, registered }
}
