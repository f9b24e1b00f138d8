//! Work that goes through the whole directory, a page at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::batch::{BATCH, Batch, holder, shares};
use super::handle::{Directory, Part};
use super::task::Claim;
use crate::cluster::{Cluster, HEARTBEAT};
use crate::config::node::NodeId;
use crate::redis::{Request, Result};

/// A key that a node is listed for.
struct Listing {
    key: Arc<str>,
    node: NodeId,
    is_pool: bool,
}

/// How far a pass through one part has come.
#[derive(Default)]
struct Scan {
    cursor: u64,
    tables_done: u8,
}

impl Directory {
    async fn next_page(&self, part: &Part, scan: &mut Scan) -> Result<Option<Vec<Listing>>> {
        let (table, is_pool) = match scan.tables_done {
            0 => (part.tables.subs(), false),
            1 => (part.tables.pools(), true),
            _ => return Ok(None),
        };
        let request = Request::command("HSCAN", table).arg(scan.cursor).arg("COUNT").arg(BATCH);
        let (cursor, entries): (u64, Vec<(String, String)>) = self.link.run(request).await?;
        scan.cursor = cursor;
        scan.tables_done += u8::from(cursor == 0);
        let mut page = Vec::new();
        for (key, entry) in entries {
            let key: Arc<str> = key.into();
            let nodes = holder(&entry).into_iter().chain(shares(&entry).map(|(node, _)| node));
            page.extend(nodes.map(|node| Listing { key: Arc::clone(&key), node, is_pool }));
        }
        Ok(Some(page))
    }

    /// Every listed node's keys.
    pub async fn keys(&self) -> Result<BTreeMap<NodeId, BTreeSet<Arc<str>>>> {
        self.flushed().await;
        let mut keys = BTreeMap::<_, BTreeSet<_>>::new();
        for part in &self.parts {
            let mut scan = Scan::default();
            while let Some(page) = self.next_page(part, &mut scan).await? {
                for Listing { key, node, .. } in page {
                    keys.entry(node).or_default().insert(key);
                }
            }
        }
        Ok(keys)
    }

    /// Removes a dead node's entries. Should it come back, its version tells it.
    pub async fn forget(&self, dead: NodeId) -> Result<()> {
        for part in &self.parts {
            let mut scan = Scan::default();
            while let Some(mut page) = self.next_page(part, &mut scan).await? {
                page.retain(|listing| listing.node == dead);
                for listings in page.chunks(BATCH) {
                    let mut batch = Batch::default();
                    for Listing { key, is_pool, .. } in listings {
                        if *is_pool {
                            batch.counts.push((Arc::clone(key), 0, false));
                        } else {
                            batch.releases.push(Arc::clone(key));
                        }
                    }
                    batch.run(&self.link, &part.tables, dead).await?;
                }
            }
            let version = Request::command("HDEL", part.tables.versions()).arg(dead.to_string());
            self.link.run::<u64>(version).await?;
        }
        Ok(())
    }

    /// Writes what a member that does not reach Redis itself says of its keys.
    pub async fn announce(&self, node: NodeId, new: &[String], fulfilled: &[String]) -> Result<()> {
        for (index, part) in self.parts.iter().enumerate() {
            let changes =
                new.iter().map(|key| (key, true)).chain(fulfilled.iter().map(|key| (key, false)));
            let changes: Vec<_> = changes.filter(|(key, _)| self.index_of(key) == index).collect();
            // Apart, since the script releases before it claims, and a key may be in both lists.
            for run in changes.chunk_by(|a, b| a.1 == b.1).flat_map(|run| run.chunks(BATCH)) {
                let mut batch = Batch::default();
                for (key, is_new) in run {
                    if *is_new {
                        batch.overrides.push((key.as_str().into(), "*".to_owned()));
                    } else {
                        batch.releases.push(key.as_str().into());
                    }
                }
                batch.run(&self.link, &part.tables, node).await?;
            }
        }
        Ok(())
    }
}

/// Writes again every key that this node holds in one part, then every key that the part says it
/// holds. Each page waits for the last, so that look-ups get their turn in between.
pub async fn restore(cluster: Arc<Cluster>, index: usize) {
    let directory = &cluster.directory;
    let part = &directory.parts[index];
    // Tells the other nodes that the part is settling.
    drop(part.flushed().await);
    let mut held = cluster.replies.held_keys();
    held.retain(|(key, _)| directory.index_of(key) == index);
    let mark = |key: &Arc<str>, is_pool: bool| {
        if is_pool {
            directory.pool_changed(key)
        } else {
            directory.sub_changed(key, Claim::Restored)
        }
    };
    for page in held.chunks(BATCH) {
        page.iter().for_each(|(key, is_pool)| mark(key, *is_pool));
        drop(part.flushed().await);
    }
    let mut scan = Scan::default();
    loop {
        match directory.next_page(part, &mut scan).await {
            Ok(Some(page)) => {
                let own = page.iter().filter(|listing| listing.node == cluster.id);
                own.for_each(|listing| mark(&listing.key, listing.is_pool));
            }
            Ok(None) => return,
            Err(_) => tokio::time::sleep(HEARTBEAT).await,
        }
    }
}
