//! A query string, decoded on demand and without loss: tokens need not be UTF-8.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::percent_decode;

use super::{Params, Problem};
use crate::base::split::{split, split_once};
use crate::base::units;

#[derive(Clone, Copy)]
pub struct Query<'a>(&'a str);

impl<'a> Query<'a> {
    pub fn new(text: &'a str) -> Self {
        Self(text)
    }

    pub fn of(uri: &'a Uri) -> Self {
        Self(uri.query().unwrap_or_default())
    }

    /// Names as sent, with their undecoded values.
    fn pairs(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let pairs = split(self.0, b'&').filter(|pair| !pair.is_empty());
        pairs.map(|pair| split_once(pair, b'=').unwrap_or((pair, "")))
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
                return Err(Problem::invalid(name, "given twice"));
            }
        }
        Ok(())
    }

    /// How often `name` is given, with or without a value.
    pub fn count(self, name: &str) -> usize {
        self.pairs().filter(|(found, _)| *found == name).count()
    }

    /// The first value of `name`. An empty one counts as absent.
    pub fn bytes(self, name: &str) -> Option<Cow<'a, [u8]>> {
        if self.0.is_empty() {
            return None;
        }
        let (_, value) = self.pairs().find(|(found, _)| *found == name)?;
        match value {
            "" => None,
            _ if value.contains('+') => {
                Some(percent_decode(value.replace('+', " ").as_bytes()).collect())
            }
            _ => Some(percent_decode(value.as_bytes()).into()),
        }
    }

    pub fn switch(self, name: &str) -> Result<Option<bool>, Problem> {
        self.parse(name, units::switch)
    }
}

impl Params for Query<'_> {
    fn scalar(&self, name: &str) -> Result<Option<Cow<'_, str>>, Problem> {
        let text = |bytes| match bytes {
            Cow::Borrowed(bytes) => str::from_utf8(bytes).ok().map(Cow::Borrowed),
            Cow::Owned(bytes) => String::from_utf8(bytes).ok().map(Cow::Owned),
        };
        let invalid = || Problem::invalid(name, "expected UTF-8");
        self.bytes(name).map(|bytes| text(bytes).ok_or_else(invalid)).transpose()
    }
}
