//! The task that keeps one part of the directory true for this node.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::fast::RandomState;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tracing::info;

use super::Found;
use super::batch::{Batch, Purpose, Synced, shares};
use crate::cluster::Cluster;
use crate::config::node::NodeId;

/// Tasks in one script call. Lua can pass a command about 8,000 arguments.
pub const BATCH: usize = 1_000;

#[derive(Clone, PartialEq)]
pub enum Claim {
    /// By a sub that has just arrived: it takes the key over.
    New,
    /// After the directory lost it: a sub that arrived elsewhere meanwhile keeps the key.
    Restored,
    /// Over this entry, whose holder has given way.
    Over(String),
}

type Then = Box<dyn FnOnce(Option<Found>) + Send>;

pub enum Task {
    Sub(Arc<str>, Claim),
    Pool {
        key: Arc<str>,
        is_newest: bool,
        nodes: Option<oneshot::Sender<Vec<NodeId>>>,
    },
    LookUp(Arc<str>, Purpose, Then),
    /// Answered by being dropped.
    Flush(oneshot::Sender<()>),
}

/// Those who wait for a batch.
#[derive(Default)]
struct Waiting {
    subs: HashMap<Arc<str>, Claim, RandomState>,
    pools: Vec<Option<oneshot::Sender<Vec<NodeId>>>>,
    lookups: Vec<Then>,
    flushes: Vec<oneshot::Sender<()>>,
}

pub async fn run(cluster: Arc<Cluster>, index: usize, mut tasks: mpsc::UnboundedReceiver<Task>) {
    let directory = &cluster.directory;
    // The version that Redis must have, unless a call has failed since.
    let mut version = Some(0);
    let mut restoring: Option<JoinHandle<()>> = None;
    let mut received = Vec::new();
    while tasks.recv_many(&mut received, BATCH).await > 0 {
        // Lets the requests that are ready now join this batch.
        tokio::task::yield_now().await;
        let room = BATCH - received.len();
        received.extend(std::iter::from_fn(|| tasks.try_recv().ok()).take(room));

        let (mut batch, waiting) = gather(&cluster, received.drain(..));
        batch.settling =
            version.is_none() || restoring.as_ref().is_some_and(|it| !it.is_finished());
        let synced = if cluster.members.is_shut_out() {
            None
        } else {
            batch.run(&directory.link, &directory.parts[index].tables, cluster.id).await.ok()
        };
        let Some(mut synced) = synced else {
            version = None;
            waiting.lookups.into_iter().for_each(|then| then(None));
            continue;
        };
        if version.replace(synced.version).is_none_or(|last| last + 1 != synced.version) {
            if index == 0 {
                info!("the directory may have lost keys: announcing them again");
            }
            synced.settling = true;
            let restore = tokio::spawn(super::sweep::restore(Arc::clone(&cluster), index));
            restoring.replace(restore).iter().for_each(JoinHandle::abort);
        }
        answer(&cluster, waiting, synced).await;
    }
}

fn gather(cluster: &Cluster, tasks: impl Iterator<Item = Task>) -> (Batch, Waiting) {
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
            Task::LookUp(key, purpose, then) => {
                batch.lookups.push((key, purpose));
                waiting.lookups.push(then);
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

async fn answer(cluster: &Arc<Cluster>, waiting: Waiting, synced: Synced) {
    let mut roll = cluster.members.roll();
    let sharers = synced.pools.iter().flat_map(|entry| shares(entry)).map(|(node, _)| node);
    let rivals = synced.conflicts.iter().filter_map(|(_, entry)| super::holder(entry));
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
    for then in waiting.lookups {
        then(found.next().map(|mut holders| {
            holders.sub.take_if(|node| !roll.contains_key(node));
            holders.pool.retain(|(node, _)| roll.contains_key(node));
            Found { holders, in_doubt }
        }));
    }
}
