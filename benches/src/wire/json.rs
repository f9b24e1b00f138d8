//! Picks fields out of esubd's compact JSON, at a cost like that of reading a peer's protocol.

use anyhow::{Context, Result};

use super::text::excerpt;

/// The string that follows `opening`, such as `"body":"`. It must hold no escapes.
pub fn string<'a>(message: &'a [u8], opening: &str) -> Result<&'a [u8]> {
    let value = memchr::memmem::find(message, opening.as_bytes()).and_then(|at| {
        let rest = &message[at + opening.len()..];
        Some(&rest[..memchr::memchr(b'"', rest)?])
    });
    value.with_context(|| format!("expected {opening} in {}", excerpt(message)))
}

pub fn has(message: &[u8], field: &str) -> bool {
    memchr::memmem::find(message, field.as_bytes()).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_field_shows_the_message() {
        let message = br#"{"ref":"7","code":"busy","body_base64":"AA=="}"#;
        assert_eq!(string(message, r#""ref":""#).unwrap(), b"7");
        assert!(string(message, r#""body":""#).unwrap_err().to_string().contains("busy"));
    }
}
