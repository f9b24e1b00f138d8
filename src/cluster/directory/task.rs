//! What a part of the directory can be asked to do.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::batch::{Holders, Purpose};
use crate::config::node::NodeId;

#[derive(Clone, PartialEq)]
pub enum Claim {
    /// By a sub that has just arrived: it takes the key over.
    New,
    /// After the directory lost it: a sub that arrived elsewhere meanwhile keeps the key.
    Restored,
    /// Over this entry, whose holder has given way.
    Over(String),
}

pub enum Task {
    Sub(Arc<str>, Claim),
    Pool {
        key: Arc<str>,
        is_newest: bool,
        nodes: Option<oneshot::Sender<Vec<NodeId>>>,
    },
    LookUp(LookUp),
    /// Answered by being dropped.
    Flush(oneshot::Sender<()>),
}

pub struct LookUp {
    pub key: Arc<str>,
    pub search: Search,
    pub then: Box<dyn FnOnce(Option<Found>) + Send>,
}

pub struct Search {
    pub purpose: Purpose,
    pub patience: Patience,
    /// A sub that was looked for where the directory had it, and is no longer there.
    pub gone: Option<(NodeId, u64)>,
}

/// The milliseconds before each further look at a key that has no holder. A sub that has just reached
/// another node is not listed until that node's next write. A slow Redis slows the looks as much
/// as that write, so the pauses need only cover a busy node.
#[derive(Clone, Copy)]
pub struct Patience(&'static [u64]);

impl Patience {
    /// For psubs, which are listed before they are accepted.
    pub const NONE: Self = Self(&[]);
    pub const BRIEF: Self = Self(&[0, 1]);
    pub const FULL: Self = Self(&[0, 3, 12, 35]);

    pub fn next_pause(&mut self) -> Option<Duration> {
        self.0.split_off_first().copied().map(Duration::from_millis)
    }
}

/// Only live nodes are named.
pub struct Found {
    pub holders: Holders,
    /// The directory is being rebuilt, so it may lack a holder.
    pub in_doubt: bool,
}
