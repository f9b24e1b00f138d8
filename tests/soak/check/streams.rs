//! Every reader sees every acknowledged append once, and all see one order. No fault excuses less.

use std::collections::BTreeSet;

use super::{Finding, Violation};
use crate::history::{Micros, Received, STREAM_READERS, Sent};

#[derive(Default)]
pub struct Log {
    /// When each recent append was acknowledged, and its place.
    recent: Vec<(Micros, Option<u64>)>,
    /// The last place among the appends before those.
    last_place: Option<u64>,
}

impl Log {
    /// Appends must come in the order in which they were begun.
    pub fn check(&mut self, sent: &Sent, received: &[Received]) -> Finding {
        let readers: BTreeSet<_> = received.iter().map(|it| it.lease).collect();
        let place = received.first().and_then(|it| it.number);
        for (_, earlier) in self.recent.extract_if(.., |(at, _)| *at < sent.span.from) {
            self.last_place = self.last_place.max(earlier);
        }
        self.recent.extend(sent.outcome.is_promise().then_some((sent.span.to, place)));
        if readers.len() < received.len() {
            Err(Violation::Repeated)
        } else if sent.outcome.is_promise() && readers.len() as u64 != STREAM_READERS {
            Err(Violation::Lost)
        } else if received.iter().any(|it| it.number != place || place <= self.last_place) {
            Err(Violation::Overtook)
        } else {
            Ok(None)
        }
    }
}
