//! The present value of a gauge, a counter or a histogram.

use super::Series;

#[derive(Clone, Debug)]
pub struct Sample {
    /// The DogStatsD name, without the prefix.
    pub name: &'static str,
    pub help: &'static str,
    pub is_counter: bool,
    pub labels: Vec<(&'static str, String)>,
    /// For a counter, the total since the start.
    pub value: f64,
    /// In place of `value`.
    pub timings: Option<Box<Series>>,
    prometheus_name: Option<&'static str>,
}

impl Sample {
    pub fn gauge(name: &'static str, help: &'static str, value: f64) -> Self {
        let (labels, timings, prometheus_name) = Default::default();
        Self { name, help, is_counter: false, labels, value, timings, prometheus_name }
    }

    pub fn histogram(name: &'static str, help: &'static str, series: Series) -> Self {
        Self { timings: Some(Box::new(series)), ..Self::gauge(name, help, 0.0) }
    }

    pub fn counter(name: &'static str, help: &'static str, total: u64) -> Self {
        Self { is_counter: true, ..Self::gauge(name, help, total as f64) }
    }

    /// Any text will do: each exporter escapes it.
    pub fn label(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.labels.push((name, value.into()));
        self
    }

    /// For the gauges that esub names differently in the two systems.
    pub fn in_prometheus(self, name: &'static str) -> Self {
        Self { prometheus_name: Some(name), ..self }
    }

    pub fn prometheus_name(&self) -> String {
        let name = self.prometheus_name.unwrap_or(self.name).replace('.', "_");
        let unit = if self.timings.is_some() { "_seconds" } else { "" };
        format!("esub_{name}{}", if self.is_counter { "_total" } else { unit })
    }
}
