//! The two ends of a stream, both websockets: a publisher, and the members of a pool.

use anyhow::{Result, bail, ensure};

use crate::kind::{Endpoint, Kind};
use crate::wire::socket::Inbox;
use crate::wire::websocket::{BINARY, TEXT, WebSocket};
use crate::wire::{excerpt, nats, put};

pub struct Member {
    link: Link,
    receipts: bool,
}

impl Member {
    /// Joins the pool on `key`. Only esubd has receipts, and nchan gives every member a copy.
    pub async fn join(server: Endpoint, key: u64, receipts: bool) -> Result<Self> {
        let link = match server.kind {
            Kind::Nats => Link::to_nats(server, &format!("SUB {key} pool 1\r\n")).await?,
            _ => {
                let target = format!("/psub/{key}?shared=1&confirm={}", u8::from(receipts));
                Link::to(server, &target).await?
            }
        };
        Ok(Self { link, receipts })
    }

    /// Lets one read bring in this many bytes.
    pub fn reserve(&mut self, bytes: usize) {
        self.link.websocket.socket.reserve(bytes);
    }

    /// Sends the pongs and receipts that are due, then hands over at least one message.
    pub async fn receive(&mut self, mut on_message: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut count = 0;
        loop {
            self.link.drain(|message| {
                count += 1;
                on_message(message)
            })?;
            if count > 0 {
                break;
            }
            self.flush().await?;
            self.link.websocket.socket.fill().await?;
        }
        if self.receipts {
            (0..count).for_each(|_| self.link.websocket.write(TEXT, b"ok"));
        }
        Ok(())
    }

    /// Sends the pongs and receipts that are due.
    pub async fn flush(&mut self) -> Result<()> {
        self.link.websocket.socket.flush().await
    }
}

pub struct Publisher {
    link: Link,
    receipts: bool,
    batch: Vec<u8>,
    unconfirmed: usize,
}

impl Publisher {
    pub async fn connect(server: Endpoint, receipts: bool) -> Result<Self> {
        let mut link = match server.kind {
            Kind::Esubd => {
                Link::to(server, &format!("/prep?confirm={}", u8::from(receipts))).await?
            }
            Kind::Nats => Link::to_nats(server, "").await?,
            other => bail!("{other} has no pools"),
        };
        link.websocket.socket.reserve(64 << 10);
        Ok(Self { link, receipts, batch: Vec::new(), unconfirmed: 0 })
    }

    /// Queues a message, whose payload must need no escaping in JSON.
    pub fn publish(&mut self, key: u64, payload: &[u8]) {
        self.unconfirmed += usize::from(self.receipts);
        if self.link.nats.is_some() {
            return nats::write_publish(&mut self.batch, format_args!("{key}"), payload);
        }
        put(&mut self.batch, format_args!("{{\"key\":\"{key}\",\"data\":\""));
        self.batch.extend_from_slice(payload);
        self.batch.extend_from_slice(b"\"}");
        self.link.websocket.write(TEXT, &self.batch);
        self.batch.clear();
    }

    pub fn is_flushed(&self) -> bool {
        self.batch.is_empty() && self.link.websocket.socket.outbox.is_empty()
    }

    pub fn unconfirmed(&self) -> usize {
        self.unconfirmed
    }

    /// Writes once, or reads once and checks the answers. Cancelling loses nothing.
    pub async fn exchange(&mut self) -> Result<()> {
        if !self.batch.is_empty() {
            // As its own clients do, NATS gets a whole batch in one frame.
            self.link.websocket.write(BINARY, &self.batch);
            self.batch.clear();
        }
        self.link.websocket.socket.exchange().await?;
        self.link.drain(|answer| {
            ensure!(answer == b"ok" && self.unconfirmed > 0, "a prep got {}", excerpt(answer));
            self.unconfirmed -= 1;
            Ok(())
        })
    }
}

/// A websocket that carries a message per frame, or for NATS a stream cut up anywhere.
struct Link {
    websocket: WebSocket,
    nats: Option<Inbox>,
}

impl Link {
    async fn to(server: Endpoint, target: &str) -> Result<Self> {
        Ok(Self { websocket: WebSocket::open(server.websocket_port, target).await?, nats: None })
    }

    /// Returns once the server has carried out `commands`.
    async fn to_nats(server: Endpoint, commands: &str) -> Result<Self> {
        let mut link = Self { nats: Some(Inbox::default()), ..Self::to(server, "/").await? };
        link.websocket.write(BINARY, &[nats::CONNECT, commands.as_bytes(), nats::PING].concat());
        link.websocket.socket.flush().await?;
        while !link.drain_noting_pong(|_| bail!("a message came before the pong"))? {
            link.websocket.socket.fill().await?;
        }
        Ok(link)
    }

    fn drain(&mut self, on_message: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.drain_noting_pong(on_message).map(drop)
    }

    fn drain_noting_pong(
        &mut self,
        mut on_message: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<bool> {
        let Some(stream) = &mut self.nats else {
            return self.websocket.drain(on_message).map(|()| false);
        };
        let tail = stream.tail();
        self.websocket.drain(|bytes| {
            tail.extend_from_slice(bytes);
            Ok(())
        })?;
        let mut ponged = false;
        while let Some((event, bytes)) = stream.take(nats::parse)? {
            match event {
                nats::Event::Message(payload) => on_message(&bytes[payload])?,
                nats::Event::Ping => self.websocket.write(BINARY, nats::PONG),
                nats::Event::Pong => ponged = true,
                nats::Event::Info | nats::Event::NoResponders => {}
            }
        }
        Ok(ponged)
    }
}
