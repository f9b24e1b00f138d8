//! Queues, their schedules, and workers.

use std::time::Duration;

use super::{damaged, millis, unmarked};
use crate::store::redis::operation::{Operation, exact, maybe};
use crate::store::time::LATEST;
use crate::store::*;

/// All but `must_exist`.
pub fn add_change(operation: &mut Operation, change: &QueueChange) {
    let QueueChange { lease, delay, retention, timeout, backoff, max_backoff, .. } = *change;
    for span in [lease, delay, retention, timeout, backoff, max_backoff] {
        operation.push(maybe(span.map(millis)));
    }
    let (max_jobs, paused) = (change.max_jobs.map(exact), change.paused.map(u8::from));
    operation.push((maybe(change.max_attempts), maybe(max_jobs), maybe(paused)));
    operation.push((maybe(change.group_concurrency), maybe(change.concurrency)));
    let (jobs, per) = change.rate.map(rate_numbers).unzip();
    operation.push((maybe(jobs), maybe(per)));
}

/// No rate is one of no jobs.
fn rate_numbers(rate: Option<Rate>) -> (u32, Millis) {
    rate.map_or((0, 0), |Rate { jobs, per }| (jobs.max(1), millis(per)))
}

pub fn add_settings(operation: &mut Operation, settings: QueueSettings) {
    let QueueSettings { lease, delay, retention, timeout, backoff, max_backoff, .. } = settings;
    operation.push(&[lease, delay, retention, timeout, backoff, max_backoff].map(millis)[..]);
    operation.push((settings.max_attempts, exact(settings.max_jobs), settings.paused));
    operation
        .push((settings.group_concurrency, settings.concurrency))
        .push(rate_numbers(settings.rate));
}

pub fn add_totals(operation: &mut Operation, totals: Totals) {
    let Totals { pushed, taken, acked, failed, died, expired, cancelled } = totals;
    operation.push(&[pushed, taken, acked, failed, died, expired, cancelled].map(exact)[..]);
}

pub type TotalsReply = [u64; 7];

pub fn totals([pushed, taken, acked, failed, died, expired, cancelled]: TotalsReply) -> Totals {
    Totals { pushed, taken, acked, failed, died, expired, cancelled }
}

/// The spans, `max_attempts` and `max_jobs`; `paused`; and the limits of a fleet.
type SettingsReply = ([u64; 8], bool, (u32, u32, u32, u64));

fn settings((numbers, paused, limits): SettingsReply) -> QueueSettings {
    let [spans @ .., max_attempts, max_jobs] = numbers;
    let [lease, delay, retention, timeout, backoff, max_backoff] = spans.map(Duration::from_millis);
    let (group_concurrency, concurrency, jobs, per) = limits;
    QueueSettings {
        lease,
        delay,
        retention,
        timeout,
        backoff,
        max_backoff,
        max_attempts: max_attempts.try_into().unwrap_or(u32::MAX),
        max_jobs,
        paused,
        group_concurrency,
        concurrency,
        rate: (jobs > 0).then_some(Rate { jobs, per: Duration::from_millis(per) }),
    }
}

pub type QueueReply = (
    String,
    SettingsReply,
    (Millis, Millis),
    [u64; 4],
    TotalsReply,
    [u64; 3],
    Option<u64>,
    Option<String>,
);

/// The queue, with nobody waiting.
pub fn queue(reply: QueueReply) -> Result<QueueInfo> {
    let (name, settings, (created, updated), counts, totals, rates, oldest, held_back) = reply;
    Ok(QueueInfo {
        name: QueueName::new(&name).map_err(|_| damaged("queue name"))?,
        settings: self::settings(settings),
        created,
        updated,
        counts: self::counts(counts),
        totals: self::totals(totals),
        rates: traffic(rates),
        oldest_age: oldest.map(Duration::from_millis),
        held_back: held_back.map(|reason| match &*reason {
            "paused" => HeldBack::Paused,
            "concurrency" => HeldBack::Concurrency,
            "rate" => HeldBack::Rate,
            _ => HeldBack::Groups,
        }),
        waiting: 0,
    })
}

pub fn counts([ready, delayed, leased, dead]: [u64; 4]) -> Counts {
    Counts { ready, delayed, leased, dead }
}

pub fn traffic([pushed, taken, acked]: [u64; 3]) -> Traffic {
    Traffic { pushed, taken, acked }
}

pub fn time(time: Millis) -> Millis {
    time.clamp(-LATEST, LATEST)
}

pub fn add_schedule(operation: &mut Operation, Schedule { name, spec, next }: &Schedule) {
    operation.push((name, time(*next))).push(&spec[..]);
}

pub type ScheduleReply = (String, Millis, Vec<u8>);

pub fn schedule((name, next, spec): ScheduleReply) -> Schedule {
    Schedule { name, spec: spec.into(), next }
}

pub type WorkerReply = (String, Vec<String>, Millis, Millis, u64, u64, bool);

pub fn worker(reply: WorkerReply) -> Worker {
    let (name, queues, started, last_seen, processed, failed, registered) = reply;
    let name = unmarked(&name).unwrap_or_default();
    Worker { name, queues, started, last_seen, processed, failed, registered }
}
