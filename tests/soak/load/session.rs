//! A websocket that lives for a short while and may come to a bad end.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, client_async};

use super::Actor;
use crate::history::{Ended, Event, Harm, Micros};
use crate::support::soon;

pub struct Session {
    id: u64,
    at: &'static str,
    node: usize,
    pub from: Micros,
    socket: WebSocketStream<TcpStream>,
    /// When its fate is next drawn.
    turn: Instant,
    /// When we sent our close frame.
    closed: Option<Micros>,
    /// The code of the server's close frame.
    farewell: Option<u16>,
    pub messages: u64,
}

impl Session {
    /// On failure it backs off.
    pub async fn open(actor: &mut Actor, at: &'static str, path: &str) -> Option<Self> {
        let (node, from) = (actor.any_node(), actor.now());
        let address = actor.run.nodes[node].address;
        let opened = soon(async {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            client_async(format!("ws://{address}{path}"), stream).await
        });
        match opened.await {
            Ok((socket, _)) => {
                let (id, turn) = (actor.run.next_id(), next_turn(actor));
                let (closed, farewell, messages) = (None, None, 0);
                return Some(Self { id, at, node, from, socket, turn, closed, farewell, messages });
            }
            Err(Error::Http(response)) if response.status() != 503 => {
                actor.record(Event::Surprise(format!("at {from}, {path}: {response:?}")));
            }
            Err(_) => {}
        }
        actor.back_off().await;
        None
    }

    /// This session, and the number of its latest message.
    pub fn latest(&self) -> Option<(u64, u64)> {
        Some((self.id, self.messages - 1))
    }

    /// The next frame, or `None` at the session's end.
    pub async fn next(&mut self, actor: &mut Actor) -> Option<Message> {
        loop {
            if self.closed.is_none() && Instant::now() >= self.turn {
                self.meet_fate(actor).await?;
            }
            let frame = match self.closed {
                Some(_) => soon(self.socket.next()).await,
                None => match timeout_at(self.turn, self.socket.next()).await {
                    Ok(frame) => frame,
                    Err(_) => continue,
                },
            };
            match frame?.ok()? {
                Message::Close(frame) => {
                    self.farewell = Some(frame.map_or(1000, |frame| frame.code.into()));
                    drop(self.socket.flush().await);
                    return None;
                }
                frame => {
                    self.messages += u64::from(frame.is_text() || frame.is_binary());
                    return Some(frame);
                }
            }
        }
    }

    async fn meet_fate(&mut self, actor: &mut Actor) -> Option<()> {
        let (session, from) = (self.id, actor.now());
        let harm = match actor.rng.u8(..5) {
            0 if actor.is_sending() => Harm::KillClient { session },
            1 if actor.is_sending() => {
                let socket = socket2::SockRef::from(self.socket.get_ref());
                socket.set_linger(Some(Duration::ZERO)).unwrap();
                Harm::ResetClient { session }
            }
            2 if actor.is_sending() => {
                sleep(Duration::from_millis(actor.rng.u64(..2_500))).await;
                actor.run.history.fault(Harm::FreezeClient { at: self.at.to_owned() }, from);
                self.turn = next_turn(actor);
                return Some(());
            }
            _ => {
                self.close(actor).await;
                return Some(());
            }
        };
        actor.run.history.fault(harm, from);
        None
    }

    pub async fn close(&mut self, actor: &Actor) {
        self.closed.get_or_insert(actor.now());
        drop(soon(self.socket.close(None)).await);
    }

    /// Sends a pong that is due first. False if the socket is closing or broken.
    pub async fn send(&mut self, messages: Vec<Message>) -> bool {
        let sending = async {
            self.socket.flush().await?;
            for message in messages {
                self.socket.feed(message).await?;
            }
            self.socket.flush().await
        };
        self.closed.is_none() && soon(sending).await.is_ok()
    }

    /// Whether the server's close frame was an answer to ours.
    pub fn has_closed_cleanly(&self) -> bool {
        self.closed.is_some() && self.farewell == Some(1000)
    }

    pub fn end(self, actor: &Actor, confirmed: u64) {
        let Self { id: session, at, node, from, farewell, .. } = self;
        if let Some(code) = farewell.filter(|code| ![1000, 1001, 1008, 1013, 4409].contains(code)) {
            actor.record(Event::Surprise(format!("session {session} was closed with {code}")));
        }
        let (at, span) = (at.to_owned(), actor.run.history.since(from));
        let (broken, sent_away) = (farewell.is_none(), farewell == Some(1001));
        actor.record(Event::Ended(Ended { session, at, node, span, confirmed, broken, sent_away }));
    }
}

/// What a frame holds: one JSON message, an array of them, or none.
pub fn messages_in(frame: &Message) -> Vec<Value> {
    let Message::Text(text) = frame else { return Vec::new() };
    match serde_json::from_str(text).unwrap() {
        Value::Array(messages) => messages,
        message => vec![message],
    }
}

fn next_turn(actor: &mut Actor) -> Instant {
    Instant::now() + Duration::from_millis(actor.rng.u64(50..2_000))
}
