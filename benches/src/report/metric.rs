//! What can be measured, and how each figure is written.

pub const KIB: f64 = 1024.0;
pub const MIB: f64 = KIB * KIB;

/// In the order of a table's columns. Values are in seconds, bytes and plain fractions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Metric {
    Rate,
    Throughput,
    Cpu,
    RedisCpu,
    RedisCommands,
    ClientCpu,
    P50,
    P99,
    SlowShare,
    Rss,
    RssEach,
    PeakRss,
    Copies,
    FillRate,
    Ready,
    IdleCpu,
    Retries,
    ServerBusy,
    GeneratorBusy,
    /// Cores used by everything else. More than a little spoils the run.
    OthersBusy,
}

impl Metric {
    pub fn heading(self) -> &'static str {
        match self {
            Self::Rate => "Rate",
            Self::Throughput => "Throughput",
            Self::Cpu => "CPU per operation",
            Self::RedisCpu => "Redis's CPU",
            Self::RedisCommands => "Redis commands",
            Self::ClientCpu => "Clients' CPU",
            Self::P50 => "p50",
            Self::P99 => "p99",
            Self::SlowShare => "Slow worker's share",
            Self::Rss => "RSS",
            Self::RssEach => "RSS each",
            Self::PeakRss => "Peak RSS",
            Self::Copies => "RSS growth ÷ body",
            Self::FillRate => "Filled at",
            Self::Ready => "Ready after",
            Self::IdleCpu => "Idle CPU",
            Self::Retries => "Retries",
            Self::ServerBusy => "Server busy",
            Self::GeneratorBusy => "Generator busy",
            Self::OthersBusy => "Others busy",
        }
    }

    pub fn more_is_better(self) -> bool {
        matches!(self, Self::Rate | Self::Throughput | Self::FillRate)
    }

    pub fn format(self, value: f64) -> String {
        let bytes = [(KIB, " KiB"), (MIB, " MiB"), (KIB * MIB, " GiB")];
        match self {
            Self::Rate | Self::FillRate => {
                scaled(value, &[(1.0, "/s"), (1e3, "k/s"), (1e6, "M/s")])
            }
            Self::Throughput => scaled(value, &bytes) + "/s",
            Self::Cpu | Self::RedisCpu | Self::ClientCpu | Self::P50 | Self::P99 | Self::Ready => {
                scaled(value, &[(1e-6, " µs"), (1e-3, " ms"), (1.0, " s")])
            }
            Self::Rss | Self::RssEach | Self::PeakRss => scaled(value, &bytes),
            Self::Copies | Self::RedisCommands => format!("{value:.2}"),
            Self::SlowShare => format!("{:.1}%", value * 100.0),
            Self::IdleCpu | Self::Retries => format!("{:.3}%", value * 100.0),
            Self::ServerBusy | Self::GeneratorBusy | Self::OthersBusy => {
                format!("{:.0}%", value * 100.0)
            }
        }
    }
}

/// Three digits, in the largest unit that fits.
fn scaled(value: f64, units: &[(f64, &str)]) -> String {
    let (size, unit) = units.iter().rfind(|(size, _)| value >= *size).unwrap_or(&units[0]);
    let value = value / size;
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}{unit}")
}

/// A count with commas between the thousands.
pub fn grouped(count: usize) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_get_three_digits_and_a_unit() {
        assert_eq!(Metric::Rate.format(1_470_000.0), "1.47M/s");
        assert_eq!(Metric::Cpu.format(17.26e-6), "17.3 µs");
        assert_eq!(Metric::Cpu.format(0.5e-6), "0.50 µs");
        assert_eq!(Metric::Rss.format(200.0 * MIB), "200 MiB");
        assert_eq!(grouped(10_000_050), "10,000,050");
    }
}
