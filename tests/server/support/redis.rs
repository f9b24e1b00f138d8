//! Real `redis-server` processes on loopback. The library's unit tests include this file too, so
//! it uses nothing else of this folder. `TEST_REDIS_SERVER` names another program, such as Valkey.
#![allow(dead_code)]

use std::collections::HashMap;
use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use ::redis::{AsyncConnectionConfig, FromRedisValue, RedisResult};
use rustix::process::{Pid, Signal, kill_process};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

const DEADLINE: Duration = Duration::from_secs(60);

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + DEADLINE;
    while !holds().await {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Started under the name `redis-check-aof`, it is that tool.
pub fn program() -> OsString {
    std::env::var_os("TEST_REDIS_SERVER").unwrap_or_else(|| "redis-server".into())
}

/// A free port. It stays bound, without listening, so that the system gives it to nobody else
/// while Redis is down; Redis can still listen on it.
pub struct Port {
    pub number: u16,
    _reservation: Socket,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        let number = socket.local_addr().unwrap().as_socket().unwrap().port();
        Self { number, _reservation: socket }
    }
}

/// One process, killed on drop.
pub struct Redis {
    pub port: Port,
    child: Option<Child>,
    config: String,
    folder: TempDir,
}

impl Redis {
    /// With an append-only file that survives kill -9, though it is never synced.
    pub async fn start() -> Self {
        Self::with("").await
    }

    /// `config` is more lines of redis.conf.
    pub async fn with(config: &str) -> Self {
        let (port, folder) = (Port::reserve(), TempDir::new().unwrap());
        let mut redis = Self { config: Self::config(&port, config), port, child: None, folder };
        redis.restart_empty().await;
        redis
    }

