//! A Redis Cluster.

use super::{Port, Redis, until};

/// Three primaries with a third of the slots each.
pub struct Cluster {
    pub shards: Vec<Redis>,
    buses: Vec<Port>,
}

/// A slot on its way from one shard to the next.
pub struct Move {
    slot: String,
    from: usize,
    to: usize,
}

impl Cluster {
    const SHARE: usize = 16384usize.div_ceil(3);

    pub async fn start() -> Self {
        let mut cluster = Self { shards: Vec::new(), buses: Vec::new() };
        for index in 0..3 {
            let (shard, bus) = Self::lone_node().await;
            let last = ((index + 1) * Self::SHARE - 1).min(16383).to_string();
            let first = (index * Self::SHARE).to_string();
            shard.query::<()>(&["CLUSTER", "ADDSLOTSRANGE", &first, &last]).await;
            shard.query::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]).await;
            cluster.admit(shard, bus).await;
        }
        for shard in &cluster.shards {
            until("the Cluster is up", async || shard.says(&["CLUSTER", "INFO"], "state:ok").await)
                .await;
        }
        cluster
    }

    async fn lone_node() -> (Redis, Port) {
        let bus = Port::reserve();
        let port = bus.number;
        let config =
            format!("cluster-enabled yes\ncluster-port {port}\ncluster-announce-ip 127.0.0.1");
        (Redis::with(&config).await, bus)
    }

    async fn admit(&mut self, node: Redis, its_bus: Port) {
        for (other, bus) in self.shards.iter().zip(&self.buses) {
            let (port, bus) = (other.port.number.to_string(), bus.number.to_string());
            node.query::<()>(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus]).await;
        }
        self.shards.push(node);
        self.buses.push(its_bus);
    }

    /// Gives a shard a replica, which is then the last of `shards`.
    pub async fn add_replica(&mut self, shard: usize) {
        let (node, bus) = Self::lone_node().await;
        self.admit(node, bus).await;
        let last = self.shards.len() - 1;
        let (old, new) = (&self.shards[shard], &self.shards[last]);
        let id: String = old.query(&["CLUSTER", "MYID"]).await;
        let follows = async || new.try_query::<()>(&["CLUSTER", "REPLICATE", &id]).await.is_ok();
        until("the replica knows its primary", follows).await;
        until("the replica is in step", async || old.says(&["INFO"], "state=online").await).await;
        for other in &self.shards {
            until("all know the replica", async || {
                other.says(&["CLUSTER", "NODES"], &format!("slave {id}")).await
            })
            .await;
        }
    }

    /// Gives a shard a replica and fails over to it. The old primary is then the last of `shards`.
    pub async fn fail_over(&mut self, shard: usize) {
        self.add_replica(shard).await;
        let last = self.shards.len() - 1;
        self.shards[last].query::<()>(&["CLUSTER", "FAILOVER"]).await;
        let old = &self.shards[shard];
        until("the replica has taken over", async || old.says(&["INFO"], "role:slave").await).await;
        self.shards.swap(shard, last);
        self.buses.swap(shard, last);
    }

    /// Kills a shard that has a replica, and waits until the others have elected that.
    pub async fn crash(&mut self, shard: usize) {
        self.set_everywhere("cluster-node-timeout", "2000").await;
        self.shards[shard].kill();
        let last = self.shards.len() - 1;
        let new = &self.shards[last];
        until("the replica is elected", async || new.says(&["INFO"], "role:master").await).await;
        self.shards.swap(shard, last);
        self.buses.swap(shard, last);
    }

    pub async fn set_everywhere(&self, setting: &str, value: &str) {
        for shard in &self.shards {
            shard.query::<()>(&["CONFIG", "SET", setting, value]).await;
        }
    }

    /// The shard that `key` is on at the start.
    pub async fn shard_of(&self, key: &str) -> usize {
        self.shards[0].query::<usize>(&["CLUSTER", "KEYSLOT", key]).await / Self::SHARE
    }

    /// Names only two of the shards.
    pub fn url(&self) -> String {
        format!("redis+cluster://{},{}", self.shards[0].address(), self.shards[1].address())
    }

    /// Starts to move the slot of `key` off its first shard, and moves up to `keys` of its keys.
    pub async fn begin_move(&self, key: &str, keys: usize) -> Move {
        let slot: usize = self.shards[0].query(&["CLUSTER", "KEYSLOT", key]).await;
        let from = slot / Self::SHARE;
        let moving = Move { slot: slot.to_string(), from, to: (from + 1) % 3 };
        self.set_slot(moving.to, &moving, "IMPORTING", moving.from).await;
        self.set_slot(moving.from, &moving, "MIGRATING", moving.to).await;
        self.move_keys(&moving, keys).await;
        moving
    }

    pub async fn finish_move(&self, moving: Move) {
        self.move_keys(&moving, usize::MAX).await;
        for shard in [moving.to, moving.from, 3 - moving.to - moving.from] {
            self.set_slot(shard, &moving, "NODE", moving.to).await;
        }
    }

    async fn set_slot(&self, shard: usize, moving: &Move, state: &str, other: usize) {
        let id: String = self.shards[other].query(&["CLUSTER", "MYID"]).await;
        self.shards[shard].query::<()>(&["CLUSTER", "SETSLOT", &moving.slot, state, &id]).await;
    }

    async fn move_keys(&self, moving: &Move, most: usize) {
        let (from, port) = (&self.shards[moving.from], self.shards[moving.to].port.number);
        let most = most.min(1_000_000).to_string();
        let keys: Vec<String> =
            from.query(&["CLUSTER", "GETKEYSINSLOT", &moving.slot, &most]).await;
        for key in keys {
            from.query::<()>(&["MIGRATE", "127.0.0.1", &port.to_string(), &key, "0", "60000"])
                .await;
        }
    }
}
