//! One read of a stream, or of a call's events.

use std::time::Duration;

use bytes::Bytes;

use super::{Format, Offset, Start, StreamError, Streams, events};
use crate::store::{CallKey, CallState, Excerpt, ReadStream, StreamHead, StreamKey, TokenDigest};

/// About the most that one answer to a GET carries.
const ANSWER: usize = 1 << 20;

#[derive(Clone)]
pub enum Source {
    Named(String),
    Call(CallKey, TokenDigest),
}

impl Source {
    /// Where the stream with this id is stored.
    pub(super) fn key(&self, id: u64) -> Result<StreamKey, StreamError> {
        Ok(match self {
            Self::Named(name) => StreamKey::Named(name.clone()),
            Self::Call(key, _) => {
                StreamKey::Output(key.queue().ok_or(StreamError::UnknownCall)?, id)
            }
        })
    }
}

#[derive(Clone)]
pub struct Page {
    pub content_type: String,
    pub format: Format,
    pub from: u64,
    pub next: Offset,
    /// Where the stream ended when this was read.
    pub tail: u64,
    /// Nothing will ever follow it.
    pub is_last: bool,
    pub(super) ttl: Option<Duration>,
    pub(super) data: Bytes,
}

impl Page {
    fn new(
        Excerpt { head, start: read_from, data }: Excerpt,
        start: Start,
    ) -> Result<Self, StreamError> {
        let StreamHead { id, config, first, tail, closed } = head;
        let from = match start {
            Start::First => first,
            Start::Now => tail,
            Start::At(at) if at.stream != id || at.position < first => {
                return Err(StreamError::Gone);
            }
            Start::At(at) => at.position,
        };
        let (format, position) = (Format::of(&config.content_type), read_from + data.len() as u64);
        if !(read_from..=position).contains(&from) || (format == Format::Json && from != read_from)
        {
            return Err(StreamError::BadOffset);
        }
        Ok(Self {
            content_type: config.content_type,
            format,
            from,
            next: Offset { stream: id, position },
            tail,
            is_last: closed && position == tail,
            ttl: config.ttl,
            data: data.slice((from - read_from) as usize..),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.data.is_empty()
    }

    pub fn is_up_to_date(&self) -> bool {
        self.next.position >= self.tail
    }

    pub fn body(&self) -> Bytes {
        self.format.present(&self.data)
    }
}

impl Streams {
    pub async fn read(&self, source: &Source, start: Start) -> Result<Page, StreamError> {
        self.read_up_to(ANSWER, source, start).await
    }

    pub(super) async fn read_up_to(
        &self,
        max_bytes: usize,
        source: &Source,
        start: Start,
    ) -> Result<Page, StreamError> {
        let _turn = self.reads.acquire().await;
        let from = match start {
            Start::First => 0,
            Start::Now => u64::MAX,
            Start::At(offset) => offset.position,
        };
        let read =
            |key| self.store().read_stream(ReadStream { key, from, max_bytes, renews: true });
        let Source::Call(key, token) = source else {
            return Page::new(read(source.key(0)?).await?.ok_or(StreamError::Unknown)?, start);
        };
        // The outcome is read first: once there is one, no more output is stored.
        let call = self.store().call_state(key.clone(), *token).await?;
        let CallState { job, outcome } = call.ok_or(StreamError::UnknownCall)?;
        let mut output = read(source.key(job)?).await?.unwrap_or_else(|| {
            let head = StreamHead { id: job, ..Default::default() };
            Excerpt { head, start: 0, data: Bytes::new() }
        });
        output.head.config.content_type = "application/json".into();
        if from == Offset::END || (start == Start::Now && outcome.is_some()) {
            (output.start, output.head.tail, output.head.closed) = (Offset::END, Offset::END, true);
            return Page::new(output, start);
        }
        let mut page = Page::new(output, start)?;
        if let Some(outcome) = outcome.filter(|_| page.is_up_to_date()) {
            page.data = events::ending(page.data, &outcome);
            (page.next.position, page.is_last) = (Offset::END, true);
        }
        Ok(page)
    }
}
