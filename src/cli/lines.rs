//! Standard input as lines, however the file was saved.

use std::collections::HashSet;

use tokio::io::{AsyncRead, AsyncReadExt};

use super::console::{bad_input, check_input};
use super::failure::Failure;
use crate::base::text::{Encoding, UTF8_MARK};

const PIECE: usize = 256 * 1024;
/// Enough to tell the encoding by.
const OPENING: usize = 4;

/// Lines that arrived together, less the blank ones.
#[derive(Default)]
pub struct Arrived {
    pub lines: Vec<Vec<u8>>,
    /// What may be an accident and may be data, so it is kept. Each kind is told once.
    pub doubts: Vec<String>,
}

pub struct Lines<R> {
    /// `None` once it has ended.
    input: Option<R>,
    trims: bool,
    encoding: Option<Encoding>,
    /// The start of a line whose end has not come.
    unread: Vec<u8>,
    count: usize,
    told: HashSet<&'static str>,
}

impl<R: AsyncRead + Unpin> Lines<R> {
    pub fn new(input: R, trims: bool) -> Self {
        let (unread, told) = Default::default();
        Self { input: Some(input), trims, encoding: None, unread, count: 0, told }
    }

    /// Waits for one line, and returns all that have come with it.
    pub async fn next(&mut self) -> Result<Option<Arrived>, Failure> {
        while let Some(input) = &mut self.input {
            let mut searched = self.unread.len();
            self.unread.reserve(PIECE);
            let read = input.take(PIECE as u64).read_buf(&mut self.unread).await;
            let is_over = check_input(read.map(|length| searched + length))? == searched;
            let encoding = match self.encoding {
                Some(encoding) => encoding,
                None if is_over || self.unread.len() >= OPENING || self.unread.contains(&b'\n') => {
                    searched = 0;
                    self.find_encoding()?
                }
                None => continue,
            };
            if is_over {
                self.input = None;
                return self.split(encoding, self.unread.len()).map(Some);
            }
            let (newline, width) = (encoding.newline(), encoding.newline().len());
            let start = searched - searched % width;
            let last = self.unread[start..].chunks_exact(width).rposition(|unit| unit == newline);
            if let Some(last) = last {
                return self.split(encoding, start + (last + 1) * width).map(Some);
            }
        }
        Ok(None)
    }

    fn find_encoding(&mut self) -> Result<Encoding, Failure> {
        if let [0xFF, 0xFE, 0, 0, ..]
        | [0, 0, 0xFE, 0xFF, ..]
        | [1..=255, 0, 1..=255, 0, ..]
        | [0, 1..=255, 0, 1..=255, ..] = self.unread[..]
        {
            return Err(bad_input(
                "it is UTF-32, or UTF-16 with no byte-order mark; save it as UTF-8",
            ));
        }
        let (encoding, rest) = Encoding::of(&self.unread);
        self.unread.drain(..self.unread.len() - rest.len());
        Ok(*self.encoding.insert(encoding))
    }

    /// Takes the lines in the first `length` bytes.
    fn split(&mut self, encoding: Encoding, length: usize) -> Result<Arrived, Failure> {
        let rest = self.unread.split_off(length);
        let mut bytes = std::mem::replace(&mut self.unread, rest);
        if encoding != Encoding::Utf8 {
            let broken = || bad_input(format!("broken UTF-16 after {} lines", self.count));
            bytes = encoding.decode(&bytes).ok_or_else(broken)?.into_owned().into_bytes();
        }
        // Only a file with no line feed at all ends its lines as the old Macs did.
        let end = if self.count == 0 && !bytes.contains(&b'\n') { b'\r' } else { b'\n' };
        let mut arrived = Arrived::default();
        for line in bytes.split_inclusive(|byte| *byte == end) {
            self.count += 1;
            // Files joined by `cat` have a mark each.
            let mut line = line.strip_prefix(UTF8_MARK).unwrap_or(line);
            while let [text @ .., b'\r' | b'\n'] = line {
                line = text;
            }
            if line.trim_ascii().is_empty() {
                continue;
            }
            let line = if self.trims { line.trim_ascii() } else { line };
            if let Some(doubt) = doubt(line).filter(|doubt| self.told.insert(doubt)) {
                arrived.doubts.push(format!("line {} {doubt}", self.count));
            }
            arrived.lines.push(line.to_vec());
        }
        Ok(arrived)
    }
}

fn doubt(line: &[u8]) -> Option<&'static str> {
    if str::from_utf8(line).is_err() {
        // With no letter it is not text in any code page.
        let is_text = line.iter().any(u8::is_ascii_alphabetic);
        is_text.then_some("is not UTF-8; its bytes are pushed as they are (iconv converts them)")
    } else if line.contains(&b'\r') || line.contains(&0) {
        Some("has a carriage return or a NUL inside, which is pushed as part of it")
    } else {
        line.ends_with(b" ").then_some("ends in a space, which is pushed with it (--trim drops it)")
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    /// The lines and the doubts, with the input coming `piece` bytes at a time.
    async fn read(input: &[u8], piece: usize) -> Result<(Vec<Vec<u8>>, Vec<String>), Failure> {
        let ((mut writer, reader), input) = (tokio::io::duplex(piece), input.to_vec());
        tokio::spawn(async move { writer.write_all(&input).await });
        let (mut lines, mut all) = (Lines::new(reader, false), Arrived::default());
        while let Some(arrived) = lines.next().await? {
            all.lines.extend(arrived.lines);
            all.doubts.extend(arrived.doubts);
        }
        Ok((all.lines, all.doubts))
    }

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[tokio::test]
    async fn every_way_to_save_a_file_gives_the_same_lines_in_pieces_of_any_size() {
        // In UTF-16 the second line has a line feed's two bytes, astride two characters.
        let expected = ["a.jpg", " \u{a0a}\u{100}\u{a0a}😀\t"].map(|line| line.as_bytes().to_vec());
        let saved = |form: &str| form.replace('B', str::from_utf8(&expected[1]).unwrap());
        let windows = saved("\u{feff}a.jpg\r\n\r\nB\r\n");
        let forms = ["a.jpg\nB", "\na.jpg\r\r\n \t\n\u{feff}B\n\n", "a.jpg\r\rB\r"];
        let mut files = forms.map(|form| saved(form).into_bytes()).to_vec();
        files.extend([utf16(&windows, u16::to_le_bytes), utf16(&windows, u16::to_be_bytes)]);
        files.push(windows.into_bytes());
        for file in files {
            for piece in 1..=file.len() {
                let read = read(&file, piece).await.unwrap();
                assert_eq!(read, (expected.to_vec(), Vec::new()), "{file:?} by {piece}");
            }
        }
    }

    #[tokio::test]
    async fn what_may_be_data_is_kept_and_told_once() {
        let (lines, doubts) = read(b"\ncaf\xe9\nb \nc \nd\re\n", 64).await.unwrap();
        assert_eq!(lines, [&b"caf\xe9"[..], b"b ", b"c ", b"d\re"]);
        let openings: Vec<_> = doubts.iter().map(|doubt| &doubt[..13]).collect();
        assert_eq!(openings, ["line 2 is not", "line 3 ends i", "line 5 has a "]);
    }

    #[tokio::test]
    async fn what_cannot_be_decoded_is_refused() {
        for (file, cause) in [
            (&b"a\0b\0\n\0"[..], "no byte-order mark"),
            (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
            (b"\xff\xfea\0\n\0b", "broken UTF-16 after 1 lines"),
        ] {
            assert!(read(file, 64).await.unwrap_err().message.contains(cause), "{cause}");
        }
    }
}
