//! A body inside JSON.

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use serde::Serialize;
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
#[schema(as = Body)]
pub struct BodyView<'a> {
    /// The body, if it is text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub body: Option<&'a str>,
    /// The body, if it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub body_base64: Option<String>,
}

impl<'a> BodyView<'a> {
    pub fn whole(bytes: &'a [u8]) -> Self {
        Self::new(bytes, false)
    }

    /// A character that a cut has split is left out.
    pub fn new(bytes: &'a [u8], was_cut: bool) -> Self {
        let text = match simdutf8::compat::from_utf8(bytes) {
            Err(error) if was_cut && error.error_len().is_none() => {
                bytes.utf8_chunks().next().map(|chunk| chunk.valid())
            }
            text => text.ok(),
        };
        let body = text.filter(|_| !swells(bytes));
        Self { body, body_base64: body.is_none().then(|| BASE64.encode(bytes)) }
    }
}

/// Whether escaping would make text longer than its base64. Workers may expect text as `body`, so
/// control characters count only past 1 KiB, and quotes and line ends only past 1 MiB.
fn swells(text: &[u8]) -> bool {
    let brief = usize::from(text.len() > 1 << 20);
    let extra = |byte: &u8| match byte {
        b'"' | b'\\' | b'\n' | b'\r' | b'\t' | 0x08 | 0x0c => brief,
        ..0x20 => 5,
        _ => 0,
    };
    text.len() > 1 << 10 && text.iter().map(extra).sum::<usize>() > text.len() / 3
}
