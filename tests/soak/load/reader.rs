//! Following a JSON stream from node to node.

use std::time::Duration;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Actor;
use crate::support::Answer;

pub struct Reader<F> {
    pub actor: Actor,
    /// A path, and the start of its query.
    target: String,
    /// The statuses that a read may get.
    allowed: &'static [u16],
    offset: String,
    on_message: F,
}

impl<F: FnMut(&Actor, Value)> Reader<F> {
    pub fn new(actor: Actor, target: String, allowed: &'static [u16], on_message: F) -> Self {
        Self { actor, target, allowed, offset: "-1".into(), on_message }
    }

    fn note(&mut self, messages: &str, next: &str) {
        for message in serde_json::from_str::<Vec<Value>>(messages).unwrap() {
            (self.on_message)(&self.actor, message);
        }
        self.offset = next.to_owned();
    }

    pub async fn get(&mut self, mode: &str) -> Option<Answer> {
        let line = format!("GET {}offset={}{mode}", self.target, self.offset);
        let answer = self.actor.ask(&line, "", self.allowed).await?;
        if answer.status == 200 {
            self.note(answer.text(), answer.header("stream-next-offset")?);
        }
        Some(answer)
    }

    /// Takes server-sent events for up to `longest_millis`.
    pub async fn follow(&mut self, longest_millis: u64) {
        let span = Duration::from_millis(self.actor.rng.u64(..longest_millis));
        if timeout(span, self.take_events()).await.is_ok() {
            self.actor.back_off().await;
        }
    }

    /// As a browser does, it takes only events that have arrived whole.
    async fn take_events(&mut self) -> Option<()> {
        let node = self.actor.any_node();
        let mut socket = TcpStream::connect(self.actor.run.nodes[node].address).await.ok()?;
        let Self { target, offset, .. } = &*self;
        let head = format!("GET {target}live=sse HTTP/1.0\r\nlast-event-id: {offset}\r\n\r\n");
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
