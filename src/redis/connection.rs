//! One multiplexed connection, which closes itself when its server falls silent or is demoted.

use std::collections::HashMap;
use std::io;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use ::redis::aio::MultiplexedConnection;
use ::redis::{AsyncConnectionConfig, Cmd, FromRedisValue, Pipeline, RedisConnectionInfo, cmd};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::CancellationToken;

use super::url::Address;
use super::{Error, Request, Result, Script, Value, parse};

const PROBE_INTERVAL: Duration = Duration::from_millis(500);
const OLDEST_VERSION: u32 = 7;
pub const DEMOTED: &str = "it is a replica, not a primary";

static OPENED: AtomicU64 = AtomicU64::new(0);

pub struct Connection {
    pub address: Address,
    /// No other connection of this process has it.
    pub number: u64,
    inner: MultiplexedConnection,
    end: Arc<End>,
    timeout: Duration,
    /// The hashes of the scripts that the server is known to have.
    scripts: Mutex<Vec<&'static str>>,
    /// Counts the writes that have been answered and want replicas.
    written: AtomicU64,
    /// How many of them the last `WAIT` covered, and how it ended.
    replicated: tokio::sync::Mutex<(u64, Result<()>)>,
}

#[derive(Default)]
struct End {
    reason: OnceLock<String>,
    reached: CancellationToken,
}

impl End {
    fn reach(&self, reason: &str) {
        self.reason.get_or_init(|| reason.to_owned());
        self.reached.cancel();
    }
}

impl Connection {
    pub async fn open(
        address: Address,
        stream: Metered,
        info: &RedisConnectionInfo,
        config: AsyncConnectionConfig,
        timeout: Duration,
        primary: bool,
    ) -> Result<Self, String> {
        let progress = stream.progress.clone();
        let opened = MultiplexedConnection::new_with_config(info, stream, config).await;
        let (inner, driver) = opened.map_err(|error| error.to_string())?;
        let end = Arc::new(End::default());
        let (watchdog, ending) = (watch(inner.clone(), progress, timeout, primary), end.clone());
        tokio::spawn(async move {
            // It outlives the choice, so that the reason is set before requests fail.
            let mut driver = pin!(driver);
            tokio::select! {
                biased;
                () = &mut driver => ending.reach("the connection was closed"),
                () = ending.reached.cancelled() => {}
                reason = watchdog => ending.reach(&reason),
            }
        });
        let (scripts, written) = Default::default();
        let replicated = tokio::sync::Mutex::new((0, Ok(())));
        let number = OPENED.fetch_add(1, Ordering::Relaxed);
        Ok(Self { address, number, inner, end, timeout, scripts, written, replicated })
    }

    /// Makes sure that the server is the kind that the URL names, and is ready for work.
    pub async fn check(&self, mode: &str, primary: bool) -> Result<(), String> {
        let ask = async |name| {
            let reply = self.inner.clone().send_packed_command(&cmd(name)).await;
            reply.and_then(Value::extract_error).map_err(|error| match error.code() {
                Some("NOAUTH") => "it wants a password".to_owned(),
                _ => error.to_string(),
            })
        };
        // Refused while the server loads its data.
        ask("PING").await?;
        let hello = Hello::from(ask("HELLO").await?);
        let major = hello.field("version").split('.').next().and_then(|it| it.parse().ok());
        if major < Some(OLDEST_VERSION) {
            return Err("it is older than Redis 7".into());
        }
        match hello.field("mode") {
            found if found == mode && primary && hello.is_replica() => Err(DEMOTED.into()),
            found if found == mode => Ok(()),
            "standalone" => Err("it is a plain server: use a redis:// URL".into()),
            found => Err(format!("it runs in {found} mode: use a redis+{found}:// URL")),
        }
    }

    pub fn close(&self, reason: &str) {
        self.end.reach(reason);
    }

    pub fn is_closed(&self) -> bool {
        self.end.reason.get().is_some()
    }

    pub async fn closed(&self) {
        self.end.reached.cancelled().await;
    }

    pub fn why_closed(&self) -> String {
        let reason = self.end.reason.get().map_or("the connection was closed", String::as_str);
        format!("{}: {reason}", self.address)
    }

