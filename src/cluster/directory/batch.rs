//! One call of `sync.lua`: building it, and reading its answer.

use std::sync::Arc;
use std::time::Duration;

use crate::config::node::NodeId;
use crate::redis::{self, Link, Request, Script};

static SCRIPT: Script = Script::new(&[include_str!("sync.lua")]);

/// Tasks in one script call. Lua can pass a command about 8,000 arguments.
pub const BATCH: usize = 1_000;

/// How long a miss stays in doubt after a node last had keys to announce again. Other nodes that
/// lost theirs notice within it.
const SETTLING: Duration = Duration::from_secs(3);

/// The Redis keys of one part of the directory, in the script's order.
pub struct Tables([String; 5]);

impl Tables {
    pub fn new(part: &str) -> Self {
        Self(
            ["subs", "pools", "turns", "versions", "settling"].map(|it| format!("{part}keys:{it}")),
        )
    }

    pub fn subs(&self) -> &str {
        &self.0[0]
    }

    pub fn pools(&self) -> &str {
        &self.0[1]
    }

    pub fn versions(&self) -> &str {
        &self.0[3]
    }
}

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Purpose {
    Look = b'l',
    Reply = b'r',
    ReplyToPsub = b'p',
}

#[derive(Default)]
pub struct Batch {
    /// Gives the node a version, whose loss it can then notice.
    pub is_first: bool,
    pub settling: bool,
    pub claims: Vec<Arc<str>>,
    pub releases: Vec<Arc<str>>,
    /// Claims that may replace the given holder, or with `*` any.
    pub overrides: Vec<(Arc<str>, String)>,
    /// A pool's members on this node, and whether the node becomes its newest.
    pub counts: Vec<(Arc<str>, usize, bool)>,
    pub lookups: Vec<(Arc<str>, Purpose)>,
}

pub struct Synced {
    pub version: u64,
    pub settling: bool,
    /// Claimed keys that another node has, each with its entry.
    pub conflicts: Vec<(String, String)>,
    /// For each of the counts, the pool's entry.
    pub pools: Vec<String>,
    /// For each look-up.
    pub found: Vec<Holders>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Holders {
    pub sub: Option<NodeId>,
    /// The version at which that node wrote it.
    pub claimed: u64,
    /// Oldest first, each with its members.
    pub pool: Vec<(NodeId, u64)>,
    pub turn: u64,
}

impl Batch {
    pub fn has_changes(&self) -> bool {
        self.claims.len() + self.releases.len() + self.overrides.len() + self.counts.len() > 0
    }

    /// Whether it raises the node's version.
    pub fn writes(&self) -> bool {
        self.has_changes() || self.settling || self.is_first
    }

    pub async fn run(&self, link: &Link, tables: &Tables, node: NodeId) -> redis::Result<Synced> {
        let settling = if self.settling { SETTLING.as_millis() as u64 } else { 0 };
        let mut request = Request::script(&SCRIPT, &tables.0).arg(node.to_string()).arg(settling);
        request.push(self.writes());
        request.push(self.claims.len()).push(self.releases.len()).push(self.lookups.len());
        request.push(self.overrides.len()).push(self.counts.len());
        let looked_up = self.lookups.iter().map(|(key, _)| key);
        for key in self.claims.iter().chain(&self.releases).chain(looked_up) {
            request.push(&**key);
        }
        for (key, expected) in &self.overrides {
            request.push(&**key).push(expected);
        }
        for (key, members, is_newest) in &self.counts {
            request.push(&**key).push(members).push(u8::from(*is_newest));
        }
        let purposes: Vec<u8> = self.lookups.iter().map(|(_, purpose)| *purpose as u8).collect();
        let (version, settling, conflicts, pools, found): (_, _, Vec<Vec<String>>, _, String) =
            link.run(request.arg(purposes)).await?;
        let pair = |fields: Vec<String>| <[String; 2]>::try_from(fields).ok().map(Into::into);
        let conflicts = conflicts.into_iter().filter_map(pair).collect();
        let found = found.split_terminator(',').map(Holders::parse).collect();
        Ok(Synced { version, settling, conflicts, pools, found })
    }
}

impl Holders {
    fn parse(text: &str) -> Self {
        let mut fields = text.split('/');
        let mut next = || fields.next().unwrap_or_default();
        let sub = next();
        Self {
            sub: holder(sub),
            claimed: sub.split_once(':').and_then(|(_, it)| it.parse().ok()).unwrap_or(0),
            pool: shares(next()).collect(),
            turn: next().parse().unwrap_or(0),
        }
    }

    /// Tells a sub from the next one on the same node.
    pub fn sub_claim(&self) -> Option<(NodeId, u64)> {
        self.sub.map(|node| (node, self.claimed))
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.sub.into_iter().chain(self.pool.iter().map(|(node, _)| *node))
    }

    /// The pool's nodes, starting with the one whose turn it is. A node has one turn for each of
    /// its members, so the pool is fair to members however they are spread.
    pub fn pool_in_turn(&self) -> impl DoubleEndedIterator<Item = NodeId> {
        let members: u64 = self.pool.iter().map(|(_, members)| members).sum();
        let mut turn = self.turn.checked_rem(members).unwrap_or(0);
        let passed = self.pool.iter().take_while(|(_, members)| {
            turn.checked_sub(*members).map(|rest| turn = rest).is_some()
        });
        let (before, after) = self.pool.split_at(passed.count());
        after.iter().chain(before).map(|(node, _)| *node)
    }
}

/// The node in an entry of the subs' table.
pub fn holder(entry: &str) -> Option<NodeId> {
    entry.split_once(':')?.0.parse().ok()
}

/// The nodes in an entry of the pools' table.
pub fn shares(entry: &str) -> impl Iterator<Item = (NodeId, u64)> {
    entry.split(' ').filter_map(|share| {
        let (node, members) = share.split_once('=')?;
        Some((node.parse().ok()?, members.parse().ok()?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_has_one_turn_for_each_member() {
        let [a, b, c] = ["a", "b", "c"].map(|id| id.parse::<NodeId>().unwrap());
        let order = |turn| Holders::parse(&format!("/a=1 b=3 c=1/{turn}")).pool_in_turn().collect();
        let firsts: Vec<Vec<_>> = (0..6).map(order).collect();
        assert_eq!(firsts, [[a, b, c], [b, c, a], [b, c, a], [b, c, a], [c, a, b], [a, b, c]]);
        assert_eq!(Holders::parse("c:17//0").sub_claim(), Some((c, 17)));
        assert_eq!(Holders::parse("//0").pool_in_turn().count(), 0);
    }
}
