//! The task that keeps one part of the directory true for this node.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use foldhash::fast::RandomState;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tracing::info;

use super::batch::{BATCH, Batch, Synced, holder, shares};
use super::handle::Workers;
use super::misses::Misses;
use super::sweep::restore;
use super::task::{Claim, Found, LookUp, Task};
use crate::cluster::Cluster;
use crate::config::node::NodeId;

/// Those who wait for a batch.
#[derive(Default)]
struct Waiting {
    subs: HashMap<Arc<str>, Claim, RandomState>,
    pools: Vec<Option<oneshot::Sender<Vec<NodeId>>>>,
    lookups: Vec<LookUp>,
    flushes: Vec<oneshot::Sender<()>>,
}

pub fn start(workers: Workers, cluster: &Arc<Cluster>) {
    for (index, tasks) in workers.0.into_iter().enumerate() {
        let cluster = Arc::clone(cluster);
        let part = Keeper { cluster, index, version: Some(0), connection: None, restoring: None };
        tokio::spawn(part.run(tasks));
    }
}

struct Keeper {
    cluster: Arc<Cluster>,
    index: usize,
    /// The version that Redis must have, unless a call has failed since.
    version: Option<u64>,
    /// The number of the connection that the last call took.
    connection: Option<u64>,
    restoring: Option<JoinHandle<()>>,
}

impl Keeper {
    async fn run(mut self, mut tasks: mpsc::UnboundedReceiver<Task>) {
        let (mut line, mut misses) = (VecDeque::new(), Misses::default());
        loop {
            if line.is_empty() {
                tokio::select! {
                    task = tasks.recv() => match task {
                        Some(task) => line.push_back(task),
                        None => return,
                    },
                    () = misses.any_due() => {}
                }
            }
            // Lets the requests that are ready now join this batch.
            tokio::task::yield_now().await;
            misses.take_due().into_iter().rev().for_each(|it| line.push_front(Task::LookUp(it)));
            let room = BATCH.saturating_sub(line.len());
            line.extend(std::iter::from_fn(|| tasks.try_recv().ok()).take(room));

            let next = line.drain(..line.len().min(BATCH));
            let (batch, waiting) = gather(&self.cluster, next, &mut misses);
            if !batch.has_changes() && batch.lookups.is_empty() && waiting.flushes.is_empty() {
                continue;
            }
            match self.sync(batch).await {
                Some(synced) => answer(&self.cluster, waiting, synced, &mut misses).await,
                None => waiting.lookups.into_iter().for_each(|lookup| (lookup.then)(None)),
            }
        }
    }

    /// Runs the batch, and starts to announce our keys again if Redis may have lost any.
    async fn sync(&mut self, mut batch: Batch) -> Option<Synced> {
        let (cluster, index) = (&self.cluster, self.index);
        let (link, tables) = (&cluster.directory.link, &cluster.directory.parts[index].tables);
        // Another server may have all our writes, and yet lack those of other nodes.
        let connection = link.connection_number(tables.versions());
        let last = std::mem::replace(&mut self.connection, connection);
        let known = self.version.take().filter(|_| last.is_none() || last == connection);
        if !cluster.members.is_admitted() {
            return None;
        }
        batch.settling =
            known.is_none() || self.restoring.as_ref().is_some_and(|it| !it.is_finished());
        batch.is_first = known == Some(0);
        let mut synced = batch.run(link, tables, cluster.id).await.ok()?;
        self.version = Some(synced.version);
        if known.is_none_or(|known| known + u64::from(batch.writes()) != synced.version) {
            if index == 0 {
                info!("the directory may have lost keys: announcing them again");
            }
            synced.settling = true;
            let restoring = tokio::spawn(restore(Arc::clone(cluster), index));
            self.restoring.replace(restoring).iter().for_each(JoinHandle::abort);
        }
        Some(synced)
    }
}

fn gather(
    cluster: &Cluster,
    tasks: impl Iterator<Item = Task>,
    misses: &mut Misses,
) -> (Batch, Waiting) {
    let (mut batch, mut waiting) = (Batch::default(), Waiting::default());
    for task in tasks {
        match task {
            Task::Sub(key, claim) => match waiting.subs.entry(key) {
                Entry::Occupied(_) if claim == Claim::Restored => {}
                entry => drop(entry.insert_entry(claim)),
            },
            Task::Pool { key, is_newest, nodes } => {
                let members = cluster.replies.pool_members(&key);
                batch.counts.push((key, members, is_newest));
                waiting.pools.push(nodes);
            }
            Task::LookUp(lookup) => {
                if let Some(lookup) = misses.pass(lookup) {
                    batch.lookups.push((Arc::clone(&lookup.key), lookup.search.purpose));
                    waiting.lookups.push(lookup);
                }
            }
            Task::Flush(done) => waiting.flushes.push(done),
        }
    }
    for (key, claim) in &waiting.subs {
        match (cluster.replies.has_sub(key), claim) {
            (false, _) => batch.releases.push(Arc::clone(key)),
            (true, Claim::Over(entry)) => batch.overrides.push((Arc::clone(key), entry.clone())),
            (true, _) => batch.claims.push(Arc::clone(key)),
        }
    }
    (batch, waiting)
}

async fn answer(cluster: &Arc<Cluster>, waiting: Waiting, synced: Synced, misses: &mut Misses) {
    let mut roll = cluster.members.roll();
    let sharers = synced.pools.iter().flat_map(|entry| shares(entry)).map(|(node, _)| node);
    let rivals = synced.conflicts.iter().filter_map(|(_, entry)| holder(entry));
    let mut named =
        synced.found.iter().flat_map(|found| found.nodes()).chain(sharers).chain(rivals);
    let has_stranger = named.any(|node| !roll.contains_key(&node));
    drop(named);
    // A node that we do not know has either died or only just joined.
    let mut in_doubt = synced.settling;
    if has_stranger {
        in_doubt |= !cluster.beat().await;
        roll = cluster.members.roll();
    }
    for (key, entry) in synced.conflicts {
        if let Some((key, claim)) = waiting.subs.get_key_value(&*key) {
            let yields = *claim == Claim::Restored;
            tokio::spawn(Arc::clone(cluster).contest(Arc::clone(key), entry, yields));
        }
    }
    for (nodes, entry) in waiting.pools.into_iter().zip(&synced.pools) {
        nodes.map(|nodes| nodes.send(shares(entry).map(|(node, _)| node).collect()));
    }
    let mut found = synced.found.into_iter();
    for lookup in waiting.lookups {
        let found = found.next().map(|mut holders| {
            holders.sub.take_if(|node| !roll.contains_key(node));
            holders.pool.retain(|(node, _)| roll.contains_key(node));
            Found { holders, in_doubt }
        });
        misses.conclude(lookup, found);
    }
}
