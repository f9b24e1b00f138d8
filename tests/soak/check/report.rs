//! What a history held, and what was wrong with it.

use std::collections::BTreeMap;
use std::fmt::{self, Debug, Display};

use super::Finding;
use crate::history::{CallEvent, Event, Outcome, Way};

const EXAMPLES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    Lost,
    Repeated,
    /// It reached another key, token or queue.
    Misdelivered,
    Damaged,
    /// A caller, or a reader of its events, got something other than the outcome of its own call.
    WrongReply,
    /// Acked twice, or both acked and cancelled.
    TwoOutcomes,
    /// Handed out after its cancel was answered.
    OutlivedCancel,
    NeverSent,
    RefusedButDelivered,
    /// One copy of a publish arrived, and the other did not.
    Torn,
    /// It arrived before a reply that was sent earlier.
    Overtook,
    /// More was handed out than a group's share or a rate allows.
    OverLimit,
    /// A settlement or an emit was refused while its lease lasted.
    LeaseBroken,
    /// A connection broke with no fault to explain it.
    CutOff,
    Surprise,
    /// Nothing was accepted for a way of sending, so the run says nothing about it.
    NoTraffic,
}

#[derive(Default)]
pub struct Report {
    /// How many of each, with the first few in full.
    pub violations: BTreeMap<Violation, (u64, Vec<String>)>,
    pub excused: BTreeMap<&'static str, u64>,
    /// Messages sent, and how many of them were promised.
    ways: BTreeMap<Way, (u64, u64)>,
    deliveries: u64,
    settlements: u64,
    ticks: u64,
    /// Pieces of output, and marks of a retry, that the readers of calls saw.
    output: (u64, u64),
    /// Cancels that came in time, and too late.
    cancels: (u64, u64),
    faults: BTreeMap<String, u64>,
}

impl Report {
    pub(super) fn count(&mut self, event: &Event) {
        match event {
            Event::Sent(sent) => {
                let (all, promised) = self.ways.entry(sent.way).or_default();
                *all += 1;
                *promised += u64::from(sent.outcome.is_promise());
            }
            Event::Received(_) => self.deliveries += 1,
            Event::Settled(_) => self.settlements += 1,
            Event::Tick(_) => self.ticks += 1,
            Event::Watched(watched) => {
                for event in &watched.events {
                    self.output.0 += u64::from(matches!(event, CallEvent::Output(_)));
                    self.output.1 += u64::from(matches!(event, CallEvent::Retry(_)));
                }
            }
            Event::Cancel(cancel) => {
                self.cancels.0 += u64::from(cancel.outcome == Outcome::Accepted);
                self.cancels.1 += u64::from(cancel.outcome == Outcome::Refused);
            }
            Event::Fault(fault) => {
                let name = format!("{:?}", fault.harm);
                let name = name.chars().take_while(char::is_ascii_alphabetic).collect();
                *self.faults.entry(name).or_default() += 1;
            }
            _ => {}
        }
    }

    pub(super) fn note(&mut self, finding: Finding, subject: &impl Debug) {
        match finding {
            Ok(None) => {}
            Ok(Some(cause)) => *self.excused.entry(cause).or_default() += 1,
            Err(violation) => {
                let (count, examples) = self.violations.entry(violation).or_default();
                *count += 1;
                examples.extend((examples.len() < EXAMPLES).then(|| format!("{subject:?}")));
            }
        }
    }

    pub fn require_traffic(&mut self) {
        for (what, count) in
            [("cancels", self.cancels.0), ("scheduled runs", self.ticks), ("output", self.output.0)]
        {
            if count == 0 {
                self.note(Err(Violation::NoTraffic), &what);
            }
        }
        for way in Way::ALL {
            if self.ways.get(&way).is_none_or(|(_, promised)| *promised == 0) {
                self.note(Err(Violation::NoTraffic), &way);
            }
        }
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { deliveries, settlements, .. } = self;
        let sends: u64 = self.ways.values().map(|(all, _)| all).sum();
        writeln!(f, "{sends} sends, {deliveries} deliveries, {settlements} settlements")?;
        for (way, (all, promised)) in &self.ways {
            writeln!(f, "{all:>10} {way:?}, {promised} of them acknowledged")?;
        }
        writeln!(f, "{} cancels in time, {} too late", self.cancels.0, self.cancels.1)?;
        writeln!(f, "{} pieces of output read, and {} retries", self.output.0, self.output.1)?;
        writeln!(f, "{} faults", self.faults.values().sum::<u64>())?;
        for (harm, count) in &self.faults {
            writeln!(f, "{count:>10} {harm}")?;
        }
        writeln!(f, "allowed by the guarantees")?;
        for (cause, count) in &self.excused {
            writeln!(f, "{count:>10} {cause}")?;
        }
        let total: u64 = self.violations.values().map(|(count, _)| count).sum();
        writeln!(f, "{total} violations")?;
        for (violation, (count, examples)) in &self.violations {
            writeln!(f, "{count:>10} {violation:?}")?;
            examples.iter().try_for_each(|example| writeln!(f, "{:>10} {example}", ""))?;
        }
        Ok(())
    }
}
