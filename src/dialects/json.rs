//! JSON as Go's standard library reads and writes it, since most of the originals use that.

use std::fmt;

use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::web::Problem;

/// One member of an object, not yet interpreted. `null` counts as absent.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    name: &'static str,
    raw: Option<&'a RawValue>,
}

impl<'a> Field<'a> {
    /// `expected` ends the sentence "NAME must be".
    pub fn get<T: Deserialize<'a>>(self, expected: &str) -> Result<Option<T>, Problem> {
        let value = self.raw().map(serde_json::from_str).transpose();
        value.map_err(|_| self.must_be(expected))
    }

    pub fn string(self) -> Result<Option<String>, Problem> {
        let is_quoted = self.raw().is_some_and(|raw| raw.starts_with('"'));
        // Go would replace half of a surrogate pair.
        self.get(if is_quoted { "valid Unicode" } else { "a string" })
    }

    pub fn raw(self) -> Option<&'a str> {
        self.raw.map(RawValue::get)
    }

    pub fn must_be(self, expected: &str) -> Problem {
        Problem::bad_request("invalid_json", format!("{} must be {expected}", self.name))
    }
}

/// Picks members out of the object that `text` starts with. Names match in any letter case, the
/// last of two wins, and other members are ignored, as is whatever follows the object.
pub fn fields<'a, const N: usize>(
    text: &'a str,
    names: [&'static str; N],
) -> Result<[Field<'a>; N], Problem> {
    let picker = Picker(names.map(|name| Field { name, raw: None }));
    serde_json::Deserializer::from_str(text).deserialize_any(picker).map_err(|error| {
        // The cause can quote the input.
        Problem::bad_request("invalid_json", format!("invalid JSON: {:.200}", error.to_string()))
    })
}

struct Picker<'a, const N: usize>([Field<'a>; N]);

impl<'a, const N: usize> Visitor<'a> for Picker<'a, N> {
    type Value = [Field<'a>; N];

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
        Ok(self.0)
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut members: A) -> Result<Self::Value, A::Error> {
        while let Some((key, raw)) = members.next_entry::<String, Option<&RawValue>>()? {
            if let Some(field) = self.0.iter_mut().find(|it| it.name.eq_ignore_ascii_case(&key)) {
                field.raw = raw.or(field.raw);
            }
        }
        Ok(self.0)
    }
}

/// Blanks each comma that only white space parts from a closing brace.
pub fn without_trailing_commas(text: &str) -> String {
    let (mut kept, mut in_string, mut escaped) = (String::with_capacity(text.len()), false, false);
    for (index, c) in text.char_indices() {
        let is_trailing = || text[index + 1..].trim_ascii_start().starts_with('}');
        kept.push(if c == ',' && !in_string && is_trailing() { ' ' } else { c });
        in_string ^= c == '"' && !escaped;
        escaped = in_string && c == '\\' && !escaped;
    }
    kept
}

// Our replies have only string keys, so encoding them cannot fail.

pub fn compact(value: &impl Serialize) -> String {
    escaped_like_go(serde_json::to_string(value).unwrap_or_default())
}

pub fn indented(value: &impl Serialize) -> String {
    escaped_like_go(serde_json::to_string_pretty(value).unwrap_or_default())
}

/// In JSON these characters occur only inside strings.
fn escaped_like_go(mut json: String) -> String {
    for c in ['<', '>', '&', '\u{2028}', '\u{2029}'] {
        if json.contains(c) {
            json = json.replace(c, &format!("\\u{:04x}", u32::from(c)));
        }
    }
    json
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_are_picked_as_go_picks_them() {
        let text = r#" {"a":1, "x":{"b":2}, "A":3, "a":null, "c":null} and more"#;
        assert_eq!(fields(text, ["a", "b", "c"]).unwrap().map(Field::raw), [Some("3"), None, None]);
        assert!(fields("null", ["a"]).is_ok());
        for text in ["", "[1]", "1", r#"{"a":1"#, r#"{"a":1,}"#] {
            assert!(fields(text, ["a"]).is_err(), "{text}");
        }
    }

    #[test]
    fn only_commas_outside_strings_are_blanked() {
        let text = "{\"a\":\"é,}\\\",}\\\\\",\"b\":1,\n}";
        assert_eq!(without_trailing_commas(text), text.replace("1,", "1 "));
    }

    #[test]
    fn markup_is_escaped() {
        assert_eq!(compact(&"<a>&\u{2028}é"), r#""\u003ca\u003e\u0026\u2028é""#);
    }
}
