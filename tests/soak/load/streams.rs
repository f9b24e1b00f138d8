//! Producers of one stream, and readers that follow it from node to node.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Actor;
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

struct Reader {
    actor: Actor,
    name: u64,
    offset: String,
    count: u64,
}

/// Takes turns with a long poll and with server-sent events, and at the end reads what is left.
pub async fn reader(actor: Actor, name: u64) {
    let mut reader = Reader { actor, name, offset: "-1".into(), count: 0 };
    while reader.actor.is_receiving() {
        reader.get("&live=long-poll&wait=0.1").await;
        let span = Duration::from_millis(reader.actor.rng.u64(..1_000));
        if timeout(span, reader.follow()).await.is_ok() {
            reader.actor.back_off().await;
        }
    }
    while reader.get("").await == Some(false) {}
}

impl Reader {
    fn note(&mut self, messages: &str, next: &str) {
        for body in serde_json::from_str::<Vec<String>>(messages).unwrap() {
            let details =
                Received { number: Some(self.count), lease: self.name, ..Received::default() };
            self.actor.received(STREAM, body.as_bytes(), details);
            self.count += 1;
        }
        self.offset = next.to_owned();
    }

    /// Returns whether it is up to date.
    async fn get(&mut self, mode: &str) -> Option<bool> {
        let line = format!("GET {STREAM}?offset={}{mode}", self.offset);
        let answer = self.actor.ask(&line, "", &[200, 204]).await?;
        if answer.status == 200 {
            self.note(answer.text(), answer.header("stream-next-offset")?);
        }
        Some(answer.header("stream-up-to-date").is_some())
    }

    /// As a browser does, it takes only events that have arrived whole.
    async fn follow(&mut self) -> Option<()> {
        let node = self.actor.any_node();
        let mut socket = TcpStream::connect(self.actor.run.nodes[node].address).await.ok()?;
        let head =
            format!("GET {STREAM}?live=sse HTTP/1.0\r\nlast-event-id: {}\r\n\r\n", self.offset);
        socket.write_all(head.as_bytes()).await.ok()?;
        let (mut lines, mut event) = (BufReader::new(socket).lines(), Vec::<String>::new());
        loop {
            let line = lines.next_line().await.ok()??;
            if !line.is_empty() {
                event.push(line);
            } else if let [kind, data, id] = &std::mem::take(&mut event)[..]
                && kind == "event: data"
            {
                self.note(data.strip_prefix("data:")?, id.strip_prefix("id:")?);
            }
        }
    }
}
