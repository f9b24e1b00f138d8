//! The rules for jobs and calls.

use std::collections::HashSet;

use super::circumstances::{Circumstances, GRACE};
use super::{Finding, Story, Violation};
use crate::history::{Harm, Micros, Outcome, Received, Sent, Settled, Span, Way};

/// Leases run on the wall clock, in whole milliseconds.
const ROUNDING: Micros = 10_000;

pub fn check(sent: &Sent, story: &Story, around: &Circumstances) -> [Finding; 4] {
    let (undone, mut deliveries): (Vec<_>, Vec<_>) =
        story.received.iter().partition(|delivery| may_be_undone(story, delivery, around));
    deliveries.sort_by_key(|delivery| (delivery.number, delivery.time));
    let is_repeat = !undone.is_empty() && story.received.len() > 1;
    let highest = deliveries.last().map(|last| last.number);
    let latest = deliveries.iter().filter(|delivery| Some(delivery.number) == highest);
    [
        loss(sent, story, undone.iter().chain(latest).copied()),
        repeat(sent, story, &deliveries, around),
        refusals(sent, story, &deliveries, around),
        Ok(is_repeat.then_some("repeat: a failover undid the lease")),
    ]
}

pub fn settlement<'a>(story: &'a Story, delivery: &Received) -> Option<&'a Settled> {
    let is_its = |it: &&Settled| Some(it.attempt) == delivery.number && it.lease == delivery.lease;
    story.settled.iter().rfind(is_its)
}

/// A take does not wait for the replica. A settlement does, and so vouches for its take.
fn may_be_undone(story: &Story, delivery: &Received, around: &Circumstances) -> bool {
    let unreplicated = Span { from: delivery.time, to: delivery.time + GRACE };
    around.during(unreplicated, |harm| *harm == Harm::Failover)
        && settlement(story, delivery).is_none_or(|it| it.outcome != Outcome::Accepted)
}

/// A job must go on coming until an ack may have reached the server. Only a cancel excuses a loss.
fn loss<'a>(
    sent: &Sent,
    story: &Story,
    may_be_last: impl Iterator<Item = &'a Received>,
) -> Finding {
    let mut acks = may_be_last.filter_map(|last| settlement(story, last));
    let is_finished = acks.any(|it| it.is_ack && it.outcome != Outcome::Refused);
    let is_cancelled = story.cancel.as_ref().is_some_and(|it| it.outcome != Outcome::Refused);
    let has_ended = match sent.way {
        Way::Call => story.dismissed || is_finished && story.answered.is_some(),
        way => is_finished || is_cancelled || way.is_fleeting(),
    };
    let is_owed = sent.outcome.is_promise() || !story.received.is_empty();
    if is_owed && !has_ended { Err(Violation::Lost) } else { Ok(None) }
}

fn repeat(sent: &Sent, story: &Story, deliveries: &[&Received], around: &Circumstances) -> Finding {
    let why_over = |delivery: &Received, time| match settlement(story, delivery)
        .filter(|it| it.outcome != Outcome::Refused)
    {
        Some(Settled { is_ack: true, outcome: Outcome::Accepted, .. }) => None,
        Some(Settled { is_ack: false, .. }) => Some("repeat: the job was nacked"),
        _ if sent.way.is_fleeting() => Some("repeat: a live call or a job with a timeout"),
        _ => lease_end(delivery, time, around),
    };
    let mut cause = None;
    for (place, later) in deliveries.iter().enumerate() {
        for earlier in &deliveries[..place] {
            cause = if earlier.number == later.number {
                // A connection that ends can give the attempt back. Either may have had it first.
                let is_connections =
                    |it: &&&Received| it.leased_until.is_none() || sent.way == Way::Live;
                [earlier, later]
                    .into_iter()
                    .filter(is_connections)
                    .find_map(|it| why_over(it, later.time))
            } else {
                why_over(earlier, later.time)
            };
            cause.ok_or(Violation::Repeated)?;
        }
    }
    Ok(cause)
}

/// A lease is honoured for as long as it lasts.
fn refusals(
    sent: &Sent,
    story: &Story,
    deliveries: &[&Received],
    around: &Circumstances,
) -> Finding {
    let cancel = story.cancel.as_ref().filter(|cancel| cancel.outcome != Outcome::Refused);
    for delivery in deliveries.iter().filter(|_| !sent.way.is_fleeting()) {
        if let Some(refusal @ Settled { outcome: Outcome::Refused, .. }) =
            settlement(story, delivery)
            && cancel.is_none_or(|cancel| cancel.span.from > refusal.time)
        {
            lease_end(delivery, refusal.time, around).ok_or(Violation::LeaseBroken)?;
        }
    }
    Ok(None)
}

/// Why the delivery's lease may have been over at `time`.
fn lease_end(delivery: &Received, time: Micros, around: &Circumstances) -> Option<&'static str> {
    match delivery.leased_until {
        Some(until) if time + ROUNDING < until => return None,
        // On a socket it is also renewed for as long as that lives.
        Some(_) if delivery.socket.is_none() => return Some("repeat: the lease ran out"),
        _ => {}
    }
    if delivery.posted {
        let acking = around.while_held(Span { from: delivery.time, to: delivery.time }, "");
        return around
            .was_impaired(acking, None)
            .then_some("repeat: a push consumer's ack was not stored");
    }
    let session = around.session_of(delivery)?;
    // The worker learns of its socket's end after the server does.
    let span = Span { from: delivery.time.min(time), to: time };
    let has_closed = session.span.to <= time + GRACE
        || around.during(span, |harm| *harm == Harm::StopNode(session.node))
        || (session.broken || session.sent_away)
            && session.span.to <= around.while_held(span, &session.at).to;
    if has_closed {
        Some("repeat: the worker's socket closed")
    } else {
        around
            .was_impaired(span, Some(session.node))
            .then_some("repeat: the worker's node was taken for dead")
    }
}

/// A publish is all or nothing, even if its answer was lost.
pub fn whole_publish(sent: &Sent, story: &Story, other_copy: Option<&Story>) -> Finding {
    let is_missing = sent.outcome == Outcome::Unknown && story.received.is_empty();
    let is_torn = is_missing && other_copy.is_some_and(|other| !other.received.is_empty());
    if is_torn { Err(Violation::Torn) } else { Ok(None) }
}

/// With `ack=auto` a job comes at most once, and each take that broke can have cost one.
#[derive(Default)]
pub struct AutoAcks {
    blamed: HashSet<u64>,
}

impl AutoAcks {
    /// Call in the order of the ids.
    pub fn check(&mut self, sent: &Sent, received: &[Received], around: &Circumstances) -> Finding {
        match received {
            [_, _, ..] => Err(Violation::Repeated),
            [] if sent.outcome.is_promise() => {
                let take = around.sessions_at(&sent.to).find(|take| {
                    take.span.to >= sent.span.from
                        && around.may_have_lost_a_response(take)
                        && !self.blamed.contains(&take.session)
                });
                self.blamed.insert(take.ok_or(Violation::Lost)?.session);
                Ok(Some("lost: the response to a take with ack=auto broke"))
            }
            _ => Ok(None),
        }
    }
}
