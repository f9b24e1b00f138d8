//! Producers of one stream, and readers that follow it from node to node.

use serde_json::Value;

use super::Actor;
use super::reader::Reader;
use crate::history::{Outcome, Received, Way};
use crate::support::Client;

const STREAM: &str = "/v1/stream/log";
const JSON: (&str, &str) = ("content-type", "application/json");

pub async fn configure(node: &Client) {
    assert_eq!(node.send(&format!("PUT {STREAM}"), &[JSON], "").await.status, 201);
}

/// Repeats each append until it is acknowledged.
pub async fn producer(mut actor: Actor, name: &'static str) {
    let line = format!("POST {STREAM}");
    for seq in (0u64..).map(|seq| seq.to_string()) {
        let (message, from) = (actor.message(), actor.now());
        let headers =
            [JSON, ("producer-id", name), ("producer-epoch", "0"), ("producer-seq", &seq)];
        let mut outcome = Outcome::Unknown;
        while outcome == Outcome::Unknown && actor.is_sending() {
            let node = actor.any_node();
            let sending =
                actor.run.nodes[node].try_send(&line, &headers, format!("{:?}", message.body));
            match sending.await.ok().and_then(|answer| actor.screen(&line, answer, &[200, 204])) {
                Some(_) => outcome = Outcome::Accepted,
                None => actor.back_off().await,
            }
        }
        actor.sent(Way::Stream, STREAM, &message, from, outcome);
        if !actor.is_sending() {
            return;
        }
    }
}

/// Takes turns with a long poll and with server-sent events, and at the end reads what is left.
pub async fn reader(actor: Actor, name: u64) {
    let mut places = 0..;
    let note = |actor: &Actor, message: Value| {
        let details = Received { number: places.next(), lease: name, ..Received::default() };
        actor.received(STREAM, message.as_str().unwrap().as_bytes(), details);
    };
    let mut reader = Reader::new(actor, format!("{STREAM}?"), &[200, 204], note);
    while reader.actor.is_receiving() {
        reader.get("&live=long-poll&wait=0.1").await;
        reader.follow(1_000).await;
    }
    while reader.get("").await.is_some_and(|it| it.header("stream-up-to-date").is_none()) {}
}
