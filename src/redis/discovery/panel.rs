//! Whom to believe when sentinels disagree.
//!
//! Epochs alone do not tell, since sentinels that are deployed anew start again at 0. Numbers alone
//! do not either, since the sentinel that leads a failover knows of it before the others.

use std::time::Duration;

use tokio::time::Instant;

use crate::redis::url::Address;

/// How long a sentinel that has seen a failover is believed against a majority that has not.
const NEWS: Duration = Duration::from_secs(10);
/// How long the others are waited for at the start, before a minority is believed.
const ASSEMBLING: Duration = Duration::from_millis(500);

/// What one sentinel says.
pub struct Belief {
    pub epoch: u64,
    /// A replica is being promoted, so what the primary takes from now on will be thrown away.
    pub deposing: bool,
    pub primary: Address,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Use(Address),
    FailingOver,
    /// Nothing is known that is better than the primary in use, if there is one.
    Stay,
}

#[derive(Default)]
struct Seat {
    /// `None` while the sentinel does not answer.
    belief: Option<Belief>,
    last_epoch: Option<u64>,
    saw_failover: Option<Instant>,
}

pub struct Panel {
    seats: Vec<Seat>,
    convened: Instant,
    /// Of the primary in use.
    epoch: u64,
}

impl Panel {
    pub fn new(sentinels: usize, now: Instant) -> Self {
        Self { seats: (0..sentinels).map(|_| Seat::default()).collect(), convened: now, epoch: 0 }
    }

    pub fn hear(&mut self, sentinel: usize, belief: Option<Belief>, now: Instant) {
        let seat = &mut self.seats[sentinel];
        if let Some(Belief { epoch, .. }) = belief
            && let Some(last) = seat.last_epoch.replace(epoch).filter(|last| *last != epoch)
        {
            seat.saw_failover = (epoch > last).then_some(now);
        }
        seat.belief = belief;
    }

    /// `is_working`: the primary in use answers.
    pub fn decide(&mut self, is_working: bool, now: Instant) -> Verdict {
        let news = (self.seats.iter())
            .filter(|seat| seat.saw_failover.is_some_and(|seen| now < seen + NEWS))
            .filter_map(|seat| seat.belief.as_ref());
        let trusted = self.majority().map(|majority| {
            let newer = news.filter(|belief| belief.epoch > majority.epoch);
            newer.max_by_key(|belief| belief.epoch).unwrap_or(majority)
        });
        let newest = || {
            let newest = self.beliefs().max_by_key(|belief| belief.epoch)?;
            // One that missed a failover must not lead back to the old primary.
            let is_behind = is_working && newest.epoch < self.epoch;
            (!is_behind && now >= self.convened + ASSEMBLING).then_some(newest)
        };
        let Some(chosen) = trusted.or_else(newest) else { return Verdict::Stay };
        if self.beliefs().any(|belief| belief.deposing && belief.epoch >= chosen.epoch) {
            return Verdict::FailingOver;
        }
        let primary = chosen.primary.clone();
        self.epoch = chosen.epoch;
        Verdict::Use(primary)
    }

    fn beliefs(&self) -> impl Iterator<Item = &Belief> {
        self.seats.iter().filter_map(|seat| seat.belief.as_ref())
    }

    /// The oldest belief in a primary that most of the sentinels name.
    fn majority(&self) -> Option<&Belief> {
        let votes = |primary: &Address| self.beliefs().filter(|it| it.primary == *primary).count();
        let shared = self.beliefs().filter(|belief| 2 * votes(&belief.primary) > self.seats.len());
        shared.min_by_key(|belief| belief.epoch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(port: u16) -> Address {
        Address { host: "redis".into(), port }
    }

    /// Each word is a sentinel, its epoch and the primary's port. Port 0 is deposing.
    fn hears(panel: &mut Panel, words: &[(usize, u64, u16)], now: Instant) -> Verdict {
        for &(sentinel, epoch, port) in words {
            let belief = Belief { epoch, deposing: port == 0, primary: at(port) };
            panel.hear(sentinel, Some(belief), now);
        }
        panel.decide(true, now)
    }

    #[test]
    fn the_leader_of_a_failover_is_followed_before_the_others_know() {
        let now = Instant::now();
        let panel = &mut Panel::new(3, now);
        assert_eq!(hears(panel, &[(0, 4, 1), (1, 4, 1), (2, 4, 1)], now), Verdict::Use(at(1)));
        assert_eq!(hears(panel, &[(0, 4, 0)], now), Verdict::FailingOver);
        assert_eq!(hears(panel, &[(0, 5, 2)], now), Verdict::Use(at(2)));
        assert_eq!(hears(panel, &[], now + NEWS), Verdict::Use(at(1)));
    }

    #[test]
    fn a_new_majority_outweighs_an_old_sentinel_whatever_its_epoch() {
        let now = Instant::now();
        let panel = &mut Panel::new(3, now);
        hears(panel, &[(0, 7, 1), (1, 7, 1), (2, 7, 1)], now);
        assert_eq!(hears(panel, &[(0, 0, 1), (1, 0, 1)], now), Verdict::Use(at(1)));
        assert_eq!(hears(panel, &[(0, 0, 0)], now), Verdict::FailingOver);
        assert_eq!(hears(panel, &[(0, 1, 2)], now), Verdict::Use(at(2)));
        assert_eq!(hears(panel, &[(1, 1, 2)], now + NEWS), Verdict::Use(at(2)));
    }

    #[test]
    fn one_that_is_behind_does_not_lead_back() {
        let now = Instant::now();
        let panel = &mut Panel::new(3, now);
        assert_eq!(hears(panel, &[(2, 1, 1)], now), Verdict::Stay);
        assert_eq!(hears(panel, &[(0, 3, 3), (1, 3, 3)], now), Verdict::Use(at(3)));
        assert_eq!(hears(panel, &[(2, 2, 2)], now), Verdict::Use(at(3)));
        (0..2).for_each(|sentinel| panel.hear(sentinel, None, now));
        assert_eq!(panel.decide(true, now + ASSEMBLING), Verdict::Stay);
        assert_eq!(panel.decide(false, now + ASSEMBLING), Verdict::Use(at(2)));
    }
}
