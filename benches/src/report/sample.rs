//! The figures of one run, and the statistics over them.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use super::metric::Metric;

#[derive(Clone, Default)]
pub struct Sample(BTreeMap<Metric, f64>);

impl Sample {
    pub fn with(mut self, metric: Metric, value: impl Into<Option<f64>>) -> Self {
        self.0.extend(value.into().map(|value| (metric, value)));
        self
    }

    pub fn get(&self, metric: Metric) -> Option<f64> {
        self.0.get(&metric).copied()
    }

    pub fn metrics(&self) -> impl Iterator<Item = Metric> {
        self.0.keys().copied()
    }

    /// The median of each figure by itself, over the runs that have it.
    pub fn median(samples: &[Self]) -> Self {
        samples.iter().flat_map(Self::metrics).fold(Self::default(), |median, metric| {
            let mut values: Vec<f64> = samples.iter().filter_map(|run| run.get(metric)).collect();
            median.with(metric, percentile(&mut values, 0.5))
        })
    }
}

impl Display for Sample {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let figure = |(metric, value): (&Metric, &f64)| {
            format!("{} {}", metric.heading(), metric.format(*value))
        };
        formatter.write_str(&self.0.iter().map(figure).collect::<Vec<_>>().join(", "))
    }
}

/// The smallest value that at least `fraction` of the values do not exceed.
pub fn percentile(values: &mut [f64], fraction: f64) -> Option<f64> {
    let rank = ((values.len() as f64 * fraction).ceil() as usize).checked_sub(1)?;
    Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let mut values: Vec<f64> = (1..=200).rev().map(f64::from).collect();
        assert_eq!(percentile(&mut values, 0.5), Some(100.0));
        assert_eq!(percentile(&mut values, 0.99), Some(198.0));
        assert_eq!(percentile(&mut [7.0], 0.99), Some(7.0));
        assert_eq!(percentile(&mut [], 0.5), None);
    }

    #[test]
    fn each_figure_has_its_own_median() {
        let run = |rate, cpu| Sample::default().with(Metric::Rate, rate).with(Metric::Cpu, cpu);
        let median = Sample::median(&[run(1.0, 5.0), run(9.0, 4.0), run(2.0, 90.0)]);
        assert_eq!((median.get(Metric::Rate), median.get(Metric::Cpu)), (Some(2.0), Some(5.0)));
        assert_eq!(median.get(Metric::Rss), None);
    }
}
