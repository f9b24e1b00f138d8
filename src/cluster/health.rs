//! Whether a node should get traffic. All nodes share one Redis, so a fault that leaves some of it
//! working must not take them all out of the balancer.

use super::Cluster;

impl Cluster {
    /// Why this node is of no use.
    pub fn trouble(&self) -> Option<String> {
        // With the members' shard away, a member goes on by the roll that it has.
        let can_do_without = self.link.is_sharded() && self.members.is_admitted();
        self.link.outage().or(self.members.trouble().filter(|_| !can_do_without))
    }

    /// Why some requests may fail.
    pub fn degradation(&self) -> Option<String> {
        self.link.degradation().or_else(|| self.members.trouble())
    }
}
