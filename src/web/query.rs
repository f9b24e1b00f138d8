//! A query string, decoded on demand and without loss: tokens need not be UTF-8.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::percent_decode;

use super::Problem;
use crate::base::units;

#[derive(Clone, Copy)]
pub struct Query<'a>(&'a str);

impl<'a> Query<'a> {
    pub fn of(uri: &'a Uri) -> Self {
        Self(uri.query().unwrap_or_default())
    }

    /// Names as sent, with their undecoded values.
    fn pairs(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let pairs = self.0.split('&').filter(|pair| !pair.is_empty());
        pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    }

    /// Refuses a parameter that is not one of `known`, or that is given twice.
    pub fn allow_only(self, known: &[&str]) -> Result<(), Problem> {
        for (index, (name, _)) in self.pairs().enumerate() {
            if !known.contains(&name) {
                let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
                let detail = format!("Unknown parameter {name:.100}; this route takes {known}");
                return Err(Problem::bad_request("unknown_parameter", detail));
            }
            if self.pairs().take(index).any(|(earlier, _)| earlier == name) {
                let detail = format!("Invalid {name}: given twice");
                return Err(Problem::bad_request("invalid_parameter", detail));
            }
        }
        Ok(())
    }

    /// The first value of `name`. An empty one counts as absent.
    pub fn bytes(self, name: &str) -> Option<Cow<'a, [u8]>> {
        let (_, value) = self.pairs().find(|(found, _)| *found == name)?;
        match value {
            "" => None,
            _ if value.contains('+') => {
                Some(percent_decode(value.replace('+', " ").as_bytes()).collect())
            }
            _ => Some(percent_decode(value.as_bytes()).into()),
        }
    }

    /// The value of `name` as `parse` reads it, or a 400 that names the parameter.
    pub fn parse<T, E: ToString>(
        self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Problem> {
        let Some(bytes) = self.bytes(name) else { return Ok(None) };
        let text = str::from_utf8(&bytes).map_err(|_| "expected UTF-8".to_owned());
        let value = text.and_then(|text| parse(text).map_err(|cause| cause.to_string()));
        value.map(Some).map_err(|cause| {
            Problem::bad_request("invalid_parameter", format!("Invalid {name}: {cause}"))
        })
    }

    pub fn switch(self, name: &str) -> Result<Option<bool>, Problem> {
        self.parse(name, units::switch)
    }
}
