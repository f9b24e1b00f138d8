//! Look-ups that found no holder and wait to look again. Later ones for the same key wait behind
//! them, so that a key's replies keep their order.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::RandomState;
use tokio::time::Instant;

use super::batch::Purpose;
use super::task::{Found, LookUp};

/// How many keys are remembered as vacant, and for how long at most.
const MOST_VACANT: usize = 1_000;
const VACANT_FOR: Duration = Duration::from_secs(1);

/// Bounded by what waits for the look-ups: replies, which are charged to the budget, and requests.
#[derive(Default)]
pub struct Misses {
    lines: HashMap<Arc<str>, Vec<LookUp>, RandomState>,
    /// One entry for each line.
    due: BTreeSet<(Instant, Arc<str>)>,
    /// Keys that were just waited for in vain. They get one look, or a series of replies to an
    /// absent subscriber would crawl.
    vacant: HashSet<Arc<str>, RandomState>,
    vacant_since: Option<Instant>,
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
        let pause = if is_miss {
            self.pause_for(&mut lookup)
        } else {
            self.vacant.remove(&lookup.key);
            None
        };
        match (self.pass(lookup), pause) {
            (Some(lookup), Some(pause)) => self.open_line(lookup, pause),
            (Some(lookup), None) => (lookup.then)(found),
            (None, _) => {}
        }
    }

    fn pause_for(&mut self, lookup: &mut LookUp) -> Option<Duration> {
        if self.vacant_since.take_if(|since| since.elapsed() > VACANT_FOR).is_some() {
            self.vacant.clear();
        }
        if self.vacant.contains(&lookup.key) {
            return None;
        }
        let pause = lookup.search.patience.next_pause();
        // Clients ask with HEAD until a sub is there, which says nothing against one coming.
        let is_reply = matches!(lookup.search.purpose, Purpose::Reply);
        if pause.is_none() && is_reply && self.vacant.len() < MOST_VACANT {
            self.vacant_since.get_or_insert_with(Instant::now);
            self.vacant.insert(Arc::clone(&lookup.key));
        }
        pause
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
