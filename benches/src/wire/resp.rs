//! Redis's protocol, version 2.

use std::ops::Range;

use anyhow::{Result, bail};

use super::socket::Socket;
use super::text::{Parsed, excerpt, line, number, put};

pub fn write_command(out: &mut Vec<u8>, words: &[&[u8]]) {
    put(out, format_args!("*{}\r\n", words.len()));
    for word in words {
        put(out, format_args!("${}\r\n", word.len()));
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

/// Sends what has been written and waits for the next value. Of an array, gives the last element.
pub async fn value(socket: &mut Socket) -> Result<&[u8]> {
    socket.flush().await?;
    let (value, bytes) = socket.next(parse).await?;
    Ok(&bytes[value])
}

fn parse(input: &[u8]) -> Parsed<Range<usize>> {
    let (mut at, mut remaining, mut value) = (0, 1, 0..0);
    while remaining > 0 {
        let Some((text, length)) = input.get(at..).and_then(line) else { return Ok(None) };
        remaining -= 1;
        match text {
            [b'*', count @ ..] => remaining += number(count)?,
            [b'+' | b':', ..] => value = at + 1..at + text.len(),
            [b'$', size @ ..] => {
                value = at + length..at + length + number(size)?;
                at += value.len() + 2;
            }
            _ => bail!("Redis answered {}", excerpt(text)),
        }
        at += length;
    }
    Ok((input.len() >= at).then_some((value, at)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::text::parse_whole;

    #[test]
    fn a_command_reads_back_as_its_last_word() {
        let mut bytes = Vec::new();
        write_command(&mut bytes, &[b"key", b"a\r\nb"]);
        assert_eq!(bytes, b"*2\r\n$3\r\nkey\r\n$4\r\na\r\nb\r\n");
        assert_eq!(&bytes[parse_whole(parse, &bytes)], b"a\r\nb");
        assert_eq!(parse_whole(parse, b":12\r\n"), 1..3);
    }

    #[test]
    fn errors_and_nils_fail() {
        assert!(parse(b"-ERR no\r\n").unwrap_err().to_string().contains("ERR no"));
        assert!(parse(b"$-1\r\n").is_err());
    }
}
