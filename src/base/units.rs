//! Durations, sizes and switches as people write them in settings and queries.

use std::fmt::Display;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

/// Long enough for any use, short enough that adding it to a clock cannot overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Seconds with optional decimals, or a number and one of `ms`, `s`, `m`, `h`, `d`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let (number, unit) = split_unit(text);
    let seconds_per_unit = match unit {
        "ms" => Some(0.001),
        "" | "s" => Some(1.0),
        "m" => Some(60.0),
        "h" => Some(3_600.0),
        "d" => Some(86_400.0),
        _ => None,
    };
    let seconds = number.zip(seconds_per_unit).map(|(number, scale)| number * scale);
    match seconds.map(Duration::try_from_secs_f64) {
        Some(Ok(duration)) if duration <= LONGEST => Ok(duration),
        Some(_) => Err("expected at most 100 years".to_owned()),
        None => Err("expected seconds, or a duration such as 500ms, 2m, 1h or 7d".to_owned()),
    }
}

/// A [`duration`] of at least a millisecond, for periods and timeouts.
pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|duration| *duration >= Duration::from_millis(1))
        .ok_or_else(|| "expected a duration of at least 1ms".to_owned())
}

/// Bytes, or a number and a unit: `kB`, `MB`, `GB` and `TB` are powers of 1,000; `KiB` or `K`
/// and so on are powers of 1,024.
pub fn size(text: &str) -> Result<usize, String> {
    let (number, unit) = split_unit(text);
    let bytes_per_unit: Option<u64> = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        "tb" => Some(1_000_000_000_000),
        "k" | "ki" | "kib" => Some(1 << 10),
        "m" | "mi" | "mib" => Some(1 << 20),
        "g" | "gi" | "gib" => Some(1 << 30),
        "t" | "ti" | "tib" => Some(1 << 40),
        _ => None,
    };
    number
        .zip(bytes_per_unit)
        .map(|(number, scale)| number * scale as f64)
        .filter(|bytes| (1.0..=(usize::MAX / 16) as f64).contains(bytes))
        .map(|bytes| bytes as usize)
        .ok_or_else(|| "expected a size above zero, such as 4096, 512KiB, 64MiB or 1GiB".to_owned())
}

pub fn count(text: &str) -> Result<NonZeroUsize, &'static str> {
    text.trim().parse().map_err(|_| "expected a whole number above zero")
}

pub fn whole<T>(range: RangeInclusive<T>) -> impl FnOnce(&str) -> Result<T, String>
where
    T: FromStr + PartialOrd + Display,
{
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            format!("expected a whole number from {} to {}", range.start(), range.end())
        })
    }
}

/// A number as we would have written it, such as a job's id: no sign and no leading zero.
pub fn canonical(text: &str) -> Option<u64> {
    text.parse().ok().filter(|number: &u64| number.to_string() == text)
}

/// Unix seconds or RFC 3339, as milliseconds. The bound refuses a time that was given in
/// milliseconds, which would otherwise wait for millennia.
pub fn time(text: &str) -> Result<i64, &'static str> {
    const EXPECTED: &str =
        "expected Unix time in seconds, or RFC 3339 such as 2027-01-01T09:00:00Z";
    let text = text.trim();
    if let Ok(seconds) = text.parse::<f64>() {
        return (0.0..1e11)
            .contains(&seconds)
            .then(|| (seconds * 1e3).round() as i64)
            .ok_or(EXPECTED);
    }
    // In a query, the `+` of an offset has become a space.
    let restored =
        text.rsplit_once(' ').filter(|(time, zone)| time.contains(':') && zone.len() == 5);
    let restored = restored.map(|(time, zone)| format!("{time}+{zone}"));
    let time = restored.as_deref().unwrap_or(text).parse::<jiff::Timestamp>();
    time.map(|time| time.as_millisecond().max(0)).map_err(|_| EXPECTED)
}

pub fn switch(text: &str) -> Result<bool, String> {
    let is = |words: [&str; 4]| words.iter().any(|word| word.eq_ignore_ascii_case(text.trim()));
    if is(["1", "true", "on", "yes"]) {
        Ok(true)
    } else if is(["0", "false", "off", "no"]) {
        Ok(false)
    } else {
        Err("expected 1 or 0".to_owned())
    }
}

fn split_unit(text: &str) -> (Option<f64>, &str) {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(end);
    (number.parse().ok(), unit.trim_start())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        for (text, millis) in [
            ("0", 0),
            ("1.5", 1_500),
            (".25", 250),
            ("500ms", 500),
            (" 2 m ", 120_000),
            ("1h", 3_600_000),
            ("7d", 604_800_000),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "-1", "NaN", "inf", "1e9", "1.2.3", "5x", "ms", "40000d", "٣"] {
            assert!(duration(text).is_err(), "{text}");
        }
        assert!(duration(&"9".repeat(400)).is_err());
        assert!(positive_duration("0").is_err());
    }

    #[test]
    fn times() {
        for text in [
            "1798790400",
            "2027-01-01T08:00:00Z",
            "2027-01-01t08:00:00.000z",
            "2027-01-01 08:00:00Z",
            "2027-01-01T09:00:00+01:00",
            "2027-01-01T09:00:00 01:00",
            "2027-01-01T03:00:00-05:00",
        ] {
            assert_eq!(time(text), Ok(1_798_790_400_000), "{text}");
        }
        for text in
            ["1798790400000", "-1", "NaN", "2027-01-01", "2027-01-01T09:00:00", "2027-01-01 09:00"]
        {
            assert!(time(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes() {
        for (text, bytes) in [("1", 1), ("2kB", 2_000), ("1.5 KiB", 1_536), ("64M", 64 << 20)] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "0", "-1", "MiB", "1XB", "99999999999TiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
