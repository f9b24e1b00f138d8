//! A reader of a call's events sees only that call's output, each acknowledged piece of an attempt
//! once and in order, and then the outcome that the caller got. No fault excuses less.

use std::collections::HashSet;

use super::{Finding, Story, Violation};
use crate::history::{CallEvent, Outcome, Piece, Watched};

pub fn check(story: &Story) -> impl Iterator<Item = Finding> {
    let readers = story.watched.iter().map(|reader| watched(story, reader).map(|()| None));
    readers.chain([refusals(story)])
}

fn watched(story: &Story, Watched { id, events }: &Watched) -> Result<(), Violation> {
    let (outcome, output) = match events.split_last() {
        Some((last @ (CallEvent::Reply(_) | CallEvent::Cancelled), rest)) => (Some(last), rest),
        _ => (None, &events[..]),
    };
    let pieces = in_order(*id, output)?;
    for piece in &pieces {
        let mut emits = story.emitted.iter().filter(|it| it.piece == *piece).peekable();
        emits.peek().ok_or(Violation::NeverSent)?;
        if emits.all(|it| it.outcome == Outcome::Refused) {
            return Err(Violation::RefusedButDelivered);
        }
    }
    let mut acknowledged = story.emitted.iter().filter(|it| it.outcome.is_promise());
    let told = story.answered.map(CallEvent::Reply);
    match (outcome, told.or(story.dismissed.then_some(CallEvent::Cancelled))) {
        (Some(outcome), Some(told)) if *outcome != told => Err(Violation::WrongReply),
        (Some(_), _) if acknowledged.any(|it| !pieces.contains(&it.piece)) => Err(Violation::Lost),
        (None, Some(_)) => Err(Violation::Lost),
        _ => Ok(()),
    }
}

/// The pieces, if each attempt's count up from 0 and one `retry` stands between two attempts.
fn in_order(id: u64, output: &[CallEvent]) -> Result<HashSet<Piece>, Violation> {
    let (mut pieces, mut last, mut events) = (HashSet::new(), None::<Piece>, output.iter());
    while let Some(event) = events.next() {
        let (retry, event) = match event {
            CallEvent::Retry(attempts) => (Some(*attempts), events.next()),
            event => (None, Some(event)),
        };
        let Some(&CallEvent::Output(piece)) = event else { return Err(Violation::Damaged) };
        let before = last.filter(|last| last.lease == piece.lease);
        if piece.id != id {
            return Err(Violation::Misdelivered);
        } else if !pieces.insert(piece) {
            return Err(Violation::Repeated);
        } else if piece.seq != before.map_or(0, |before| before.seq + 1) {
            return Err(Violation::Overtook);
        } else if retry != (last.is_some() && before.is_none()).then_some(piece.attempt) {
            return Err(Violation::Damaged);
        }
        last = Some(piece);
    }
    Ok(pieces)
}

/// A lease is settled after its emits, so a settlement that is accepted shows that it lasted.
fn refusals(story: &Story) -> Finding {
    let has_lasted =
        |lease| story.settled.iter().any(|it| it.lease == lease && it.outcome.is_promise());
    let mut refused = story.emitted.iter().filter(|it| it.outcome == Outcome::Refused);
    if refused.any(|it| has_lasted(it.piece.lease)) {
        Err(Violation::LeaseBroken)
    } else {
        Ok(None)
    }
}
