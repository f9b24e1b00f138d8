//! The NATS client protocol.

use std::fmt::Arguments;
use std::ops::Range;

use anyhow::{Result, bail};

use super::socket::Socket;
use super::text::{Parsed, excerpt, line, number, put};

/// With `no_responders`, a request that reaches nobody is reported, as a 404 is in HTTP.
pub const CONNECT: &[u8] =
    b"CONNECT {\"verbose\":false,\"headers\":true,\"no_responders\":true}\r\n";
pub const PING: &[u8] = b"PING\r\n";
pub const PONG: &[u8] = b"PONG\r\n";

#[derive(Debug, PartialEq)]
pub enum Event {
    Message(Range<usize>),
    /// The only message with headers that the workloads can cause.
    NoResponders,
    Info,
    Ping,
    Pong,
}

/// `subjects` is the subject, and optionally the one to reply to.
pub fn write_publish(out: &mut Vec<u8>, subjects: Arguments, payload: &[u8]) {
    put(out, format_args!("PUB {subjects} {}\r\n", payload.len()));
    out.extend_from_slice(payload);
    out.extend_from_slice(b"\r\n");
}

/// Sends what has been written and waits for a pong. Says whether everything found a subscriber.
pub async fn confirm(socket: &mut Socket) -> Result<bool> {
    socket.outbox.extend_from_slice(PING);
    let mut delivered = true;
    loop {
        socket.flush().await?;
        match socket.next(parse).await?.0 {
            Event::Pong => return Ok(delivered),
            Event::NoResponders => delivered = false,
            Event::Ping => socket.outbox.extend_from_slice(PONG),
            Event::Info => {}
            Event::Message(_) => bail!("a message came in place of a pong"),
        }
    }
}

pub fn parse(input: &[u8]) -> Parsed<Event> {
    let Some((text, at)) = line(input) else { return Ok(None) };
    let end = || {
        let size = text.rsplit(|&byte| byte == b' ').next().unwrap_or_default();
        number(size).map(|size| at + size + 2)
    };
    let (event, end) = match text {
        [b'M', b'S', b'G', ..] => end().map(|end| (Event::Message(at..end - 2), end))?,
        [b'H', b'M', b'S', b'G', ..] => (Event::NoResponders, end()?),
        [b'I', b'N', b'F', b'O', ..] => (Event::Info, at),
        b"PING" => (Event::Ping, at),
        b"PONG" => (Event::Pong, at),
        _ => bail!("NATS answered {}", excerpt(text)),
    };
    Ok((input.len() >= end).then_some((event, end)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::text::parse_whole;

    #[test]
    fn events_end_after_their_payloads() {
        assert_eq!(parse_whole(parse, b"MSG k 1 r 4\r\na\r\nb\r\n"), Event::Message(13..17));
        let missed = b"HMSG r 1 16 16\r\nNATS/1.0 503\r\n\r\n\r\n";
        assert_eq!(parse_whole(parse, missed), Event::NoResponders);
        assert_eq!(parse_whole(parse, PING), Event::Ping);
        assert!(parse(b"-ERR 'Slow Consumer'\r\n").is_err());
    }
}
