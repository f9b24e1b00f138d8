//! Reading the lines that a worker sends.

pub const LONGEST: usize = 8 * 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Line {
    /// At least one name.
    Chan(Vec<String>),
    Ready,
    Ok,
    Done(u64),
    Pong,
    Invalid,
}

/// The first line in `input` and the bytes that it takes up, or `None` if it is not all there.
pub fn parse(input: &[u8]) -> Option<(Line, usize)> {
    match input.iter().take(LONGEST).position(|byte| *byte == b'\n') {
        Some(end) => Some((read(&input[..end]).unwrap_or(Line::Invalid), end + 1)),
        None => (input.len() >= LONGEST).then_some((Line::Invalid, LONGEST)),
    }
}

fn read(line: &[u8]) -> Option<Line> {
    let words: Vec<_> = str::from_utf8(line).ok()?.split_ascii_whitespace().collect();
    Some(match words.as_slice() {
        ["CHAN", names @ ..] if !names.is_empty() => {
            Line::Chan(names.iter().map(|name| (*name).to_owned()).collect())
        }
        ["READY"] => Line::Ready,
        ["OK"] => Line::Ok,
        ["DONE", id] => Line::Done(id.parse().ok()?),
        ["PONG"] => Line::Pong,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines() {
        let channels = Line::Chan(vec!["a".into(), "b".into()]);
        assert_eq!(parse(b" CHAN a  b \r\nOK\n"), Some((channels, 13)));
        assert_eq!(parse(b"DONE 7\n"), Some((Line::Done(7), 7)));
        assert_eq!(parse(b"READY\r"), None);
        for text in [&b"\n"[..], b"CHAN \n", b"ok\n", b"OK 1\n", b"DONE x\n", b"CHAN \xff\n"] {
            assert_eq!(parse(text), Some((Line::Invalid, text.len())), "{text:?}");
        }
        assert_eq!(parse(&[b' '; LONGEST]), Some((Line::Invalid, LONGEST)));
    }
}
