//! Holds a history to docs/guarantees.md. It knows nothing of the load but the events.

mod circumstances;
mod events;
mod fleet_rules;
mod jobs;
mod outcomes;
mod replies;
mod report;
mod streams;
mod tests;

use std::collections::BTreeMap;

use crate::history::{
    Cancel, Emitted, Event, Outcome, Received, SECOND_COPY, Sent, Settled, Watched, Way,
};
use circumstances::Circumstances;
pub use report::{Report, Violation};

/// All that happened to one message.
#[derive(Debug, Default)]
struct Story {
    sent: Option<Sent>,
    received: Vec<Received>,
    settled: Vec<Settled>,
    /// The digest of a call's reply.
    answered: Option<u64>,
    cancel: Option<Cancel>,
    /// Its caller was told that it is cancelled.
    dismissed: bool,
    emitted: Vec<Emitted>,
    watched: Vec<Watched>,
}

/// What a rule finds: nothing, a loss or repeat with its documented cause, or a violation.
type Finding = Result<Option<&'static str>, Violation>;

pub fn check(events: impl IntoIterator<Item = Event>) -> Report {
    let mut stories = BTreeMap::<u64, Story>::new();
    let (mut around, mut report) = (Circumstances::default(), Report::default());
    let (mut limited, mut ticks) = (Vec::new(), Vec::new());
    for event in events {
        report.count(&event);
        match event {
            Event::Started { nodes, .. } => around.is_cluster = nodes > 1,
            Event::Sent(sent) => _ = stories.entry(sent.id).or_default().sent.insert(sent),
            Event::Received(it) => stories.entry(it.id).or_default().received.push(it),
            Event::Settled(it) => stories.entry(it.id).or_default().settled.push(it),
            Event::Answered { id, digest } => {
                stories.entry(id).or_default().answered = Some(digest)
            }
            Event::Cancel(it) => _ = stories.entry(it.id).or_default().cancel.insert(it),
            Event::Dismissed { id } => stories.entry(id).or_default().dismissed = true,
            Event::Emitted(it) => stories.entry(it.piece.id).or_default().emitted.push(it),
            Event::Watched(it) => stories.entry(it.id).or_default().watched.push(it),
            Event::Totals(totals) => report.note(outcomes::add_up(&totals), &totals),
            Event::Limits(limits) => limited.push(limits),
            Event::Tick(tick) => ticks.push(tick),
            Event::Ended(ended) => around.add_session(ended),
            Event::Fault(fault) => around.add_fault(fault),
            Event::Surprise(what) => report.note(Err(Violation::Surprise), &what),
        }
    }
    for session in around.sessions() {
        report.note(around.explain_end(session), session);
    }
    for limits in &limited {
        fleet_rules::queue(limits, stories.values(), &around, &mut report);
    }
    let last_send = stories.values().filter_map(|story| Some(story.sent.as_ref()?.span.from)).max();
    fleet_rules::schedule(ticks, last_send.unwrap_or(0), &around, &mut report);
    let (mut order, mut auto_acks) = (replies::Order::default(), jobs::AutoAcks::default());
    let mut log = streams::Log::default();
    for story in stories.values() {
        let Some(sent) = &story.sent else {
            report.note(Err(Violation::NeverSent), story);
            continue;
        };
        report.note(arrival(sent, story), story);
        if sent.way == Way::Published {
            let other_copy = stories.get(&(sent.id ^ SECOND_COPY));
            report.note(jobs::whole_publish(sent, story, other_copy), story);
        }
        let findings = match sent.way {
            Way::Job
            | Way::Call
            | Way::Published
            | Way::Webhook
            | Way::Live
            | Way::Perishable
            | Way::Grouped => {
                [&jobs::check(sent, story, &around)[..], &outcomes::check(story, &around)].concat()
            }
            Way::Stream => vec![log.check(sent, &story.received)],
            Way::AutoAck => vec![auto_acks.check(sent, &story.received, &around)],
            _ => vec![
                replies::loss(sent, &story.received, &around),
                replies::repeat(sent, &story.received, &around),
                order.check(sent, &story.received, &around),
            ],
        };
        findings
            .into_iter()
            .chain(events::check(story))
            .for_each(|finding| report.note(finding, story));
    }
    report
}

/// These have no exceptions.
fn arrival(sent: &Sent, story: &Story) -> Finding {
    if story.received.iter().any(|it| it.at != sent.to) {
        Err(Violation::Misdelivered)
    } else if story.received.iter().any(|it| it.digest != sent.digest) {
        Err(Violation::Damaged)
    } else if story.answered.is_some_and(|digest| digest != sent.digest) {
        Err(Violation::WrongReply)
    } else if sent.outcome == Outcome::Refused && !story.received.is_empty() {
        Err(Violation::RefusedButDelivered)
    } else {
        Ok(None)
    }
}
