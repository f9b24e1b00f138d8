//! The rules for jobs and calls.

use super::circumstances::{Circumstances, GRACE};
use super::{Finding, Story, Violation};
use crate::history::{Micros, Outcome, Received, Sent, Settled, Span, Way};

/// Leases run on the wall clock, in whole milliseconds.
const ROUNDING: Micros = 10_000;

pub fn check(sent: &Sent, story: &Story, around: &Circumstances) -> [Finding; 3] {
    let mut deliveries: Vec<_> = story.received.iter().collect();
    deliveries.sort_by_key(|delivery| (delivery.number, delivery.time));
    [
        loss(sent, story, deliveries.last().copied()),
        repeat(story, &deliveries, around),
        refusals(story, around),
    ]
}

fn settlement<'a>(story: &'a Story, delivery: &Received) -> Option<&'a Settled> {
    story.settled.iter().rfind(|settled| Some(settled.attempt) == delivery.number)
}

/// A job must go on coming until an ack may have reached the server. Nothing excuses a loss.
fn loss(sent: &Sent, story: &Story, last: Option<&Received>) -> Finding {
    let ack = last.and_then(|last| settlement(story, last));
    let is_finished = ack.is_some_and(|it| it.is_ack && it.outcome != Outcome::Refused);
    let is_answered = sent.way != Way::Call || story.answered.is_some();
    let is_owed = sent.outcome.is_promise() || last.is_some();
    if is_owed && !(is_finished && is_answered) { Err(Violation::Lost) } else { Ok(None) }
}

fn repeat(story: &Story, deliveries: &[&Received], around: &Circumstances) -> Finding {
    let mut cause = None;
    for &[earlier, later] in deliveries.array_windows() {
        let settled = settlement(story, earlier).filter(|it| it.outcome != Outcome::Refused);
        cause = match settled {
            // A job that was still unwritten when its socket closed has used no attempt.
            _ if earlier.number == later.number => {
                earlier.socket.and_then(|_| lease_end(earlier, later.time, around))
            }
            Some(Settled { is_ack: true, outcome: Outcome::Accepted, .. }) => None,
            Some(Settled { is_ack: false, .. }) => Some("repeat: the job was nacked"),
            _ => lease_end(earlier, later.time, around),
        };
        cause.ok_or(Violation::Repeated)?;
    }
    Ok(cause)
}

/// A lease is honoured for as long as it lasts.
fn refusals(story: &Story, around: &Circumstances) -> Finding {
    for refusal in story.settled.iter().filter(|it| it.outcome == Outcome::Refused) {
        let delivery = story.received.iter().find(|it| it.number == Some(refusal.attempt));
        let cause = delivery.and_then(|delivery| lease_end(delivery, refusal.time, around));
        cause.ok_or(Violation::LeaseBroken)?;
    }
    Ok(None)
}

/// Why the delivery's lease may have been over at `time`.
fn lease_end(delivery: &Received, time: Micros, around: &Circumstances) -> Option<&'static str> {
    if let Some(until) = delivery.leased_until {
        return (time + ROUNDING >= until).then_some("repeat: the lease ran out");
    }
    let session = around.session_of(delivery)?;
    // The worker learns of its socket's end after the server does.
    let span = Span { from: delivery.time.min(time), to: time };
    let has_closed = session.span.to <= time + GRACE
        || session.broken && session.span.to <= around.while_held(span, &session.at).to;
    if has_closed {
        Some("repeat: the worker's socket closed")
    } else {
        around
            .was_impaired(span, Some(session.node))
            .then_some("repeat: the worker's node was taken for dead")
    }
}
