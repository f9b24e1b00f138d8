//! A job has one outcome, and a cancel that is acknowledged is final.

use super::circumstances::Circumstances;
use super::{Finding, Story, Violation};
use crate::history::{Cancel, Harm, Outcome, Totals};

pub fn check(story: &Story, around: &Circumstances) -> [Finding; 2] {
    [only_one(story), story.cancel.as_ref().map_or(Ok(None), |it| after_cancel(story, it, around))]
}

fn only_one(story: &Story) -> Finding {
    let acks = story.settled.iter().filter(|it| it.is_ack && it.outcome == Outcome::Accepted);
    let successes = acks.count().max(story.answered.is_some().into());
    let cancel = story.cancel.as_ref().map(|cancel| cancel.outcome);
    let is_cancelled = cancel == Some(Outcome::Accepted) || story.dismissed;
    if successes + usize::from(is_cancelled) > 1 {
        Err(Violation::TwoOutcomes)
    } else if story.dismissed && cancel.is_none_or(|cancel| cancel == Outcome::Refused) {
        Err(Violation::Lost)
    } else {
        Ok(None)
    }
}

/// Whether it is accepted or comes too late, the job has ended by then.
fn after_cancel(story: &Story, cancel: &Cancel, around: &Circumstances) -> Finding {
    let is_handed_out = story.received.iter().any(|delivery| delivery.asked > cancel.span.to);
    match cancel.outcome {
        Outcome::Accepted if is_handed_out => Err(Violation::OutlivedCancel),
        Outcome::Refused if is_handed_out => around
            .during(around.while_held(cancel.span, ""), |harm| *harm == Harm::Failover)
            .then_some(Some("repeat: a failover undid the end that a cancel had met"))
            .ok_or(Violation::OutlivedCancel),
        _ => Ok(None),
    }
}

/// This also covers what no client sees, such as an expiry that races a cancel.
pub fn add_up(totals: &Totals) -> Finding {
    match totals.ended.cmp(&totals.pushed) {
        std::cmp::Ordering::Less => Err(Violation::Lost),
        std::cmp::Ordering::Equal => Ok(None),
        std::cmp::Ordering::Greater => Err(Violation::TwoOutcomes),
    }
}
