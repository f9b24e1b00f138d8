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

pub struct Message<'a> {
    pub subject: &'a [u8],
    /// Empty if it wants no reply.
    pub reply_to: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    fn new(bytes: &'a [u8], payload: Range<usize>) -> Self {
        // MSG SUBJECT SUBSCRIPTION [REPLY_TO] SIZE
        let mut words = bytes[..payload.start].split(|&byte| byte == b' ');
        let (subject, reply_to, size) = (words.nth(1), words.nth(1), words.next());
        Self {
            subject: subject.unwrap_or_default(),
            reply_to: size.and(reply_to).unwrap_or_default(),
            payload: &bytes[payload],
        }
    }
}

/// A connection with one subscription: to a subject, and optionally in a queue group.
pub async fn subscribe(port: u16, subject: &str) -> Result<Socket> {
    let mut socket = Socket::connect(port).await?;
    socket.reserve(64 << 10);
    socket.outbox.extend_from_slice(CONNECT);
    put(&mut socket.outbox, format_args!("SUB {subject} 1\r\n"));
    confirm(&mut socket).await?;
    Ok(socket)
}

/// Sends what has been written, waits for an event, and hands over the messages that are here.
pub async fn receive(
    socket: &mut Socket,
    mut on_message: impl FnMut(Message) -> Result<()>,
) -> Result<()> {
    socket.flush().await?;
    socket.await_item(parse).await?;
    while let Some((event, bytes)) = socket.inbox.take(parse)? {
        match event {
            Event::Message(payload) => on_message(Message::new(bytes, payload))?,
            Event::NoResponders => bail!("a request found no responder"),
            Event::Ping => socket.outbox.extend_from_slice(PONG),
            Event::Info | Event::Pong => {}
        }
    }
    Ok(())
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

    #[test]
    fn only_a_request_has_a_subject_to_reply_to() {
        let request = Message::new(b"MSG k 1 r 2\r\nab\r\n", 13..15);
        assert_eq!([request.subject, request.reply_to, request.payload], [&b"k"[..], b"r", b"ab"]);
        assert_eq!(Message::new(b"MSG k 1 2\r\nab\r\n", 11..13).reply_to, b"");
    }
}
