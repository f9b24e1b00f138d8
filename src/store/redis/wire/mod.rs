//! Values as the scripts take and return them.

mod jobs;
mod queues;

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::jobs::*;
pub use self::queues::*;
use crate::store::time::after;
use crate::store::*;

pub fn damaged(what: &str) -> StoreError {
    StoreError::Damaged(format!("Redis holds an unreadable {what}"))
}

/// An optional text, in the form that keeps an empty one apart from none.
pub fn marked(text: &Option<String>) -> String {
    text.as_ref().map(|text| format!("={text}")).unwrap_or_default()
}

pub fn unmarked(text: &str) -> Option<String> {
    text.strip_prefix('=').map(str::to_owned)
}

pub fn millis(span: Duration) -> Millis {
    after(0, span)
}

pub fn nonce(nonce: u64) -> String {
    format!("{nonce:012x}")
}

/// The lower end of a range of names.
pub fn names_after(name: Option<String>) -> String {
    name.map_or_else(|| "-".to_owned(), |name| format!("({name}"))
}

/// What stands in the line before a stored body. The line is empty if this is.
#[derive(Default, Serialize, Deserialize)]
struct Head {
    #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
    content_type: Option<String>,
    #[serde(default, skip_serializing_if = "Attributes::is_empty")]
    attributes: Attributes,
    /// The parent and the state.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trace: Option<(String, Option<String>)>,
}

pub fn pack(content: &Content, attributes: &Attributes, trace: &Option<Trace>) -> Vec<u8> {
    let mut packed = Vec::new();
    if content.content_type.is_some() || !attributes.is_empty() || trace.is_some() {
        let (content_type, attributes) = (content.content_type.clone(), attributes.clone());
        let trace = trace.clone().map(|Trace { parent, state }| (parent, state));
        packed = serde_json::to_vec(&Head { content_type, attributes, trace }).unwrap_or_default();
    }
    packed.reserve_exact(1 + content.body.len());
    packed.push(b'\n');
    packed.extend_from_slice(&content.body);
    packed
}

pub fn pack_reply(content: &Content) -> Vec<u8> {
    pack(content, &Attributes::new(), &None)
}

pub fn unpack(packed: Vec<u8>) -> Result<(Content, Attributes, Option<Trace>)> {
    let mut head = Bytes::from(packed);
    let end = head.iter().position(|&byte| byte == b'\n').ok_or_else(|| damaged("body"))?;
    let body = head.split_off(end + 1);
    let head = if end == 0 { Ok(Head::default()) } else { serde_json::from_slice(&head) };
    let Head { content_type, attributes, trace } = head.map_err(|_| damaged("body"))?;
    let trace = trace.map(|(parent, state)| Trace { parent, state });
    Ok((Content { content_type, body }, attributes, trace))
}

/// What the reply to a call counts for, but for its key.
pub fn answer_size(content: &Content) -> u64 {
    let (token, content) = (TokenDigest([0; 32]), content.clone());
    NewReply { key: String::new(), token, content, missed: true }.size()
}
