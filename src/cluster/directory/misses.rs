//! Look-ups that found no holder and wait to look again. Later ones for the same key wait behind
//! them, so that a key's replies keep their order.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::RandomState;
use tokio::time::Instant;

use super::task::{Found, LookUp};

/// Bounded by what waits for the look-ups: replies, which are charged to the budget, and requests.
#[derive(Default)]
pub struct Misses {
    lines: HashMap<Arc<str>, Vec<LookUp>, RandomState>,
    /// One entry for each line.
    due: BTreeSet<(Instant, Arc<str>)>,
}

impl Misses {
    /// Gives the look-up back unless an earlier one for its key waits.
    pub fn pass(&mut self, lookup: LookUp) -> Option<LookUp> {
        let Some(line) = self.lines.get_mut(&lookup.key) else { return Some(lookup) };
        line.push(lookup);
        None
    }

    /// Answers the look-up, or keeps it for another look.
    pub fn conclude(&mut self, mut lookup: LookUp, found: Option<Found>) {
        let is_miss = found.as_ref().is_some_and(|Found { holders, in_doubt }| {
            let has_sub = holders.sub.is_some() && holders.sub_claim() != lookup.search.gone;
            !has_sub && holders.pool.is_empty() && !in_doubt
        });
        let pause = is_miss.then(|| lookup.search.patience.next_pause()).flatten();
        match (self.pass(lookup), pause) {
            (Some(lookup), Some(pause)) => self.open_line(lookup, pause),
            (Some(lookup), None) => (lookup.then)(found),
            (None, _) => {}
        }
    }

    fn open_line(&mut self, first: LookUp, pause: Duration) {
        self.due.insert((Instant::now() + pause, Arc::clone(&first.key)));
        self.lines.insert(Arc::clone(&first.key), vec![first]);
    }

    pub async fn any_due(&mut self) {
        match self.due.first() {
            // A timer would round even this up to its next tick.
            Some((at, _)) if *at <= Instant::now() => {}
            Some((at, _)) => tokio::time::sleep_until(*at).await,
            None => std::future::pending().await,
        }
    }

    pub fn take_due(&mut self) -> Vec<LookUp> {
        let mut lookups = Vec::new();
        while self.due.first().is_some_and(|(at, _)| *at <= Instant::now())
            && let Some((_, key)) = self.due.pop_first()
        {
            lookups.extend(self.lines.remove(&key).unwrap_or_default());
        }
        lookups
    }
}
