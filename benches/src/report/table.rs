//! A workload's rows, and its targets.

use super::metric::Metric;
use super::sample::Sample;
use crate::kind::Kind;

pub struct Row {
    pub name: String,
    pub kind: Kind,
    /// If this is the earlier binary's row, the name of the later one's.
    pub twin_of: Option<String>,
    pub outcome: anyhow::Result<Sample>,
}

impl Row {
    pub fn get(&self, metric: Metric) -> Option<f64> {
        self.outcome.as_ref().ok()?.get(metric)
    }
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

pub struct Target {
    pub what: String,
    /// `None` for a ratio.
    pub unit: Option<Metric>,
    pub measured: f64,
    pub bound: Bound,
}

impl Target {
    pub fn is_met(&self) -> bool {
        match self.bound {
            Bound::AtMost(limit) => self.measured <= limit,
            Bound::AtLeast(limit) => self.measured >= limit,
        }
    }
}

/// The results of one workload.
pub struct Table {
    pub title: &'static str,
    pub method: String,
    pub rows: Vec<Row>,
    /// What the rows are compared by.
    pub headline: Metric,
    pub ratios: Ratios,
    pub targets: Vec<Target>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ratios {
    None,
    /// The first row's figure, which is esubd's, over each peer's. These tables make up the chart.
    ToPeers,
    /// Each row's figure over that of the first.
    ToFirstRow,
}

impl Table {
    pub fn new(title: &'static str, method: String, rows: Vec<Row>, headline: Metric) -> Self {
        Self { title, method, rows, headline, ratios: Ratios::None, targets: Vec::new() }
    }

    pub fn with_ratios(self, ratios: Ratios) -> Self {
        Self { ratios, ..self }
    }

    /// Sets a target for one figure. Like all targets, it is left out if its row was not run.
    pub fn target(mut self, row: &str, metric: Metric, bound: Bound) -> Self {
        if let Some(measured) = self.get(row, metric) {
            let what = format!("{}: {row}", metric.heading());
            self.targets.push(Target { what, unit: Some(metric), measured, bound });
        }
        self
    }

    /// Sets a target for the headline figure of `row` over that of `other`.
    pub fn ratio_target(mut self, row: &str, other: &str, bound: Bound) -> Self {
        if let Some(measured) = self.ratio(row, other) {
            let what = format!("{}: {row} ÷ {other}", self.headline.heading());
            self.targets.push(Target { what, unit: None, measured, bound });
        }
        self
    }

    /// Sets the target that no row is worse than the earlier binary's, by more than runs differ.
    pub fn no_worse_than_before(self) -> Self {
        let more = self.headline.more_is_better();
        let bound = if more { Bound::AtLeast(0.95) } else { Bound::AtMost(1.05) };
        let pair = |row: &Row| Some((row.twin_of.clone()?, row.name.clone()));
        let pairs: Vec<_> = self.rows.iter().filter_map(pair).collect();
        pairs.iter().fold(self, |table, (later, earlier)| table.ratio_target(later, earlier, bound))
    }

    pub(super) fn ratio(&self, row: &str, other: &str) -> Option<f64> {
        let ratio = self.get(row, self.headline)? / self.get(other, self.headline)?;
        ratio.is_finite().then_some(ratio)
    }

    fn get(&self, row: &str, metric: Metric) -> Option<f64> {
        self.rows.iter().find(|found| found.name == row)?.get(metric)
    }
}
