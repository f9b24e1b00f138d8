//! How a stream's content type decides what is stored and what is sent.

use std::sync::Arc;

use bytes::Bytes;
use serde::Deserializer as _;
use serde::de::{SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::StreamError;
use crate::base::budget::{Budget, SMALL};
use crate::store::media_type;

/// The size of a chunk, and so about what a reader holds while it does not read. Only a JSON
/// message, which is never cut, makes one larger.
const CHUNK_SIZE: usize = SMALL;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Messages, each stored with a comma after it. Offsets lie between chunks.
    Json,
    Text,
    Binary,
}

impl Format {
    pub fn of(content_type: &str) -> Self {
        match &*media_type(content_type) {
            "application/json" => Self::Json,
            other if other.starts_with("text/") => Self::Text,
            _ => Self::Binary,
        }
    }

    /// What to store for `body`. Each element of a JSON array is a message.
    pub(super) fn chunks(
        self,
        body: Bytes,
        budget: &Arc<Budget>,
    ) -> Result<Vec<Bytes>, StreamError> {
        if self != Self::Json || body.is_empty() {
            return Ok(body.chunks(CHUNK_SIZE).map(|chunk| body.slice_ref(chunk)).collect());
        }
        let mut messages = Messages { joined: Vec::with_capacity(body.len() + 1), cuts: vec![0] };
        messages.read(&body).map_err(|error| StreamError::NotJson(error.to_string()))?;
        let Messages { joined, mut cuts } = messages;
        cuts.push(joined.len());
        cuts.dedup();
        // The copy takes the place of the original in the budget.
        drop(body);
        let joined = budget.hold(joined.into())?;
        Ok(cuts.windows(2).map(|cut| joined.slice(cut[0]..cut[1])).collect())
    }

    /// Stored bytes as a reader gets them.
    pub(super) fn present(self, stored: &Bytes) -> Bytes {
        match self {
            Self::Json => [b"[", stored.strip_suffix(b",").unwrap_or(stored), b"]"].concat().into(),
            _ => stored.clone(),
        }
    }
}

struct Messages {
    joined: Vec<u8>,
    /// Where each chunk starts.
    cuts: Vec<usize>,
}

impl Messages {
    fn read(&mut self, body: &[u8]) -> serde_json::Result<()> {
        if body.trim_ascii_start().starts_with(b"[") {
            let mut array = serde_json::Deserializer::from_slice(body);
            return array.deserialize_seq(self).and_then(|()| array.end());
        }
        serde_json::from_slice(body).map(|message| self.add(message))
    }

    fn add(&mut self, message: &RawValue) {
        let size = self.joined.len() - self.cuts.last().unwrap_or(&0);
        if size + message.get().len() >= CHUNK_SIZE {
            self.cuts.push(self.joined.len());
        }
        self.joined.extend_from_slice(message.get().as_bytes());
        self.joined.push(b',');
    }
}

impl<'de> Visitor<'de> for &mut Messages {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while let Some(message) = elements.next_element()? {
            self.add(message);
        }
        Ok(())
    }
}