    /// For commands that are about the server and not about a key.
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        match self.inner.clone().send_packed_command(command).await.map_err(|_| self.lost())? {
            Value::ServerError(error) => Err(Error::Failed(error.to_string())),
            value => parse(value),
        }
    }

    /// Error replies come back as values.
    pub async fn send(&self, request: &Request, asking: bool) -> Result<Value> {
        if asking || request.script.is_some_and(|script| !self.has(script)) {
            return self.send_all(&[request], asking).await?.pop().ok_or_else(|| self.lost());
        }
        self.inner.clone().send_packed_command(&request.command).await.map_err(|_| self.lost())
    }

    /// Scripts that are new to the server are loaded ahead in the same write, which keeps the
    /// requests in order.
    pub async fn send_all(&self, requests: &[&Request], asking: bool) -> Result<Vec<Value>> {
        let mut pipeline = Pipeline::with_capacity(requests.len());
        let mut loading = Vec::new();
        for script in requests.iter().filter_map(|request| request.script) {
            if !self.has(script) && !loading.contains(&script.hash()) {
                loading.push(script.hash());
                pipeline.cmd("SCRIPT").arg("LOAD").arg(script.source());
            }
        }
        for request in requests {
            if asking {
                pipeline.cmd("ASKING");
            }
            pipeline.add_command(request.command.clone());
        }
        let replies = self.inner.clone().send_packed_commands(&pipeline, 0, pipeline.len()).await;
        let mut replies = replies.map_err(|_| self.lost())?.into_iter();
        for (hash, reply) in loading.into_iter().zip(&mut replies) {
            if let Value::ServerError(error) = reply {
                return Err(Error::Failed(error.to_string()));
            }
            let mut scripts = self.scripts.lock();
            if !scripts.contains(&hash) {
                scripts.push(hash);
            }
        }
        Ok(replies.skip(asking.into()).step_by(1 + usize::from(asking)).collect())
    }

    fn has(&self, script: &Script) -> bool {
        self.scripts.lock().contains(&script.hash())
    }

    pub fn forget_scripts(&self) {
        self.scripts.lock().clear();
    }

    /// Waits until `replicas` have every write that has been answered on this connection. `WAIT`
    /// holds up the commands behind it, so concurrent callers share one.
    pub async fn replicate(&self, replicas: u16) -> Result<()> {
        let ticket = self.written.fetch_add(1, Ordering::SeqCst) + 1;
        let mut last = self.replicated.lock().await;
        if last.0 < ticket {
            let covered = self.written.load(Ordering::SeqCst);
            let patience = (self.timeout / 3).as_millis() as u64;
            let outcome = match self.query::<u16>(cmd("WAIT").arg(replicas).arg(patience)).await {
                Ok(reached) if reached >= replicas => Ok(()),
                Ok(reached) => Err(Error::Unconfirmed(format!(
                    "it reached {reached} of {replicas} replicas (ESUB_REDIS_REPLICAS)"
                ))),
                Err(Error::Failed(reason)) => Err(Error::Unconfirmed(reason)),
                Err(error) => Err(error),
            };
            *last = (covered, outcome);
        }
        last.1.clone()
    }

    fn lost(&self) -> Error {
        self.close("the connection was closed");
        Error::Unconfirmed(self.why_closed())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close("the connection is no longer needed");
    }
}

/// Probes the server, and returns why the connection should end.
async fn watch(
    mut connection: MultiplexedConnection,
    progress: Arc<AtomicU64>,
    timeout: Duration,
    primary: bool,
) -> String {
    // Silence is counted in steps, so that a pause of this process is not held against Redis.
    const STEPS: u32 = 10;
    let hello = cmd("HELLO");
    loop {
        tokio::time::sleep(PROBE_INTERVAL).await;
        let mut probe = pin!(connection.send_packed_command(&hello));
        let (mut seen, mut silent) = (progress.load(Ordering::Relaxed), 0);
        let reply = loop {
            if let Ok(reply) = tokio::time::timeout(timeout / STEPS, &mut probe).await {
                break reply;
            }
            let now = progress.load(Ordering::Relaxed);
            (seen, silent) = (now, if now == seen { silent + 1 } else { 0 });
            if silent == STEPS {
                return format!("no answer in {timeout:?}");
            }
        };
        match reply.map(Hello::from) {
            Ok(hello) if primary && hello.is_replica() => return DEMOTED.into(),
            Ok(_) => {}
            Err(error) => return error.to_string(),
        }
    }
}

/// What a server says about itself.
struct Hello(HashMap<String, Value>);

impl From<Value> for Hello {
    fn from(reply: Value) -> Self {
        Self(parse(reply).unwrap_or_default())
    }
}

impl Hello {
    fn field(&self, name: &str) -> &str {
        match self.0.get(name) {
            Some(Value::BulkString(text)) => str::from_utf8(text).unwrap_or_default(),
            _ => "",
        }
    }

    fn is_replica(&self) -> bool {
        self.field("role") == "replica"
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// A stream that counts signs of life, so that a large body may take longer than the timeout.
pub struct Metered {
    stream: Box<dyn Stream>,
    progress: Arc<AtomicU64>,
    /// The last write found the socket's buffer full.
    blocked: bool,
}

impl Metered {
    pub fn new(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Self {
        Self { stream: Box::new(stream), progress: Arc::default(), blocked: false }
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.progress.fetch_add(1, Ordering::Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        // A write into a buffer with room proves nothing; one that had to wait for room does.
        if std::mem::replace(&mut self.blocked, written.is_pending()) && written.is_ready() {
            self.progress.fetch_add(1, Ordering::Relaxed);
        }
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
