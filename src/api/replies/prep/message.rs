//! One message on a prep.

use std::borrow::Cow;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::web::json::plain;

/// Borrows from the frame wherever the JSON has no escapes.
#[derive(Debug, Deserialize, PartialEq)]
#[serde(expecting = "an object with key and data")]
pub struct Message<'a> {
    #[serde(borrow)]
    key: Text<'a>,
    /// May be null but not missing, so that a misspelt field does not send empty replies.
    #[serde(borrow, deserialize_with = "Option::deserialize")]
    data: Option<Text<'a>>,
    #[serde(borrow, default)]
    token: Option<Text<'a>>,
    #[serde(default, deserialize_with = "switch")]
    pub psub: bool,
}

/// serde borrows a `Cow` only when it is a field's whole type.
#[derive(Debug, Deserialize, PartialEq)]
#[serde(transparent)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Message<'a> {
    /// The error is the reason to close with. It quotes nothing, since that could be a token.
    pub fn parse(frame: &'a [u8]) -> Result<Self, String> {
        let text = simdutf8::basic::from_utf8(frame).map_err(|_| "Invalid JSON: not UTF-8")?;
        Self::plain(text).map_or_else(|| Self::any(text), Ok)
    }

    /// `None` leaves the verdict to serde.
    fn plain(text: &'a str) -> Option<Self> {
        let (mut key, mut data, mut token, mut psub) = (None, None, None, None);
        let string = |value| plain::unquoted(value).map(|text| Text(text.into()));
        plain::each_member(text, |name, value| {
            let is_first = match (name, value) {
                ("key", _) => key.replace(string(value)?).is_none(),
                ("data", _) => data.replace(string(value)?).is_none(),
                ("token", "null") => token.replace(None).is_none(),
                ("token", _) => token.replace(Some(string(value)?)).is_none(),
                ("psub", "true" | "false" | "null") => psub.replace(value == "true").is_none(),
                _ => false,
            };
            is_first.then_some(())
        })?;
        Some(Self {
            key: key?,
            data: Some(data?),
            token: token.flatten(),
            psub: psub == Some(true),
        })
    }

    fn any(text: &'a str) -> Result<Self, String> {
        let text = text.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']);
        // serde would also read an array as the fields in order.
        if !text.starts_with('{') {
            return Err("Invalid JSON: expected an object with key and data".to_owned());
        }
        serde_json::from_str(text).map_err(|error| match error.to_string() {
            cause if cause.starts_with("invalid type") => format!(
                "Invalid JSON: key, data and token are strings and psub is a boolean, at column {}",
                error.column()
            ),
            cause => format!("Invalid JSON: {cause}"),
        })
    }

    pub fn key(&self) -> &str {
        &self.key.0
    }

    pub fn token(&self) -> &[u8] {
        self.token.as_ref().map_or(b"", |token| token.0.as_bytes())
    }

    pub fn take_data(&mut self) -> Cow<'a, str> {
        self.data.take().map_or(Cow::Borrowed(""), |data| data.0)
    }
}

/// The query parameter is `psub=1`, so people write numbers here too.
fn switch<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    // As raw text, since an untagged enum would first build a tree of whatever was sent.
    match <&RawValue>::deserialize(deserializer)?.get() {
        "true" => Ok(true),
        "false" | "null" => Ok(false),
        text => match text.parse::<u8>() {
            Ok(number) => Ok(number > 0),
            Err(_) => Err(D::Error::custom("psub must be true, false or null")),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_clients_send() {
        let frame = br#"{"key":"k","token":null,"psub":null,"data":"a\nb","extra":[1]}"#;
        let mut message = Message::parse(frame).unwrap();
        assert_eq!((message.key(), message.token(), message.psub), ("k", &b""[..], false));
        assert_eq!(message.take_data(), "a\nb");

        let frame = "\u{feff} {\"key\":\"k\",\"token\":\"t\",\"psub\":1,\"data\":\"x\"}\n";
        let mut message = Message::parse(frame.as_bytes()).unwrap();
        assert_eq!((message.token(), message.psub), (&b"t"[..], true));
        assert!(matches!(message.take_data(), Cow::Borrowed("x")));
    }

    #[test]
    fn the_shortcut_agrees_with_serde() {
        for text in [
            r#"{"key":"k","data":""}"#,
            r#"{"key": "k", "token": null, "psub": false, "data": "d"}"#,
            r#"{"data":"d","token":"t","key":"k","psub":true}"#,
        ] {
            assert_eq!(Message::plain(text), Some(Message::any(text).unwrap()));
        }
        for text in [r#"{"key":"k","key":"x","data":""}"#, r#"{"key":1,"data":""}"#] {
            assert!(Message::parse(text.as_bytes()).is_err(), "{text}");
        }
    }

    #[test]
    fn names_the_fault_without_quoting_the_message() {
        for (frame, cause) in [
            (r#"{"key":"k"}"#, "missing field `data`"),
            (r#"{"data":"d"}"#, "missing field `key`"),
            (r#"["k","d"]"#, "expected an object"),
            (r#"{"key":"k","data":"d","token":31337}"#, "are strings"),
            (r#"{"key":"k","data":"d","psub":"x"}"#, "psub must be"),
            (r#"{"key":"k","#, "EOF"),
        ] {
            let reason = Message::parse(frame.as_bytes()).unwrap_err();
            assert!(reason.contains(cause) && !reason.contains("31337"), "{reason}");
        }
    }
}
