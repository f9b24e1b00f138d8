//! A shortcut for the usual message on a socket: a flat object with no escape, which falls apart
//! at its quotes. serde would take a fifth of a stream's time over it.

/// Gives `member` each name, and its value as it was written. `None`, from here or from `member`,
/// leaves the verdict to serde.
pub fn each_member<'a>(
    text: &'a str,
    mut member: impl FnMut(&'a str, &'a str) -> Option<()>,
) -> Option<()> {
    if has_any(text, |byte| (byte < b' ') | (byte == b'\\')) {
        return None;
    }
    let mut rest = text.strip_prefix('{')?;
    loop {
        let (name, after) = split_string(rest)?;
        let after = skip(after, ':')?;
        let (value, after) = split_string(after).or_else(|| split_word(after))?;
        member(unquoted(name)?, value)?;
        if after == "}" {
            return Some(());
        }
        rest = skip(after, ',')?;
    }
}

pub fn needs_no_escape(text: &str) -> bool {
    !has_any(text, |byte| (byte < b' ') | (byte == b'\\') | (byte == b'"'))
}

/// A fold has no early exit, so it is vectorised.
fn has_any(text: &str, is_odd: impl Fn(u8) -> bool) -> bool {
    text.bytes().fold(false, |found, byte| found | is_odd(byte))
}

/// What stands between the quotes of a string.
pub fn unquoted(value: &str) -> Option<&str> {
    value.strip_prefix('"')?.strip_suffix('"')
}

/// Skips `mark`, and a space after it.
fn skip(text: &str, mark: char) -> Option<&str> {
    text.strip_prefix(mark).map(|rest| rest.strip_prefix(' ').unwrap_or(rest))
}

fn split_string(text: &str) -> Option<(&str, &str)> {
    /// Up to here a loop is faster than a call, and most strings are names.
    const SHORT: usize = 8;
    let inside = text.as_bytes().strip_prefix(b"\"")?;
    let near = inside.iter().take(SHORT).position(|byte| *byte == b'"');
    text.split_at_checked(near.or_else(|| memchr::memchr(b'"', inside))? + 2)
}

/// A literal, or a whole number.
fn split_word(text: &str) -> Option<(&str, &str)> {
    let (word, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_alphanumeric).count());
    let is_number = matches!(word.as_bytes(), [b'1'..=b'9', ..])
        && word.bytes().all(|byte| byte.is_ascii_digit());
    (is_number || matches!(word, "true" | "false" | "null" | "0")).then_some((word, rest))
}

#[cfg(test)]
mod tests {
    use serde_json::{Map, Value};

    use super::*;

    fn read(text: &str) -> Option<Map<String, Value>> {
        let mut object = Map::new();
        let add = |name: &str, value| {
            object.insert(name.to_owned(), serde_json::from_str(value).expect(text));
            Some(())
        };
        each_member(text, add).map(|()| object)
    }

    #[test]
    fn it_agrees_with_serde_on_every_small_change() {
        let inserts = ["", "\"", " ", ",", ":", "}", "\\", "\n", "é", "null", "0", "e", "."];
        let mut shortcuts = 0;
        for text in [
            r#"{"key":"k","data":""}"#,
            r#"{"key": "a longer one", "token": null, "psub": false, "ref": 10}"#,
            r#"{"type":"call","ref":0,"live":true}"#,
        ] {
            assert!(read(text).is_some(), "{text}");
            for (from, to) in
                (0..=text.len()).flat_map(|from| (from..=text.len()).map(move |to| (from, to)))
            {
                for changed in inserts.map(|insert| [&text[..from], insert, &text[to..]].concat()) {
                    if let Some(object) = read(&changed) {
                        assert_eq!(serde_json::from_str(&changed).ok(), Some(object), "{changed}");
                        shortcuts += 1;
                    }
                }
            }
        }
        assert!(shortcuts > 200);
    }
}
