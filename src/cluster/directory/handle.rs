//! Handing changes and look-ups to the task of their part.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::batch::{Purpose, Tables};
use super::task::{Claim, Found, LookUp, Patience, Search, Task};
use crate::config::node::NodeId;
use crate::redis::Link;

/// On a Redis Cluster. More would spread further, but make every batch smaller.
const MOST_PARTS: usize = 16;

pub struct Directory {
    pub(super) link: Link,
    pub(super) parts: Vec<Part>,
}

pub(super) struct Part {
    pub tables: Tables,
    /// Drained even while Redis is down, when every batch fails at once.
    tasks: mpsc::UnboundedSender<Task>,
}

/// The parts' tasks, to be started once the cluster exists.
pub struct Workers(pub(super) Vec<mpsc::UnboundedReceiver<Task>>);

impl Directory {
    pub fn new(link: Link) -> (Self, Workers) {
        let all = link.keys().parts();
        let parts = all.iter().step_by(all.len().div_ceil(MOST_PARTS)).map(|part| {
            let (tasks, receiver) = mpsc::unbounded_channel();
            (Part { tables: Tables::new(part), tasks }, receiver)
        });
        let (parts, receivers) = parts.unzip();
        (Self { link, parts }, Workers(receivers))
    }

    pub(super) fn index_of(&self, key: &str) -> usize {
        self.link.keys().part_of(key.as_bytes()) % self.parts.len()
    }

    fn send(&self, key: &str, task: Task) {
        // The part's task runs for as long as the process.
        drop(self.parts[self.index_of(key)].tasks.send(task));
    }

    pub fn sub_changed(&self, key: &Arc<str>, claim: Claim) {
        self.send(key, Task::Sub(Arc::clone(key), claim));
    }

    pub fn pool_changed(&self, key: &Arc<str>) {
        self.send(key, Task::Pool { key: Arc::clone(key), is_newest: false, nodes: None });
    }

    /// Announces a pool that has gained a member. Returns all its nodes, oldest first, or `None`
    /// without Redis.
    pub async fn pool_joined(&self, key: &str, is_newest: bool) -> Option<Vec<NodeId>> {
        let (nodes, answer) = oneshot::channel();
        self.send(key, Task::Pool { key: key.into(), is_newest, nodes: Some(nodes) });
        answer.await.ok()
    }

    /// Calls `then` in the order of the calls for this key, with `None` when Redis is down.
    pub fn look_up(
        &self,
        key: &Arc<str>,
        search: Search,
        then: impl FnOnce(Option<Found>) + Send + 'static,
    ) {
        self.send(key, Task::LookUp(LookUp { key: Arc::clone(key), search, then: Box::new(then) }));
    }

    pub async fn find(&self, key: &str, patience: Patience) -> Option<Found> {
        let (found, answer) = oneshot::channel();
        let search = Search { purpose: Purpose::Look, patience, gone: None };
        self.look_up(&key.into(), search, |it| drop(found.send(it)));
        answer.await.ok()?
    }

    /// Resolves once every change so far has been written, or has failed.
    pub async fn flushed(&self) {
        futures_util::future::join_all(self.parts.iter().map(Part::flushed)).await;
    }

    /// Makes every part check that Redis still has what it wrote.
    pub fn check(&self) {
        self.parts.iter().for_each(|part| drop(part.flushed()));
    }
}

impl Part {
    pub fn flushed(&self) -> oneshot::Receiver<()> {
        let (done, flushed) = oneshot::channel();
        drop(self.tasks.send(Task::Flush(done)));
        flushed
    }
}
