//! beanstalkd's protocol.

use std::ops::Range;

use anyhow::{Result, bail};

use super::socket::Socket;
use super::text::{Parsed, excerpt, line, number, put};

#[derive(Debug, PartialEq)]
pub enum Answer {
    Inserted,
    Reserved { id: usize, body: Range<usize> },
    Deleted,
}

pub fn write_put(out: &mut Vec<u8>, body: &[u8]) {
    put(out, format_args!("put 512 0 30 {}\r\n", body.len()));
    out.extend_from_slice(body);
    out.extend_from_slice(b"\r\n");
}

/// Sends what has been written and waits for the next answer.
pub async fn answer(socket: &mut Socket) -> Result<(Answer, &[u8])> {
    socket.flush().await?;
    socket.next(parse).await
}

fn parse(input: &[u8]) -> Parsed<Answer> {
    let Some((text, at)) = line(input) else { return Ok(None) };
    let mut words = text.split(|&byte| byte == b' ');
    let (answer, end) = match (words.next(), words.next(), words.next()) {
        (Some(b"INSERTED"), ..) => (Answer::Inserted, at),
        (Some(b"DELETED"), ..) => (Answer::Deleted, at),
        (Some(b"RESERVED"), Some(id), Some(size)) => {
            let end = at + number(size)?;
            (Answer::Reserved { id: number(id)?, body: at..end }, end + 2)
        }
        _ => bail!("beanstalkd answered {}", excerpt(text)),
    };
    Ok((input.len() >= end).then_some((answer, end)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::text::parse_whole;

    #[test]
    fn a_reserved_job_ends_after_its_body() {
        let answer = parse_whole(parse, b"RESERVED 7 3\r\nabc\r\n");
        assert_eq!(answer, Answer::Reserved { id: 7, body: 14..17 });
        assert!(parse(b"NOT_FOUND\r\n").is_err());
    }
}