    fn config(port: &Port, more: &str) -> String {
        let data = "save \"\"\nappendonly yes\nappendfsync no\nrepl-diskless-sync-delay 0\n";
        let data = if more.starts_with("sentinel") { "" } else { data };
        format!("bind 127.0.0.1\nport {}\nlogfile log\n{data}{more}\n", port.number)
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port.number)
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address())
    }

    /// kill -9.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    /// kill -9 if it runs, then a new process on the same port with no data.
    pub async fn restart_empty(&mut self) {
        self.kill();
        self.folder = TempDir::new().unwrap();
        std::fs::write(self.folder.path().join("redis.conf"), &self.config).unwrap();
        self.restart().await;
    }

    /// kill -9 if it runs, then a new process on the same port and files.
    pub async fn restart(&mut self) {
        self.kill();
        // The Valkey that the scripts install is built without TLS.
        let has_tls = self.config.contains("\ntls-");
        let mut command = Command::new(if has_tls { "redis-server".into() } else { program() });
        command.arg(self.folder.path().join("redis.conf")).current_dir(self.folder.path());
        command.args(self.config.contains("\nsentinel ").then_some("--sentinel"));
        let child = command.stdin(Stdio::null()).spawn();
        self.child = Some(child.expect("these tests need redis-server on the PATH"));
        until("Redis answers", async || {
            let exit = self.child.as_mut().unwrap().try_wait().unwrap();
            assert!(exit.is_none(), "redis-server ended:\n{}", self.log());
            let pong = self.try_query::<()>(&["PING"]).await;
            pong.map_or_else(|error| error.code() == Some("NOAUTH"), |()| true)
        })
        .await;
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    pub async fn query<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_query(words).await.unwrap_or_else(|error| panic!("{words:?}: {error}"))
    }

    pub async fn try_query<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(DEADLINE))
            .set_response_timeout(Some(DEADLINE));
        let client = ::redis::Client::open(self.url())?;
        let mut connection = client.get_multiplexed_async_connection_with_config(&config).await?;
        ::redis::cmd(words[0]).arg(&words[1..]).query_async(&mut connection).await
    }

    async fn says(&self, words: &[&str], text: &str) -> bool {
        self.query::<String>(words).await.contains(text)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A primary, its replica and their sentinels. The fields keep their names until `rejoin`.
pub struct Sentinel {
    pub primary: Redis,
    pub replica: Redis,
    pub sentinels: Vec<Redis>,
}

impl Sentinel {
    pub async fn start() -> Self {
        Self::with(1, "").await
    }

    /// A majority of the `sentinels` decides. `config` is for the primary and the replica.
    pub async fn with(sentinels: usize, config: &str) -> Self {
        let primary = Redis::with(config).await;
        let port = primary.port.number;
        let replica = Redis::with(&format!("replicaof 127.0.0.1 {port}\n{config}")).await;
        until("the replica is in step", async || primary.says(&["INFO"], "state=online").await)
            .await;
        let mut service = Self { primary, replica, sentinels: Vec::new() };
        for _ in 0..sentinels {
            service.sentinels.push(Redis::with(&service.watching(sentinels)).await);
        }
        service.until_watched().await;
        service
    }

    fn watching(&self, sentinels: usize) -> String {
        let (port, quorum) = (self.primary.port.number, sentinels / 2 + 1);
        format!(
            "sentinel monitor main 127.0.0.1 {port} {quorum}\n\
             sentinel down-after-milliseconds main 2000\n\
             sentinel failover-timeout main 5000"
        )
    }

    /// Waits until every sentinel knows the others, and a replica that it could promote.
    async fn until_watched(&self) {
        for sentinel in &self.sentinels {
            // At the usual 10 s, tests would spend most of their time here.
            sentinel.query::<()>(&["SENTINEL", "DEBUG", "INFO-PERIOD", "1000"]).await;
        }
        for sentinel in &self.sentinels {
            let listed = async |what| -> Vec<HashMap<String, String>> {
                sentinel.query(&["SENTINEL", what, "main"]).await
            };
            let is_fit = |replica: &HashMap<String, String>| {
                replica["flags"] == "slave" && replica["master-link-status"] == "ok"
            };
            until("the sentinel has heard from all", async || {
                listed("REPLICAS").await.iter().any(is_fit)
                    && listed("SENTINELS").await.len() + 1 >= self.sentinels.len()
            })
            .await;
        }
    }

    pub fn url(&self) -> String {
        let addresses: Vec<_> = self.sentinels.iter().map(Redis::address).collect();
        format!("redis+sentinel://{}/main", addresses.join(","))
    }

    /// Promotes the replica while the primary runs. It goes on taking writes for some seconds.
    pub async fn fail_over(&self) {
        until("the failover begins", async || {
            self.sentinels[0].try_query::<()>(&["SENTINEL", "FAILOVER", "main"]).await.is_ok()
        })
        .await;
        self.promoted().await;
    }

    /// Waits until the first sentinel names the replica as the primary. With the primary killed
    /// or frozen, the sentinels get there by themselves.
    pub async fn promoted(&self) {
        self.until_promoted_by(&self.sentinels[0]).await;
    }

    async fn until_promoted_by(&self, sentinel: &Redis) {
        until("the replica is promoted", async || {
            let (_, port): (String, u16) =
                sentinel.query(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"]).await;
            port == self.replica.port.number
        })
        .await;
    }

    /// After a failover, makes the old primary the replica, restarting it if it was killed, and
    /// swaps the fields. The service can then fail over again.
    pub async fn rejoin(&mut self) {
        for sentinel in &self.sentinels {
            self.until_promoted_by(sentinel).await;
        }
        std::mem::swap(&mut self.primary, &mut self.replica);
        if self.replica.child.is_none() {
            self.replica.restart().await;
        }
        let port = self.primary.port.number.to_string();
        until("the replica is in step", async || {
            // A sentinel that does the same drops the server's clients.
            drop(self.replica.try_query::<()>(&["REPLICAOF", "127.0.0.1", &port]).await);
            let info = self.primary.try_query::<String>(&["INFO"]).await;
            info.is_ok_and(|info| info.contains("state=online"))
        })
        .await;
        self.until_watched().await;
    }

    /// Replaces the sentinels by new ones on the same ports, which remember no failover.
    pub async fn redeploy_sentinels(&mut self) {
        let config = self.watching(self.sentinels.len());
        self.sentinels.iter_mut().for_each(Redis::kill);
        for sentinel in &mut self.sentinels {
            sentinel.config = Redis::config(&sentinel.port, &config);
            sentinel.restart_empty().await;
        }
        self.until_watched().await;
    }
}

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
