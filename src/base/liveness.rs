//! What a websocket's client has proved that it received, when to ping it, and when to give up on it.
//!
//! In keepalive mode a ping that carries the number of replies sent follows our writes, one ping
//! outstanding at a time; its pong confirms them all. In receipt mode each message confirms one.

use std::time::{Duration, Instant};

/// Below the 30 s after which some proxies cut an idle connection.
const PING_INTERVAL: Duration = Duration::from_secs(25);

/// How long a client may take over each thing. `None` is for ever.
#[derive(Clone, Copy, Debug, Default)]
pub struct Patience {
    /// To send a message for each of ours. Setting it is receipt mode.
    pub receipt: Option<Duration>,
    /// To give any sign of life. In receipt mode it only paces the pings.
    pub silence: Option<Duration>,
    /// To take more, once its socket or window is full.
    pub stall: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    NoReceipt,
    Silent,
    Slow,
}

#[derive(Debug)]
pub struct Liveness {
    sends_receipts: bool,
    patience: Patience,
    ping_interval: Duration,
    sent: u64,
    written: u64,
    confirmed: u64,
    /// The number in the ping that has not been answered.
    asked: Option<u64>,
    last_ping: Instant,
    /// The last sign of life, or in receipt mode since when the next receipt is owed.
    waiting_since: Instant,
    stuck_since: Option<Instant>,
}

impl Liveness {
    pub fn new(patience: Patience, now: Instant) -> Self {
        Self {
            sends_receipts: patience.receipt.is_some(),
            patience,
            ping_interval: patience.silence.map_or(PING_INTERVAL, |it| PING_INTERVAL.min(it / 2)),
            sent: 0,
            written: 0,
            confirmed: 0,
            asked: None,
            last_ping: now,
            waiting_since: now,
            stuck_since: None,
        }
    }

    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }

    pub fn is_settled(&self) -> bool {
        self.confirmed == self.sent
    }

    pub fn on_message(&mut self, now: Instant) {
        if self.sends_receipts && self.confirmed < self.sent {
            self.confirm(self.confirmed + 1, now);
        }
        self.on_any_frame(now);
    }

    pub fn on_pong(&mut self, payload: &[u8], now: Instant) {
        let answered = self.asked.take_if(|asked| asked.to_be_bytes() == payload);
        if let Some(total) =
            answered.filter(|total| !self.sends_receipts && *total > self.confirmed)
        {
            self.confirm(total, now);
        }
        self.on_any_frame(now);
    }

    pub fn on_any_frame(&mut self, now: Instant) {
        if !self.sends_receipts {
            self.waiting_since = now;
        }
    }

    fn confirm(&mut self, total: u64, now: Instant) {
        self.confirmed = total;
        self.waiting_since = now;
        self.stuck_since = None;
    }

    pub fn on_sent(&mut self, count: u64) {
        self.sent += count;
    }

    /// A full socket took more bytes, so the client is reading, though it cannot see our ping yet.
    pub fn on_unblocked(&mut self, now: Instant) {
        self.stuck_since = None;
        self.on_any_frame(now);
    }

    /// Everything sent is on the wire. Only now can a receipt be late.
    pub fn on_written(&mut self, now: Instant) {
        if self.sends_receipts && self.confirmed >= self.written {
            self.waiting_since = now;
        }
        self.written = self.sent;
    }

    /// The payload of a ping to send now, if one is due.
    pub fn ping(&mut self, now: Instant) -> Option<[u8; 8]> {
        let needs_proof = !self.sends_receipts && self.asked.is_none() && !self.is_settled();
        if !needs_proof && now < self.last_ping + self.ping_interval {
            return None;
        }
        self.last_ping = now;
        Some(self.asked.get_or_insert(self.sent).to_be_bytes())
    }

    /// When to look again. `stuck` tells that the member's socket or window is full.
    pub fn check(&mut self, stuck: bool, now: Instant) -> Result<Instant, Fault> {
        let owes_receipt = self.sends_receipts && self.confirmed < self.written;
        // While a receipt is owed, its own timeout judges the member.
        self.stuck_since = (stuck && !owes_receipt).then(|| self.stuck_since.unwrap_or(now));
        let Patience { receipt, silence, stall } = self.patience;
        let deadlines = [
            (receipt.filter(|_| owes_receipt), Some(self.waiting_since), Fault::NoReceipt),
            (silence.filter(|_| !self.sends_receipts), Some(self.waiting_since), Fault::Silent),
            (stall, self.stuck_since, Fault::Slow),
        ]
        .map(|(span, since, fault)| Some((since? + span?, fault)));
        let mut next = self.last_ping + self.ping_interval;
        for (deadline, fault) in deadlines.into_iter().flatten() {
            if deadline <= now {
                return Err(fault);
            }
            next = next.min(deadline);
        }
        Ok(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A member, and a clock in seconds since it joined.
    fn member(sends_receipts: bool) -> (Liveness, impl Fn(u64) -> Instant) {
        let [receipt, silence, stall] = [2, 60, 10].map(|it| Some(Duration::from_secs(it)));
        let (receipt, start) = (receipt.filter(|_| sends_receipts), Instant::now());
        let liveness = Liveness::new(Patience { receipt, silence, stall }, start);
        (liveness, move |seconds| start + Duration::from_secs(seconds))
    }

    #[test]
    fn one_ping_is_outstanding_and_only_its_pong_confirms() {
        let (mut member, at) = member(false);
        member.on_sent(2);
        let first = member.ping(at(0)).unwrap();
        member.on_sent(3);
        assert_eq!(member.ping(at(0)), None);
        member.on_pong(b"", at(1));
        member.on_pong(&5u64.to_be_bytes(), at(1));
        member.on_message(at(1));
        assert_eq!(member.confirmed(), 0);
        member.on_pong(&first, at(1));
        assert_eq!(member.confirmed(), 2);
        assert_eq!(member.ping(at(1)), Some(5u64.to_be_bytes()));
    }

    #[test]
    fn idle_members_are_pinged_in_both_modes_and_pruned_in_one() {
        for (sends_receipts, fault) in [(false, Some(Fault::Silent)), (true, None)] {
            let (mut member, at) = member(sends_receipts);
            assert_eq!(member.check(false, at(0)), Ok(at(25)));
            assert_eq!(member.ping(at(24)), None);
            assert!(member.ping(at(25)).is_some());
            member.on_any_frame(at(30));
            assert!(member.check(false, at(89)).is_ok());
            assert_eq!(member.check(false, at(90)).err(), fault);
        }
    }

    #[test]
    fn each_receipt_is_timed_from_the_write_or_the_receipt_before() {
        let (mut member, at) = member(true);
        member.on_message(at(0));
        member.on_sent(2);
        assert!(member.check(false, at(5)).is_ok());
        member.on_written(at(5));
        member.on_message(at(6));
        member.on_sent(1);
        member.on_written(at(7));
        assert_eq!((member.confirmed(), member.check(true, at(7))), (1, Ok(at(8))));
        assert_eq!(member.check(true, at(8)), Err(Fault::NoReceipt));
    }

    #[test]
    fn a_stuck_member_is_slow_unless_it_keeps_reading() {
        let (mut member, at) = member(false);
        assert_eq!(member.check(true, at(0)), Ok(at(10)));
        member.on_unblocked(at(9));
        assert_eq!(member.check(true, at(9)), Ok(at(19)));
        member.on_any_frame(at(18));
        assert_eq!(member.check(true, at(19)), Err(Fault::Slow));
    }
}
