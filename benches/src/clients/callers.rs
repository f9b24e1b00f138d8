//! A connection that makes calls.

use anyhow::{Context, Result, bail};

use crate::kind::{Endpoint, Kind};
use crate::payload;
use crate::wire::socket::Socket;
use crate::wire::websocket::{TEXT, WebSocket};
use crate::wire::{http1, json, nats, number, put, resp};

pub struct Caller {
    link: Link,
    live: bool,
    /// The last call, which is the only one where a reply does not name its call.
    last: u64,
}

enum Link {
    Http(Socket),
    WebSocket { websocket: WebSocket, message: Vec<u8> },
    Nats { socket: Socket, inbox: usize },
    Redis(Socket),
}

impl Caller {
    /// A caller that has one call at a time. Only esubd has to be told whether it is live.
    pub async fn single(server: Endpoint, id: usize, live: bool) -> Result<Self> {
        let link = match server.kind {
            Kind::Esubd => Link::Http(Socket::connect(server.port).await?),
            Kind::Redis => Link::Redis(Socket::connect(server.port).await?),
            _ => return Self::multiplexed(server, id, live).await,
        };
        Ok(Self { link, live, last: 0 })
    }

    /// A caller that may have many calls in flight.
    pub async fn multiplexed(server: Endpoint, id: usize, live: bool) -> Result<Self> {
        let link = match server.kind {
            Kind::Esubd => {
                let mut websocket = WebSocket::open(server.port, "/call").await?;
                websocket.socket.reserve(64 << 10);
                Link::WebSocket { websocket, message: Vec::new() }
            }
            // As in NATS's own clients, one subscription takes all of a connection's replies.
            Kind::Nats => {
                let socket = nats::subscribe(server.port, &format!("_INBOX.{id}.*")).await?;
                Link::Nats { socket, inbox: id }
            }
            other => bail!("{other} has no such calls"),
        };
        Ok(Self { link, live, last: 0 })
    }

    /// Queues a call with the numbered payload.
    pub fn send(&mut self, call: u64) {
        let (body, live) = (payload::numbered(call), self.live);
        self.last = call;
        match &mut self.link {
            Link::Http(socket) => {
                let query = if live { "?live=1" } else { "" };
                http1::write_post(&mut socket.outbox, format_args!("/call/work{query}"), &body);
            }
            Link::WebSocket { websocket, message } => {
                message.clear();
                put(message, format_args!(r#"{{"type":"call","ref":"{call}","queue":"work","#));
                put(message, format_args!(r#""live":{live},"body":""#));
                message.extend_from_slice(&body);
                message.extend_from_slice(br#""}"#);
                websocket.write(TEXT, message);
            }
            Link::Nats { socket, inbox } => {
                let subjects = format_args!("work _INBOX.{inbox}.{call}");
                nats::write_publish(&mut socket.outbox, subjects, &body);
            }
            // In one write, as esubd's call is.
            Link::Redis(socket) => {
                let key = call.to_string();
                resp::write_command(&mut socket.outbox, &[b"RPUSH", b"work", &body]);
                resp::write_command(&mut socket.outbox, &[b"BLPOP", key.as_bytes(), b"0"]);
            }
        }
    }

    /// Sends what is queued, waits for the server, and hands over each reply with its call.
    pub async fn receive(
        &mut self,
        mut on_reply: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        match &mut self.link {
            Link::Http(socket) => {
                on_reply(self.last, http1::response(socket).await?.require(200)?.body)
            }
            Link::WebSocket { websocket, .. } => {
                let on_message = |message: &[u8]| {
                    let call = number(json::string(message, r#""ref":""#)?)?;
                    on_reply(call as u64, json::string(message, r#""body":""#)?)
                };
                websocket.receive(on_message).await
            }
            Link::Nats { socket, .. } => {
                let on_message = |message: nats::Message| {
                    let call = message.subject.rsplit(|&byte| byte == b'.').next();
                    on_reply(number(call.context("no subject")?)? as u64, message.payload)
                };
                nats::receive(socket, on_message).await
            }
            Link::Redis(socket) => {
                resp::value(socket).await?;
                on_reply(self.last, resp::value(socket).await?)
            }
        }
    }
}
