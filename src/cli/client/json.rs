//! Bodies and parameters as the server's JSON has them.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use bytes::Bytes;
use serde::Deserialize;
use serde_json::Value;

use super::Error;

#[derive(Deserialize)]
pub struct JsonBody {
    body: Option<String>,
    body_base64: Option<String>,
}

impl JsonBody {
    pub fn into_bytes(self) -> Result<Bytes, Error> {
        let Some(base64) = self.body_base64 else {
            return Ok(self.body.unwrap_or_default().into());
        };
        BASE64.decode(base64).map(Bytes::from).map_err(|error| Error::Unexpected(error.to_string()))
    }
}

/// Adds `body` for text and `body_base64` for other bytes.
pub fn with_body(mut fields: Value, body: &[u8]) -> Value {
    match str::from_utf8(body) {
        Ok(text) => fields["body"] = text.into(),
        Err(_) => fields["body_base64"] = BASE64.encode(body).into(),
    }
    fields
}

/// [`with_body`] for the server, whose limits allow for base64 but not for six bytes of escape each.
pub fn with_compact_body(mut fields: Value, body: &[u8]) -> Value {
    let escapes = |byte: &u8| match byte {
        b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 1,
        ..b' ' => 5,
        _ => 0,
    };
    if body.iter().map(escapes).sum::<usize>() <= body.len() / 3 {
        return with_body(fields, body);
    }
    fields["body_base64"] = BASE64.encode(body).into();
    fields
}

/// Without the members that are null, which an older server may not know.
pub fn given(mut fields: Value) -> Value {
    if let Value::Object(members) = &mut fields {
        members.retain(|_, value| !value.is_null());
    }
    fields
}

pub fn seconds(duration: Option<Duration>) -> Option<f64> {
    duration.map(|duration| duration.as_secs_f64())
}
