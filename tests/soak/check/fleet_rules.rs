//! The rules of docs/fleet.md: groups, rates and schedules.

use std::collections::BTreeMap;

use super::circumstances::{Circumstances, GRACE};
use super::jobs::settlement;
use super::{Report, Story, Violation};
use crate::history::{Harm, Limits, Micros, Outcome, SECOND, Span, Tick, group_of};

/// The longest run of deliveries that is held to the rate.
const RUN: usize = 200;

/// `stories` are in the order of their ids.
pub fn queue<'a>(
    limits: &Limits,
    stories: impl Iterator<Item = &'a Story>,
    around: &Circumstances,
    report: &mut Report,
) {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for story in stories {
        if let Some(sent) = story.sent.as_ref().filter(|sent| sent.to == limits.queue) {
            groups.entry(group_of(sent.id)).or_default().push(story);
        }
    }
    for group in groups.values() {
        share(limits, group, report);
        if limits.group_concurrency == 1 {
            order(group, report);
        }
    }
    if let Some(jobs) = limits.rate {
        let deliveries = groups.values().flatten().flat_map(|story| &story.received);
        let takes = deliveries.map(|it| Span { from: it.asked, to: it.time }).collect();
        rate(jobs, takes, around, report);
    }
}

/// A settlement that is accepted proves that its job was leased until it was sent.
fn share(limits: &Limits, group: &[&Story], report: &mut Report) {
    let mut changes = Vec::new();
    for story in group {
        for delivery in &story.received {
            let settled = settlement(story, delivery).filter(|it| it.outcome == Outcome::Accepted);
            changes.extend(settled.into_iter().flat_map(|it| [(delivery.time, 1), (it.from, -1)]));
        }
    }
    changes.sort_unstable();
    let mut leased = 0;
    for (time, change) in changes {
        leased += change;
        if change > 0 && leased > limits.group_concurrency as isize {
            report.note(Err(Violation::OverLimit), &(limits, time));
        }
    }
}

/// No job is handed out until every one that was acknowledged before it has been acked.
fn order(group: &[&Story], report: &mut Report) {
    let mut not_before = 0;
    for story in group {
        if story.received.iter().any(|delivery| delivery.time < not_before) {
            report.note(Err(Violation::Overtook), story);
        }
        if story.sent.as_ref().is_some_and(|sent| sent.outcome.is_promise()) {
            let acks =
                story.settled.iter().filter(|it| it.is_ack && it.outcome != Outcome::Refused);
            not_before = not_before.max(acks.map(|ack| ack.from).min().unwrap_or(0));
        }
    }
}

fn rate(jobs: u64, mut takes: Vec<Span>, around: &Circumstances, report: &mut Report) {
    takes.sort_by_key(|take| take.from);
    for (place, first) in takes.iter().enumerate() {
        let mut span = *first;
        for (count, take) in (1..).zip(takes[place..].iter().take(RUN)) {
            span.to = span.to.max(take.to);
            if count > jobs + (jobs * (span.to - span.from)).div_ceil(SECOND) {
                let is_undone = around.during(span, |harm| *harm == Harm::Failover);
                let cause = is_undone.then_some(Some("rate: a failover undid takes"));
                report.note(cause.ok_or(Violation::OverLimit), &(count, span));
                break;
            }
        }
    }
}

/// Every second until `end` gives one job, unless a fault lets one run stand for several.
pub fn schedule(mut ticks: Vec<Tick>, end: Micros, around: &Circumstances, report: &mut Report) {
    ticks.sort_by_key(|tick| tick.scheduled);
    for (place, tick) in ticks.iter().enumerate() {
        let next = ticks.get(place + 1);
        if let Some(twin) = next.filter(|it| it.scheduled == tick.scheduled && it.job != tick.job) {
            let span = Span { from: tick.instant, to: tick.time.max(twin.time) };
            let is_undone = around.during(span, |harm| *harm == Harm::Failover);
            let cause = is_undone.then_some(Some("repeat: a failover undid a scheduled run"));
            report.note(cause.ok_or(Violation::Repeated), &(tick, twin));
        }
        let until = next.map_or(end, |next| next.instant).saturating_sub(SECOND / 2);
        for missed in (tick.instant + SECOND..until).step_by(SECOND as usize) {
            let span = Span { from: missed.saturating_sub(GRACE), to: missed + SECOND + GRACE };
            let cause = around.during(span, |_| true).then_some(Some("skipped: a run in a fault"));
            report.note(cause.ok_or(Violation::Lost), &("the run at", missed));
        }
    }
}
