//! A page as server-sent events: its data, if it has any, and then where the reader stands.

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use bytes::Bytes;

use super::{Format, Offset, Page};

/// Keeps proxies from taking a quiet response for a dead one.
pub const HEARTBEAT: Bytes = Bytes::from_static(b":\n\n");

/// Where a reader stands after the page's events. That is short of the page's end if text ends in
/// part of a character, or in a CR that may be part of a CRLF: those wait for what follows.
pub fn next(page: &Page) -> Offset {
    if page.format != Format::Text || page.is_last {
        return page.next;
    }
    let end = &page.data[page.data.len().saturating_sub(3)..];
    let is_cut = |part: &[u8]| str::from_utf8(part).is_err_and(|it| it.error_len().is_none());
    let unfinished = match end.utf8_chunks().last().map(|chunk| chunk.invalid()) {
        Some(part) if is_cut(part) => part.len(),
        _ => usize::from(end.ends_with(b"\r")),
    };
    Offset { position: page.next.position - unfinished as u64, ..page.next }
}

/// Both events carry the id, so a browser that loses the second does not get the first again.
pub fn encode(page: &Page, cursor: u64) -> Bytes {
    let next = next(page);
    let data = page.data.slice(..page.data.len() - (page.next.position - next.position) as usize);
    let mut events = String::with_capacity(data.len() + 192);
    if !data.is_empty() {
        events.push_str("event: data\ndata:");
        match page.format {
            Format::Binary => BASE64.encode_string(&data, &mut events),
            format => add_lines(&mut events, &String::from_utf8_lossy(&format.present(&data))),
        }
        events += &format!("\nid:{next}\n\n");
    }
    let (state, mark) = match (page.is_last, page.is_up_to_date()) {
        (true, _) => (r#""streamClosed":true,"upToDate":true"#.to_owned(), Offset::FAREWELL),
        (_, true) => (format!(r#""streamCursor":"{cursor}","upToDate":true"#), ""),
        _ => (format!(r#""streamCursor":"{cursor}""#), ""),
    };
    events += &format!(
        "event: control\ndata:{{\"streamNextOffset\":\"{next}\",{state}}}\nid:{next}{mark}\n\n"
    );
    events.into_bytes().into_boxed_slice().into()
}

/// A reader takes one space off the start of each line, and any line end for LF.
fn add_lines(events: &mut String, text: &str) {
    let lines = text.split("\r\n").flat_map(|part| part.split(['\r', '\n']));
    for (index, line) in lines.enumerate() {
        events.push_str(if index == 0 { "" } else { "\ndata:" });
        events.push_str(if line.starts_with(' ') { " " } else { "" });
        events.push_str(line);
    }
}
