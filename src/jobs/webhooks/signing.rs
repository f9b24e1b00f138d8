//! Signatures, as Standard Webhooks lays them down.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::store::{Job, Millis};

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let key = text.trim().strip_prefix("whsec_").and_then(|key| BASE64.decode(key).ok());
        let key = key.filter(|key| (24..=64).contains(&key.len()));
        key.map(Self).ok_or("expected whsec_ and the base64 of 24 to 64 random bytes")
    }

    fn sign(&self, id: &str, timestamp: &str, body: &[u8]) -> Option<String> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.0).ok()?;
        let mac = mac.chain_update(format!("{id}.{timestamp}.")).chain_update(body);
        Some(format!("v1,{}", BASE64.encode(mac.finalize().into_bytes())))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

pub fn sign(headers: &mut HeaderMap, secrets: &[Secret], job: &Job, body: &[u8], now: Millis) {
    if secrets.is_empty() {
        return;
    }
    // The same for each attempt. The time tells apart the ids that a restored backup uses again.
    let (id, timestamp) = (format!("job_{}_{}", job.id, job.created), (now / 1000).to_string());
    let signatures: Vec<_> =
        secrets.iter().filter_map(|it| it.sign(&id, &timestamp, body)).collect();
    for (name, value) in [
        ("webhook-id", id),
        ("webhook-timestamp", timestamp),
        ("webhook-signature", signatures.join(" ")),
    ] {
        if let Ok(value) = value.try_into() {
            headers.insert(name, value);
        }
    }
}
