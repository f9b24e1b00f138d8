//! A TCP connection that reads whatever is there and writes once per batch.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::text::Parsed;

/// Bytes that have arrived and are not yet consumed.
#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    start: usize,
}

impl Inbox {
    /// Consumes the next item, if all of it is here, and returns it with its bytes.
    pub fn take<T>(&mut self, parse: impl Fn(&[u8]) -> Parsed<T>) -> Result<Option<(T, &[u8])>> {
        Ok(parse(self.unread())?.map(|(item, length)| (item, self.consume(length))))
    }

    /// The buffer, with consumed bytes dropped, to append to.
    pub fn tail(&mut self) -> &mut Vec<u8> {
        self.bytes.drain(..self.start);
        self.start = 0;
        self.bytes.reserve(1024);
        &mut self.bytes
    }

    fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    fn consume(&mut self, length: usize) -> &[u8] {
        self.start += length;
        &self.bytes[self.start - length..self.start]
    }
}

pub struct Socket {
    stream: TcpStream,
    pub inbox: Inbox,
    pub outbox: Vec<u8>,
}

impl Socket {
    pub async fn connect(port: u16) -> Result<Self> {
        Ok(Self { stream: connect(port).await?, inbox: Inbox::default(), outbox: Vec::new() })
    }

    /// Lets one read bring in this many bytes.
    pub fn reserve(&mut self, bytes: usize) {
        self.inbox.bytes.reserve(bytes);
    }

    pub async fn flush(&mut self) -> Result<()> {
        self.stream.write_all(&self.outbox).await?;
        self.outbox.clear();
        Ok(())
    }

    /// Reads once.
    pub async fn fill(&mut self) -> Result<()> {
        ensure!(self.stream.read_buf(self.inbox.tail()).await? > 0, "the server hung up");
        Ok(())
    }

    /// Reads once or writes once, whichever can go first. Cancelling loses nothing.
    pub async fn exchange(&mut self) -> Result<()> {
        let (mut reader, mut writer) = self.stream.split();
        tokio::select! {
            biased;
            read = reader.read_buf(self.inbox.tail()) => ensure!(read? > 0, "the server hung up"),
            written = writer.write(&self.outbox), if !self.outbox.is_empty() => {
                self.outbox.drain(..written?);
            }
        }
        Ok(())
    }

    /// Waits until an item is here, and leaves it unread.
    pub async fn await_item<T>(&mut self, parse: impl Fn(&[u8]) -> Parsed<T>) -> Result<()> {
        while parse(self.inbox.unread())?.is_none() {
            self.fill().await?;
        }
        Ok(())
    }

    /// Waits for the next item and returns it with its bytes.
    pub async fn next<T>(&mut self, parse: impl Fn(&[u8]) -> Parsed<T>) -> Result<(T, &[u8])> {
        loop {
            if let Some((item, length)) = parse(self.inbox.unread())? {
                return Ok((item, self.inbox.consume(length)));
            }
            self.fill().await?;
        }
    }
}

pub async fn connect(port: u16) -> Result<TcpStream> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))
        .await
        .with_context(|| format!("connecting to port {port}"))?;
    stream.set_nodelay(true)?;
    // Closing with a reset leaves no TIME_WAIT, which would use up the ports in a few runs.
    stream.set_zero_linger()?;
    Ok(stream)
}
