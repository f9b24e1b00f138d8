//! HTTP/1.1 with keep-alive.

use std::fmt::Arguments;

use anyhow::{Context, Result, ensure};

use super::socket::Socket;
use super::text::{Parsed, excerpt, line, number, put};

pub struct Response<'a> {
    pub status: u16,
    head: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> Response<'a> {
    pub fn header(&self, name: &str) -> Result<&'a str> {
        let mut lines = self.head.split(|&byte| byte == b'\n');
        let value = lines.find_map(|line| header_value(line, name));
        Ok(str::from_utf8(value.with_context(|| format!("no {name} header"))?)?)
    }

    pub fn require(self, status: u16) -> Result<Self> {
        let (got, body) = (self.status, self.body);
        ensure!(got == status, "expected status {status}, got {got} {}", excerpt(body));
        Ok(self)
    }
}

pub fn write_get(out: &mut Vec<u8>, target: Arguments) {
    put(out, format_args!("GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n"));
}

pub fn write_post(out: &mut Vec<u8>, target: Arguments, body: &[u8]) {
    write(out, "POST", target, body);
}

pub fn write(out: &mut Vec<u8>, method: &str, target: Arguments, body: &[u8]) {
    let length = body.len();
    put(out, format_args!("{method} {target} HTTP/1.1\r\nHost: localhost\r\n"));
    put(out, format_args!("Content-Length: {length}\r\n\r\n"));
    out.extend_from_slice(body);
}

/// Sends what has been written and waits for the next response.
pub async fn response(socket: &mut Socket) -> Result<Response<'_>> {
    socket.flush().await?;
    let ((status, head_length), bytes) = socket.next(parse).await?;
    let (head, body) = bytes.split_at(head_length);
    Ok(Response { status, head, body })
}

/// The status and the length of the head.
fn parse(input: &[u8]) -> Parsed<(u16, usize)> {
    let Some((first, mut at)) = line(input) else { return Ok(None) };
    let status = first.strip_prefix(b"HTTP/1.1 ").and_then(|rest| rest.get(..3));
    let status = number(status.with_context(|| format!("not HTTP: {}", excerpt(first)))?)? as u16;
    let mut body_length = matches!(status, 101 | 204).then_some(0);
    loop {
        let Some((header, length)) = line(&input[at..]) else { return Ok(None) };
        at += length;
        if header.is_empty() {
            let end = at + body_length.context("a response has no Content-Length")?;
            return Ok((input.len() >= end).then_some(((status, at), end)));
        }
        if let Some(value) = header_value(header, "content-length") {
            body_length = Some(number(value)?);
        }
    }
}

fn header_value<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let (found, rest) = line.split_at_checked(name.len())?;
    let value = rest.strip_prefix(b":")?;
    found.eq_ignore_ascii_case(name.as_bytes()).then(|| value.trim_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::text::parse_whole;

    #[test]
    fn a_response_ends_after_its_body() {
        let input = b"HTTP/1.1 200 OK\r\nContent-LENGTH: 4\r\nEsub-Lease: a.1\r\n\r\n\r\n\r\n";
        let (status, head_length) = parse_whole(parse, input);
        let (head, body) = input.split_at(head_length);
        let response = Response { status, head, body }.require(200).unwrap();
        assert_eq!(response.body, b"\r\n\r\n");
        assert_eq!(response.header("esub-lease").unwrap(), "a.1");
        assert!(response.header("esub").is_err());
    }

    #[test]
    fn only_bodiless_statuses_may_omit_the_length() {
        assert_eq!(parse_whole(parse, b"HTTP/1.1 204 No Content\r\n\r\n").0, 204);
        assert!(parse(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n").is_err());
    }
}
