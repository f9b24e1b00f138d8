//! Real `redis-server` processes on loopback. The library's unit tests include this file too, so
//! it uses nothing else of this folder.
#![allow(dead_code)]

use std::net::{Ipv4Addr, SocketAddr};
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
        let data = "save \"\"\nappendonly yes\nappendfsync no\nrepl-diskless-sync-delay 0\n";
        let data = if config.starts_with("sentinel") { "" } else { data };
        let config = format!("bind 127.0.0.1\nport {}\nlogfile log\n{data}{config}\n", port.number);
        let mut redis = Self { port, child: None, config, folder };
        redis.restart_empty().await;
        redis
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
        let mut command = Command::new("redis-server");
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

/// A primary, its replica and one sentinel. The fields keep their names after a failover.
pub struct Sentinel {
    pub primary: Redis,
    pub replica: Redis,
    pub sentinel: Redis,
}

impl Sentinel {
    pub async fn start() -> Self {
        let primary = Redis::start().await;
        let port = primary.port.number;
        let replica = Redis::with(&format!("replicaof 127.0.0.1 {port}")).await;
        until("the replica is in step", async || primary.says(&["INFO"], "state=online").await)
            .await;
        let sentinel = Redis::with(&format!(
            "sentinel monitor main 127.0.0.1 {port} 1\n\
             sentinel down-after-milliseconds main 2000\n\
             sentinel failover-timeout main 10000"
        ))
        .await;
        until("the sentinel has heard from the replica", async || {
            let replicas: Vec<Vec<String>> =
                sentinel.query(&["SENTINEL", "REPLICAS", "main"]).await;
            replicas.concat().windows(2).any(|pair| pair == ["master-link-status", "ok"])
        })
        .await;
        Self { primary, replica, sentinel }
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://{}/main", self.sentinel.address())
    }

    /// Promotes the replica while the primary runs. It goes on taking writes for some seconds.
    pub async fn fail_over(&self) {
        until("the failover begins", async || {
            self.sentinel.try_query::<()>(&["SENTINEL", "FAILOVER", "main"]).await.is_ok()
        })
        .await;
        self.promoted().await;
    }

    /// Waits until the sentinel names the replica as the primary.
    pub async fn promoted(&self) {
        until("the replica is promoted", async || {
            let (_, port): (String, u16) =
                self.sentinel.query(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"]).await;
            port == self.replica.port.number
        })
        .await;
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

    /// Gives a shard a replica and fails over to it. The old primary is then the last of `shards`.
    pub async fn fail_over(&mut self, shard: usize) {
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
        new.query::<()>(&["CLUSTER", "FAILOVER"]).await;
        until("the replica has taken over", async || old.says(&["INFO"], "role:slave").await).await;
        self.shards.swap(shard, last);
        self.buses.swap(shard, last);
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
