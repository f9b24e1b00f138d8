//! The two ends of a round trip: one waits on a key, the other replies to it.

use anyhow::{Result, bail, ensure};
use tokio::time::{Duration, sleep};

use crate::kind::{Endpoint, Kind};
use crate::payload;
use crate::wire::socket::Socket;
use crate::wire::{http1, nats, put, resp};

/// A reply that misses this often, a millisecond apart, has lost its waiter.
const MAX_RETRIES: u64 = 5_000;

pub struct Waiter {
    kind: Kind,
    socket: Socket,
}

impl Waiter {
    pub async fn connect(server: Endpoint) -> Result<Self> {
        Ok(Self { kind: server.kind, socket: connect(server).await? })
    }

    /// Starts waiting. No server confirms that.
    pub async fn wait_on(&mut self, key: u64) -> Result<()> {
        let out = &mut self.socket.outbox;
        match self.kind {
            Kind::Esubd | Kind::Nchan => http1::write_get(out, format_args!("/sub/{key}")),
            Kind::Nats => put(out, format_args!("SUB {key} {key}\r\nUNSUB {key} 1\r\n")),
            Kind::Redis => resp::write_command(out, &[b"BLPOP", key.to_string().as_bytes(), b"0"]),
            other => bail!("{other} has no replies"),
        }
        self.socket.flush().await
    }

    /// Reads the reply and checks that it is the one for `key`.
    pub async fn receive(&mut self, key: u64) -> Result<()> {
        let socket = &mut self.socket;
        match self.kind {
            Kind::Redis => payload::check(resp::value(socket).await?, key),
            Kind::Nats => loop {
                match socket.next(nats::parse).await? {
                    (nats::Event::Message(body), bytes) => {
                        return payload::check(&bytes[body], key);
                    }
                    (nats::Event::Ping, _) => socket.outbox.extend_from_slice(nats::PONG),
                    _ => {}
                }
            },
            _ => payload::check(http1::response(socket).await?.require(200)?.body, key),
        }
    }
}

pub struct Replier {
    kind: Kind,
    socket: Socket,
}

impl Replier {
    pub async fn connect(server: Endpoint) -> Result<Self> {
        let mut socket = connect(server).await?;
        if server.kind == Kind::Nats {
            // Where NATS says that nobody was waiting.
            socket.outbox.extend_from_slice(b"SUB r 1\r\n");
        }
        Ok(Self { kind: server.kind, socket })
    }

    /// Sends the payload for `key` until the server confirms it. Returns the number of retries,
    /// which a reply needs when it overtakes its waiter.
    pub async fn reply(&mut self, key: u64) -> Result<u64> {
        let mut retries = 0;
        while !self.try_reply(key).await? {
            ensure!(retries < MAX_RETRIES, "nobody is waiting on key {key}");
            if retries > 0 {
                sleep(Duration::from_millis(1)).await;
            }
            retries += 1;
        }
        Ok(retries)
    }

    async fn try_reply(&mut self, key: u64) -> Result<bool> {
        let (socket, body) = (&mut self.socket, payload::numbered(key));
        match self.kind {
            Kind::Redis => {
                let key = key.to_string();
                resp::write_command(&mut socket.outbox, &[b"RPUSH", key.as_bytes(), &body]);
                ensure!(resp::value(socket).await? == b"1", "key {key} was not fresh");
                Ok(true)
            }
            Kind::Nats => {
                nats::write_publish(&mut socket.outbox, format_args!("{key} r"), &body);
                nats::confirm(socket).await
            }
            kind => {
                let (delivered, missed) = if kind == Kind::Nchan { (201, 202) } else { (200, 404) };
                http1::write_post(&mut socket.outbox, format_args!("/rep/{key}"), &body);
                let response = http1::response(socket).await?;
                Ok(response.status != missed && response.require(delivered).map(|_| true)?)
            }
        }
    }
}

async fn connect(server: Endpoint) -> Result<Socket> {
    let mut socket = Socket::connect(server.port).await?;
    if server.kind == Kind::Nats {
        socket.outbox.extend_from_slice(nats::CONNECT);
        nats::confirm(&mut socket).await?;
    }
    Ok(socket)
}
