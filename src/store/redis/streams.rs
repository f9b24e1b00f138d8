//! Streams. A named one lies in the part that its name picks, a call's output with its queue.

use std::time::Duration;

use async_trait::async_trait;

use super::operation::Effect::{Lasting, Passing, Vouching};
use super::operation::{Effect, Family, Operation, exact, maybe};
use super::wire::{self, marked};
use super::{RedisStore, Shared};
use crate::store::stream::StreamState;
use crate::store::transfer::StreamItem;
use crate::store::*;

type HeadReply = (u64, String, Option<u64>, Option<Millis>, Option<u64>, u64, u64, bool);

fn head((id, content_type, ttl, expires_at, keep, first, tail, closed): HeadReply) -> StreamHead {
    let config =
        StreamConfig { content_type, ttl: ttl.map(Duration::from_millis), expires_at, keep };
    StreamHead { id, config, first, tail, closed }
}

/// What `streams.read_new` takes after the key.
fn add_new(operation: &mut Operation, id: u64, config: &StreamConfig, closed: bool) {
    let StreamConfig { content_type, ttl, expires_at, keep } = config;
    operation.push((id, content_type, media_type(content_type)));
    operation.push((
        maybe(ttl.map(wire::millis)),
        maybe(*expires_at),
        maybe(keep.map(exact)),
        closed,
    ));
}

pub(super) fn add_item(operation: &mut Operation, key: &StreamKey, item: &StreamItem) {
    let key = key.to_string();
    match item {
        StreamItem::State(state) => {
            let StreamState { head, expires, seq, closer, call, nonce, emitted, .. } = &**state;
            add_new(operation.push(("stream", key)), head.id, &head.config, head.closed);
            operation
                .push((head.first, head.tail, maybe(*expires), marked(seq), marked(closer)))
                .push((call.as_deref().unwrap_or_default(), wire::nonce(*nonce), emitted))
        }
        StreamItem::Chunk { start, data } => operation.push(("chunk", key, start)).push(&data[..]),
        StreamItem::Producer { producer: Producer { name, epoch, seq }, stop } => {
            operation.push(("producer", key, marked(&Some(name.clone())), epoch, seq, stop))
        }
    };
}

impl Shared {
    pub(super) fn part_of_stream(&self, key: &StreamKey) -> usize {
        match key {
            StreamKey::Named(name) => self.part_of(name),
            StreamKey::Output(queue, _) => self.part_of(queue),
        }
    }

    fn on_stream(&self, key: &StreamKey, name: &str, effect: Effect) -> Operation {
        Operation::new(self.part_of_stream(key), Family::Streams, name, effect).arg(key.to_string())
    }
}

#[async_trait]
impl StreamStore for RedisStore {
    async fn create_stream(&self, stream: NewStream) -> Result<Created> {
        let NewStream { name, id, config, chunks, closed, max_streams } = stream;
        let part = self.shared.part_of(&name);
        let mut operation = Operation::new(part, Family::Streams, "create_stream", Lasting)
            .arg((exact(max_streams), StreamKey::Named(name).to_string()));
        add_new(&mut operation, id, &config, closed);
        chunks.iter().for_each(|chunk| _ = operation.push(&chunk[..]));
        Ok(match self.shared.run(operation).await? {
            Some((true, found)) => Created::New(head(found)),
            Some((false, found)) => Created::Exists(head(found)),
            None => Created::TooMany,
        })
    }

    async fn append(&self, append: Append) -> Result<Option<(Appended, StreamHead)>> {
        let Append { name, media_type, chunks, closes, seq, producer } = append;
        let numbers = producer.as_ref().map_or((0, 0), |it| (it.epoch, it.seq));
        let mut operation = (self.shared.on_stream(&StreamKey::Named(name), "append", Lasting))
            .arg((media_type, closes, marked(&seq), marked(&producer.map(|it| it.name))))
            .arg((numbers, MAX_PRODUCERS));
        chunks.iter().for_each(|chunk| _ = operation.push(&chunk[..]));
        let found: Option<(String, u64, HeadReply)> = self.shared.run(operation).await?;
        let Some((verdict, number, found)) = found else { return Ok(None) };
        let verdict = match &*verdict {
            "done" => Appended::Done,
            "duplicate" => Appended::Duplicate(number),
            "wrong_type" => Appended::WrongType,
            "stale_seq" => Appended::StaleSeq,
            "stale_epoch" => Appended::StaleEpoch(number),
            "late_start" => Appended::LateStart,
            "gap" => Appended::Gap(number),
            _ => Appended::Closed,
        };
        Ok(Some((verdict, head(found))))
    }

    /// It waits for replicas, or a failover could put other bytes where a reader has been.
    async fn read_stream(&self, read: ReadStream) -> Result<Option<Excerpt>> {
        let operation = self.shared.on_stream(&read.key, "read_stream", Vouching);
        let operation = operation.arg((exact(read.from), exact(read.max_bytes), read.renews));
        let found: Option<(HeadReply, u64, Vec<u8>)> = self.shared.run(operation).await?;
        Ok(found.map(|(found, start, data)| Excerpt {
            head: head(found),
            start,
            data: data.into(),
        }))
    }

    async fn delete_stream(&self, name: String) -> Result<bool> {
        self.shared
            .run(self.shared.on_stream(&StreamKey::Named(name), "delete_stream", Lasting))
            .await
    }

    async fn emit(&self, queue: QueueName, output: Output) -> Result<Emitted> {
        let Output { lease, seq, events, max_bytes } = output;
        let mut operation = (self.shared.on(&queue, Family::Streams, "emit", Lasting))
            .arg((lease.job, wire::nonce(lease.nonce)))
            .arg(StreamKey::Output(queue, lease.job).to_string())
            .arg((maybe(seq.map(exact)), exact(max_bytes)));
        events.iter().for_each(|event| _ = operation.push(&event[..]));
        let (verdict, number): (String, u64) = self.shared.run(operation).await?;
        Ok(match &*verdict {
            "done" => Emitted::Done,
            "cancelled" => Emitted::Cancelled,
            "gap" => Emitted::Gap(number),
            "too_much" => Emitted::TooMuch,
            _ => Emitted::NotHeld,
        })
    }

    async fn count_streams(&self) -> Result<u64> {
        let count = |part| Operation::new(part, Family::Streams, "count_streams", Passing);
        Ok(self.shared.everywhere::<u64>(count).await?.into_iter().sum())
    }
}
