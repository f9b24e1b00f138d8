//! What must hold of each parser for any input, besides that it does not panic.
//!
//! The parsers are the server's own files, included by path. That way nothing of the server is
//! public for their sake, and it need not be built.

#![allow(dead_code, unused_imports)]

#[path = "../../src/dialects/hfast/line.rs"]
mod hfast;
#[path = "../../src/api/jobs/messages.rs"]
mod messages;
#[path = "../../src/dialects/miniqueue/command.rs"]
mod miniqueue;
#[path = "../../src/api/replies/prep/message.rs"]
mod prep;
mod surroundings;
#[path = "../../src/cluster/peers/wire.rs"]
mod wire;

use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde_json::Value;
use surroundings::base::units;
use surroundings::{api, base, store, web};
use web::json::Fields;

/// Skips a byte-order mark, as the parsers do.
fn object(input: &[u8]) -> serde_json::Result<Value> {
    serde_json::from_slice(&input[input.iter().position(|byte| *byte == b'{').unwrap()..])
}

/// What is accepted means the same to a general JSON reader.
pub fn prep(input: &[u8]) {
    let Ok(mut message) = prep::Message::parse(input) else { return };
    // An ignored field may hold what a `Value` cannot, such as a huge number.
    let Ok(json) = object(input) else { return };
    let text = |name: &str| json[name].as_str().unwrap_or_default();
    assert_eq!(json["key"], message.key());
    assert_eq!(text("token").as_bytes(), message.token());
    assert_eq!(text("data"), message.take_data());
    assert_eq!(json["psub"] == true || json["psub"].as_u64() > Some(0), message.psub);
}

/// Gives `check` each message of a frame, as we read it and as a general reader does.
fn messages(input: &[u8], check: impl Fn(&Fields<'_>, &Value) -> Result<(), web::Problem>) {
    let general = match serde_json::from_slice(input) {
        Ok(Value::Array(messages)) => messages,
        other => other.into_iter().collect(),
    };
    let mut general = general.iter();
    let read = web::json::each_message(input, |fields| match general.next() {
        Some(json) => check(fields, json),
        None => check(fields, &Value::Null),
    });
    assert!(read.err().is_none_or(|problem| problem.0.chars().count() < 600));
}

/// `json` is null where the general reader gave up, as it does at a byte-order mark.
fn assert_same_body(content: &store::Content, json: &Value) {
    match json["body_base64"].as_str() {
        _ if json.is_null() => {}
        Some(encoded) => assert_eq!(BASE64_STANDARD.encode(&content.body), encoded),
        None => assert_eq!(content.body, json["body"].as_str().unwrap_or_default()),
    }
}

pub fn worker(input: &[u8]) {
    messages(input, |fields, json| {
        let kind = match messages::from_worker(fields)? {
            messages::FromWorker::Hold(true) => "hold",
            messages::FromWorker::Hold(false) => "resume",
            messages::FromWorker::Emit(_, output, _) => {
                assert_same_body(&output, json);
                "emit"
            }
            messages::FromWorker::Settle(lease, action) => {
                assert_eq!(lease.to_string().parse(), Ok(lease));
                match action {
                    store::Action::Ack(reply) => {
                        assert_same_body(&reply, json);
                        "ack"
                    }
                    store::Action::Nack(_) => "nack",
                    _ => "extend",
                }
            }
        };
        assert!(json.is_null() || json["type"] == kind);
        Ok(())
    });
}

pub fn caller(input: &[u8]) {
    messages(input, |fields, json| {
        let (messages::FromCaller::Call(reference) | messages::FromCaller::Leave(reference)) =
            messages::from_caller(fields)?;
        // It is written into the reply as it stands.
        assert!(json.is_null() || serde_json::from_str::<Value>(reference).unwrap() == json["ref"]);
        let (job, ..) = messages::call(1024, fields)?;
        assert!(json.is_null() || json["queue"] == *job.queue);
        assert_same_body(&job.content, json);
        Ok(())
    });
}

/// Nothing unsigned passes, and an entry allows its own path.
pub fn grant(input: &[u8]) {
    use base::grant::{Grant, decode, mint};
    let secrets = [base::token::Token::new([7; 32])];
    assert!(Grant::verify(input, &secrets, 0.0).is_err());
    let Ok(text) = str::from_utf8(input) else { return };
    let Ok(entry) = text.parse() else { return };
    let grant = Grant::verify(mint(&secrets[0], &[entry], 1).as_bytes(), &secrets, 0.0).unwrap();
    let (method, path) = text.split_once(" /").unwrap();
    assert!(grant.allows(method, &path.split('/').map(decode).collect::<Vec<_>>()));
}

pub fn units(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    if let Ok(duration) = units::duration(text) {
        assert!(Instant::now().checked_add(duration).is_some());
        let again = units::duration(&format!("{:.9}", duration.as_secs_f64())).unwrap();
        assert!(again.abs_diff(duration) < Duration::from_micros(1));
    }
    assert!(units::positive_duration(text) != Ok(Duration::ZERO));
    if let Ok(size) = units::size(text) {
        // The server adds a few sizes together.
        assert!(size > 0 && size.checked_mul(8).is_some());
        assert_eq!(units::size(&size.to_string()), Ok(size));
    }
    assert!(units::time(text).unwrap_or(0) >= 0);
    drop((units::count(text), units::switch(text)));
}

/// What is decoded survives being encoded.
pub fn peer(input: &[u8]) {
    if let Some((request, body)) = wire::Request::decode(input) {
        let frame = request.encode(&[Bytes::copy_from_slice(body)]);
        assert_eq!(frame.len(), input.len());
        assert_eq!(wire::Request::decode(&frame), Some((request, body)));
    }
    let mut message = Vec::new();
    wire::Answer::decode(input).for_each(|(id, answer)| answer.encode(id, &mut message));
    assert!(wire::Answer::decode(&message).eq(wire::Answer::decode(input)));
}

pub fn hfast(input: &[u8]) {
    if let Some(parsed) = hfast::parse(input) {
        is_read_only_when_whole(input, parsed, hfast::parse);
    } else {
        assert!(input.len() < hfast::LONGEST, "it would buffer without bound");
    }
}

pub fn miniqueue(input: &[u8]) {
    match miniqueue::parse(input) {
        Ok(Some(parsed)) => {
            is_read_only_when_whole(input, parsed, |start| miniqueue::parse(start).unwrap());
        }
        Ok(None) => assert!(input.trim_ascii_start().len() < miniqueue::LONGEST),
        Err(_) => {}
    }
}

/// How a stream is cut into reads makes no difference.
fn is_read_only_when_whole<T: PartialEq + std::fmt::Debug>(
    input: &[u8],
    (item, length): (T, usize),
    parse: impl Fn(&[u8]) -> Option<(T, usize)>,
) {
    assert_eq!(parse(&input[..length]), Some((item, length)));
    for cut in length.saturating_sub(32)..length {
        assert_eq!(parse(&input[..cut]), None);
    }
}
