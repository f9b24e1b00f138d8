//! The rules for subs, stored replies and psubs.

use std::collections::{HashMap, HashSet};

use super::circumstances::Circumstances;
use super::{Finding, Violation};
use crate::history::{Ended, Harm, Micros, Outcome, Received, Sent, Span, Way};

pub fn loss(sent: &Sent, received: &[Received], around: &Circumstances) -> Finding {
    // A live copy does not show that the store has it.
    let has_arrived = received.iter().any(|it| sent.way != Way::Stored || it.number.is_some());
    if has_arrived || !sent.outcome.is_promise() {
        return Ok(None);
    }
    let mut sessions = around.sessions_at(&sent.to);
    let cause = match (sent.way, sent.outcome) {
        (Way::Sub, _) => sessions
            .any(|sub| around.may_have_lost_a_response(sub))
            .then_some("lost: the sub's connection broke"),
        (Way::KeepalivePool, Outcome::Accepted) => {
            let held = around.while_held(sent.span, &sent.to);
            let has_member_left = sessions.any(|it| (held.from..=held.to).contains(&it.span.to));
            if around.during(held, |harm| matches!(harm, Harm::KillNode(_))) {
                Some("lost: in keepalive mode, with a killed node")
            } else {
                (has_member_left && around.was_impaired(held, None))
                    .then_some("lost: in keepalive mode, stranded while the store was down")
            }
        }
        _ => None,
    };
    cause.map(Some).ok_or(Violation::Lost)
}

pub fn repeat(sent: &Sent, received: &[Received], around: &Circumstances) -> Finding {
    let cause = match (sent.way, received) {
        (_, [] | [_]) => return Ok(None),
        (Way::Sub, _) => None,
        (Way::Stored, [live, stored]) if live.number.is_none() && stored.number.is_some() => {
            let span = Span { to: live.time, ..sent.span };
            around.during(span, |_| true).then_some("repeat: read live while the store was slow")
        }
        (Way::Stored, _) => None,
        _ => repeat_to_psubs(sent, received, around),
    };
    cause.map(Some).ok_or(Violation::Repeated)
}

/// Sets aside each copy that the server could not count as delivered. One may be left.
fn repeat_to_psubs(
    sent: &Sent,
    received: &[Received],
    around: &Circumstances,
) -> Option<&'static str> {
    let is_confirmed = |copy: &&Received| {
        let session = around.session_of(copy);
        session.zip(copy.socket).is_none_or(|(session, (_, nth))| nth < session.confirmed)
    };
    let mut copies: Vec<_> = received.iter().filter(is_confirmed).collect();
    if copies.len() <= 1 {
        return Some("repeat: a member left without confirming");
    }
    let first = copies[0].time;
    // Only a member that was there for the reply, and left before it came again, can strand it.
    let has_stranded = |member: &Ended| {
        let by = around.while_held(Span { from: first, to: first }, &sent.to).to;
        member.span.from <= first && (sent.span.from..=by).contains(&member.span.to)
    };
    let may_be_stored = sent.outcome != Outcome::Accepted
        || sent.way == Way::KeepalivePool && around.sessions_at(&sent.to).any(has_stranded);
    if may_be_stored {
        copies.retain(|copy| {
            let marking = Span { from: copy.time, to: copy.time };
            let node = around.session_of(copy).map(|member| member.node);
            !around.was_impaired(around.while_held(marking, &sent.to), node)
        });
        if copies.len() <= 1 {
            return Some("repeat: a replay could not be marked as delivered");
        }
    }
    let nodes: HashSet<_> = copies.iter().map(|it| Some(around.session_of(it)?.node)).collect();
    if may_be_stored && nodes.len() == copies.len() {
        return Some("repeat: replayed by several nodes at once");
    }
    // A frozen node that resumes hands on what it was sent, perhaps to the same member.
    let on_its_way = Span { to: first.max(sent.span.to), ..sent.span };
    let is_node = |harm: &Harm| matches!(harm, Harm::KillNode(_) | Harm::FreezeNode(_));
    (around.is_cluster && around.during(on_its_way, is_node))
        .then_some("repeat: forwarded to a node that failed")
}

/// Where one sender waits for each answer and there is one reader, promised replies first arrive
/// in the order of their ids.
#[derive(Default)]
pub struct Order {
    /// For each address, the latest first arrival so far and when that reply was sent.
    latest: HashMap<String, (Micros, Micros)>,
}

impl Order {
    /// Call in the order of the ids.
    pub fn check(&mut self, sent: &Sent, received: &[Received], around: &Circumstances) -> Finding {
        let first = match sent.way {
            Way::Stored => received.iter().find(|it| it.number.is_some()),
            Way::Replay if !around.is_cluster => received.first(),
            _ => None,
        };
        let Some(first) = first.filter(|_| sent.outcome.is_promise()) else { return Ok(None) };
        let (arrival, sending) = self.latest.entry(sent.to.clone()).or_default();
        if first.time >= *arrival {
            (*arrival, *sending) = (first.time, sent.span.from);
            return Ok(None);
        }
        let is_excused = sent.way == Way::Replay
            && around.was_impaired(Span { from: *sending, to: first.time }, None);
        is_excused.then_some(Some("order: replay failed with the store")).ok_or(Violation::Overtook)
    }
}
