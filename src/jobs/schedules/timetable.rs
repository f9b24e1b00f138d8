//! When a schedule runs: a cron expression in a time zone.

use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Year};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::store::Millis;

pub struct Timetable {
    cron: Cron,
    zone: TimeZone,
}

#[derive(Debug, PartialEq)]
pub struct BadField {
    pub name: &'static str,
    pub cause: String,
}

impl Timetable {
    pub fn new(cron: &str, zone: &str) -> Result<Self, BadField> {
        // As in Vixie cron, `30 2,14 * * *` is two fixed times, and `*/30 * * * *` an interval.
        let parser = CronParser::builder().year(Year::Disallowed).sloppy_ranges(true);
        let cron = parser.fixed_time_rule(FixedTimeRule::NoWildcard).build().parse(cron);
        let cron =
            cron.map_err(|cause| BadField { name: "cron", cause: format!("{cause:.200}") })?;
        let unknown =
            |_| BadField { name: "zone", cause: "expected a name such as Europe/Berlin".into() };
        Ok(Self { cron, zone: TimeZone::get(zone.trim()).map_err(unknown)? })
    }

    /// The first run after `time`, if there is any.
    pub fn after(&self, time: Millis) -> Option<Millis> {
        let second = Timestamp::from_second(time.div_euclid(1000)).ok()?;
        let next = self
            .cron
            .find_next_occurrence(&second.to_zoned_datetime(self.zone.clone()), false)
            .ok()?;
        Some(next.timestamp().as_millisecond())
    }

    /// `first` and the runs that follow it.
    pub fn from(&self, first: Millis) -> impl Iterator<Item = Millis> {
        std::iter::successors(Some(first), |time| self.after(*time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_names_its_field() {
        let field = |cron, zone| Timetable::new(cron, zone).err().map(|bad| bad.name);
        for cron in ["", "* * * *", "61 * * * *", "* * * * * * 2030", "every day", "*/0 * * * *"] {
            assert_eq!(field(cron, "UTC"), Some("cron"), "{cron}");
        }
        for zone in ["Berlin", "", "../../etc/passwd", "+01:00"] {
            assert_eq!(field("0 3 * * *", zone), Some("zone"), "{zone}");
        }
        assert_eq!(field(" 0  3 * * mon-fri ", "europe/berlin"), None);
    }
}
