//! The server's JSON as tables and records for people, or as it is with `--json`.

use std::num::NonZeroUsize;

use jiff::Timestamp;
use serde_json::Value;

use super::client::Request;
use super::console::{escaped, one_line, print, print_line};
use super::failure::Failure;
use super::session::Session;

const PAGE: usize = 1000;
const TIMES: [&str; 4] = ["created", "due", "expires", "failed"];

/// A list that the server gives in pages.
pub struct Pages {
    pub request: Request,
    /// The member that has the entries.
    pub list: &'static str,
    pub limit: Option<NonZeroUsize>,
}

impl Pages {
    /// Prints each page as it comes, so a list of any length takes the memory of one.
    pub async fn print(
        self,
        session: &Session,
        titles: &str,
        row: impl Fn(&Value) -> String,
    ) -> Result<(), Failure> {
        let is_json = session.console.json;
        let line = |entry| if is_json { format!("{entry}\n") } else { row(&entry) };
        let mut lines = if is_json { String::new() } else { titles.to_owned() };
        let (mut left, mut after) = (self.limit.map_or(usize::MAX, NonZeroUsize::get), None);
        loop {
            let request =
                self.request.clone().param("limit", Some(left.min(PAGE))).param("after", after);
            let mut page: serde_json::Map<_, _> = session.client.send(&request).await?.json()?;
            if let Some(Value::Array(entries)) = page.remove(self.list) {
                left = left.saturating_sub(entries.len());
                lines.extend(entries.into_iter().map(line));
            }
            print(std::mem::take(&mut lines).into()).await?;
            after = page.get("next").and_then(Value::as_str).map(str::to_owned);
            if after.is_none() || left == 0 {
                return Ok(());
            }
        }
    }
}

/// Users' text comes last, since it may have spaces and characters of any width.
pub fn row(cells: impl IntoIterator<Item: AsRef<str>>, last: &str) -> String {
    let cells: String = cells.into_iter().map(|cell| format!("{:>8} ", cell.as_ref())).collect();
    format!("{cells} {}\n", one_line(last))
}

/// A line for each of these members that `record` has. Further lines of a value are indented, so
/// none can pass for a member.
pub async fn record(session: &Session, record: &Value, names: &[&str]) -> Result<(), Failure> {
    if session.console.json {
        return print_line(record).await;
    }
    let mut lines = String::new();
    for name in names {
        let value = match &record[name] {
            Value::Object(members) => members
                .iter()
                .map(|(name, value)| one_line(&format!("{name}={}", text(value))) + "\n")
                .collect(),
            value if TIMES.contains(name) => {
                time(value).map(|it| format!("{it:.0}")).unwrap_or_default()
            }
            value => text(value),
        };
        let labels = std::iter::once(*name).chain(std::iter::repeat(""));
        lines.extend(
            labels
                .zip(value.lines())
                .map(|(label, line)| format!("{label:<13} {}\n", escaped(line))),
        );
    }
    print(lines.into()).await
}

pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        other => other.to_string(),
    }
}

pub fn time(seconds: &Value) -> Option<Timestamp> {
    Timestamp::from_millisecond((seconds.as_f64()? * 1e3) as i64).ok()
}

pub fn since(seconds: &Value) -> String {
    let passed = time(seconds).map(|time| Timestamp::now().duration_since(time).as_secs_f64());
    passed.map_or("-".to_owned(), |passed| age(passed.max(0.0)))
}

pub fn age(seconds: f64) -> String {
    let units = [(86_400.0, 'd'), (3_600.0, 'h'), (60.0, 'm')];
    let (length, unit) = units.into_iter().find(|unit| seconds >= unit.0).unwrap_or((1.0, 's'));
    format!("{}{unit}", (seconds / length).floor())
}
