//! Moving everything that a SQLite store holds into Redis.

use std::path::Path;

use tokio::sync::mpsc;

use super::StoreError;
use super::redis::{Beginning, Importer};
use super::sqlite::Export;
use super::transfer::{Item, StreamItem};
use crate::redis::Link;

/// One step sends this many items, or fewer once their bodies have reached this size.
const BATCH: (usize, usize) = (500, 4 << 20);

#[derive(Default)]
pub struct Moved {
    pub queues: u64,
    pub jobs: u64,
    pub replies: u64,
    pub calls: u64,
    pub records: u64,
    pub streams: u64,
}

impl Moved {
    /// Returns the size of the item's body.
    fn count(&mut self, item: &Item) -> usize {
        let (count, size) = match item {
            Item::Queue(_) => (&mut self.queues, 0),
            Item::Job(saved) if saved.state.is_none() => return 0,
            Item::Job(saved) => (&mut self.jobs, saved.job.content.body.len()),
            Item::Reply { reply, .. } => (&mut self.replies, reply.content.body.len()),
            Item::Call(_) => (&mut self.calls, 0),
            Item::Stream(_, StreamItem::State(_)) => (&mut self.streams, 0),
            Item::Stream(_, StreamItem::Chunk { data, .. }) => return data.len(),
            Item::Stream(..) | Item::Worker(_) => return 0,
            Item::Schedule(_, schedule) => (&mut self.records, schedule.spec.len()),
            Item::Record { value, .. } => (&mut self.records, value.len()),
        };
        *count += 1;
        size
    }
}

/// Copies the store in `file`, which is only read. `None` if it had been copied before.
///
/// The target serves nobody from the first write to the last, so an interrupted run leaves nothing
/// half visible, and the next one adds just what is missing.
pub async fn migrate(file: &Path, link: &Link) -> Result<Option<Moved>, String> {
    let export = Export::open(file).map_err(|error| error.to_string())?;
    let unreadable = |error: StoreError| format!("cannot read {}: {error}", file.display());
    let importer = Importer::new(link, export.manifest().map_err(unreadable)?);
    let interrupted = |error: StoreError| format!("{error}; run the same command again to finish");
    match importer.begin().await.map_err(|error| error.to_string())? {
        Beginning::Begun => {}
        Beginning::Copied => return importer.finish().await.map(|()| None).map_err(interrupted),
        Beginning::InUse => {
            return Err(
                "this Redis has had jobs, replies or records under this prefix, and their \
                ids would clash: choose another ESUB_REDIS_PREFIX, or delete the prefix's keys"
                    .into(),
            );
        }
        Beginning::OtherImport => {
            return Err(
                "this Redis holds part of another file under this prefix, or of this file \
                before it changed: choose another ESUB_REDIS_PREFIX, or delete the prefix's keys"
                    .into(),
            );
        }
    }
    let (sender, mut items) = mpsc::channel(4);
    let reader = tokio::task::spawn_blocking(move || {
        let read = export.read(&mut |item| {
            sender.blocking_send(item).map_err(|_| StoreError::Unavailable("stopped".into()))
        });
        // It holds the file's lock.
        read.map(|()| export)
    });
    let (mut moved, mut batch, mut bytes) = (Moved::default(), Vec::new(), 0);
    while let Some(item) = items.recv().await {
        bytes += moved.count(&item);
        batch.push(item);
        if batch.len() >= BATCH.0 || bytes >= BATCH.1 {
            importer.add(&std::mem::take(&mut batch)).await.map_err(interrupted)?;
            bytes = 0;
        }
    }
    let _export = reader.await.map_err(|error| error.to_string())?.map_err(unreadable)?;
    importer.add(&batch).await.map_err(interrupted)?;
    importer.finish().await.map_err(interrupted)?;
    Ok(Some(moved))
}
