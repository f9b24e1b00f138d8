//! A connection that answers calls.

use anyhow::{Result, bail, ensure};

use crate::kind::{Endpoint, Kind};
use crate::payload;
use crate::wire::socket::Socket;
use crate::wire::websocket::{TEXT, WebSocket};
use crate::wire::{excerpt, json, nats, resp};

pub enum Worker {
    Esubd(WebSocket),
    Nats(Socket),
    /// With the list that holds its call meanwhile.
    Redis(Socket, String),
}

/// A call that has reached a worker.
pub struct Request {
    number: u64,
    /// esubd's lease, or the subject to reply to.
    handle: Vec<u8>,
}

impl Worker {
    /// Only esubd has a `prefetch`: NATS sends whatever comes, and Redis one call at a time.
    pub async fn connect(server: Endpoint, id: usize, prefetch: usize) -> Result<Self> {
        Ok(match server.kind {
            Kind::Esubd => {
                let target = format!("/queues/work/consume?prefetch={prefetch}");
                let mut websocket = WebSocket::open(server.port, &target).await?;
                websocket.socket.reserve(64 << 10);
                Self::Esubd(websocket)
            }
            Kind::Nats => Self::Nats(nats::subscribe(server.port, "work workers").await?),
            Kind::Redis => Self::Redis(Socket::connect(server.port).await?, format!("taken:{id}")),
            other => bail!("{other} has no calls"),
        })
    }

    /// Sends what is queued, waits for the server, and returns the calls that came.
    /// `number_of` checks each one's payload.
    pub async fn receive(
        &mut self,
        mut number_of: impl FnMut(&[u8]) -> Result<u64>,
    ) -> Result<Vec<Request>> {
        let mut requests = Vec::new();
        let mut add = |body: &[u8], handle: &[u8]| {
            requests.push(Request { number: number_of(body)?, handle: handle.to_vec() });
            Ok(())
        };
        match self {
            Self::Esubd(websocket) => {
                let on_message = |message: &[u8]| {
                    if json::string(message, r#""type":""#)? == b"job" {
                        let lease = json::string(message, r#""lease":""#)?;
                        return add(json::string(message, r#""body":""#)?, lease);
                    }
                    ensure!(json::has(message, r#""ok":true"#), "an ack got {}", excerpt(message));
                    Ok(())
                };
                websocket.receive(on_message).await?;
            }
            Self::Nats(socket) => {
                nats::receive(socket, |message| add(message.payload, message.reply_to)).await?;
            }
            Self::Redis(socket, taken) => {
                let take: [&[u8]; 6] =
                    [b"BLMOVE", b"work", taken.as_bytes(), b"LEFT", b"RIGHT", b"0"];
                resp::write_command(&mut socket.outbox, &take);
                add(resp::value(socket).await?, b"")?;
            }
        }
        Ok(requests)
    }

    /// Queues the reply; Redis's is also sent and confirmed.
    pub async fn answer(&mut self, request: &Request) -> Result<()> {
        let reply = payload::reply_to(request.number);
        match self {
            Self::Esubd(websocket) => {
                let parts: [&[u8]; 5] = [
                    br#"{"type":"ack","lease":""#,
                    &request.handle,
                    br#"","body":""#,
                    &reply,
                    br#""}"#,
                ];
                websocket.write(TEXT, &parts.concat());
            }
            Self::Nats(socket) => {
                let subject = str::from_utf8(&request.handle)?;
                nats::write_publish(&mut socket.outbox, format_args!("{subject}"), &reply);
            }
            Self::Redis(socket, taken) => {
                let key = request.number.to_string();
                let commands: [&[&[u8]]; 4] = [
                    &[b"MULTI"],
                    &[b"LPOP", taken.as_bytes()],
                    &[b"RPUSH", key.as_bytes(), &reply],
                    &[b"EXEC"],
                ];
                commands
                    .iter()
                    .for_each(|command| resp::write_command(&mut socket.outbox, command));
                for _ in commands {
                    resp::value(socket).await?;
                }
            }
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<()> {
        match self {
            Self::Esubd(websocket) => websocket.socket.flush().await,
            Self::Nats(socket) | Self::Redis(socket, _) => socket.flush().await,
        }
    }
}
