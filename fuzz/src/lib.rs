//! What must hold of each parser for any input, besides that it does not panic.
//!
//! The parsers are the server's own files, included by path. That way nothing of the server is
//! public for their sake, and it need not be built.

#![allow(dead_code, unused_imports)]

#[path = "../../src/dialects/hfast/line.rs"]
mod hfast;
#[path = "../../src/dialects/miniqueue/command.rs"]
mod miniqueue;
#[path = "../../src/api/prep/message.rs"]
mod prep;
#[path = "../../src/queue_name.rs"]
mod queue_name;
mod surroundings;
#[path = "../../src/units.rs"]
mod units;
#[path = "../../src/cluster/peers/wire.rs"]
mod wire;
#[path = "../../src/api/queues/consume/message.rs"]
mod worker;

use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde_json::Value;
use surroundings::{api, store, web};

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

pub fn worker(input: &[u8]) {
    let (lease, action) = match worker::parse(input) {
        Ok(parsed) => parsed,
        Err(problem) => return assert!(problem.detail.chars().count() < 600),
    };
    assert_eq!(lease.to_string().parse(), Ok(lease));
    let json = object(input).unwrap();
    // serde also reads `{"ack": null}` as the variant.
    let is = |kind: &str| json["type"] == kind || json["type"].get(kind).is_some();
    match action {
        store::Action::Ack(reply) if is("ack") => match json["body_base64"].as_str() {
            Some(encoded) => assert_eq!(BASE64_STANDARD.encode(reply.body), encoded),
            None => assert_eq!(reply.body, json["body"].as_str().unwrap_or_default()),
        },
        store::Action::Nack(_) if is("nack") => {}
        other => panic!("{json} is not {other:?}"),
    }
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
