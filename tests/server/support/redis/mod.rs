//! Real `redis-server` processes on loopback. The library's unit tests include this folder too, so
//! it uses nothing else of `support`. `TEST_REDIS_SERVER` names another program, such as Valkey.
#![allow(dead_code)]

mod cluster;
mod sentinel;

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use ::redis::{AsyncConnectionConfig, FromRedisValue, RedisResult};
use rustix::process::{Pid, Signal, kill_process};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

pub use self::cluster::Cluster;
pub use self::sentinel::Sentinel;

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
        // The Valkey that the scripts install may be built without TLS.
        let has_tls = self.config.contains("\ntls-");
        let mut command = Command::new(if has_tls { "redis-server".into() } else { program() });
        command.arg(self.folder.path().join("redis.conf")).current_dir(self.folder.path());
        command.args(self.config.contains("\nsentinel ").then_some("--sentinel"));
        let child = command.env("TZ", "UTC").stdin(Stdio::null()).spawn();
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
