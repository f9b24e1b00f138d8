//! The connection to Redis or Valkey, be it one server, a Sentinel service or a Cluster.
//!
//! The `redis` crate speaks the protocol and multiplexes. Routing and reconnecting are done here,
//! because its own would queue and resend commands, and a resent push is a second job.

mod advice;
mod connection;
mod dial;
mod discovery;
mod error;
mod events;
mod health;
mod keys;
mod listener;
mod peer;
mod request;
mod routes;
mod send;
#[cfg(test)]
#[path = "../../tests/server/support/redis/mod.rs"]
pub mod servers;
#[cfg(test)]
pub mod tests;
mod tls;
mod url;

use std::sync::Arc;
use std::time::Duration;

pub use ::redis::Value;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::dial::Dialer;
pub use self::error::{Error, Result};
use self::events::Events;
pub use self::keys::Keys;
use self::listener::Listener;
pub use self::listener::{Notice, Notices};
pub use self::request::{Request, Script, parse};
use self::routes::{Lane, Routes};
use self::url::{Topology, Url};
use crate::config::redis::RedisSettings;

/// How long start-up waits for Redis before it goes on without.
const FIRST_CONTACT: Duration = Duration::from_secs(2);

/// A cheap handle. It reconnects by itself until its last clone is dropped.
///
/// Concurrent requests are pipelined on one connection to each primary. While a primary is down
/// its requests fail at once, and those under way fail once it has been silent for the timeout.
/// A request that may have run is never sent again. Dropping its future does not call it back.
#[derive(Clone)]
pub struct Link {
    shared: Arc<Shared>,
    lane: Lane,
    _tasks: Arc<DropGuard>,
}

struct Shared {
    dialer: Arc<Dialer>,
    keys: Keys,
    routes: RwLock<Arc<Routes>>,
    /// What is wrong with the deployment as a whole.
    outage: Mutex<Option<String>>,
    /// The last sign that some requests fail, and when it was seen.
    setback: Mutex<Option<(Instant, String)>>,
    events: Arc<Events>,
    listener: Arc<Listener>,
}

impl Link {
    /// `None` without `ESUB_CLUSTER`. Only a bad setting is an error: Redis may be down.
    pub async fn start(settings: &RedisSettings) -> Result<Option<Self>, String> {
        let Some(url) = &settings.url else { return Ok(None) };
        let url = Url::parse(&String::from_utf8_lossy(url.expose()))
            .map_err(|reason| format!("ESUB_CLUSTER: {reason}"))?;
        let keys = Keys::new(&settings.prefix, url.database, url.topology == Topology::Cluster);
        let shared = Arc::new(Shared {
            dialer: Arc::new(Dialer::new(url, settings)?),
            listener: Arc::new(Listener::new(&keys)),
            keys,
            routes: RwLock::default(),
            outage: Mutex::new(Some("not connected yet".to_owned())),
            setback: Mutex::default(),
            events: Arc::default(),
        });
        let stop = CancellationToken::new();
        tokio::spawn(stop.clone().run_until_cancelled_owned(discovery::run(shared.clone())));
        tokio::spawn(stop.clone().run_until_cancelled_owned(listener::run(shared.clone())));
        tokio::spawn(stop.clone().run_until_cancelled_owned(health::run(shared.clone())));
        let link = Self { shared, lane: Lane::Quick, _tasks: Arc::new(stop.drop_guard()) };
        link.first_contact().await;
        Ok(Some(link))
    }

    async fn first_contact(&self) {
        let settled = async {
            while self.trouble().is_some() && !self.shared.dialer.has_failed() {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        let _ = tokio::time::timeout(FIRST_CONTACT, settled).await;
    }

    /// For commands that have nothing to do without Redis. Waits no longer than the timeout.
    pub async fn wait_until_up(&self) -> Result<(), String> {
        let deadline = Instant::now() + self.timeout();
        while let Some(trouble) = self.trouble() {
            if Instant::now() > deadline {
                return Err(trouble);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    /// The same Redis over other connections, so that large bodies and waiting for replicas do
    /// not hold up this handle's requests.
    pub fn bulk(&self) -> Self {
        Self { lane: Lane::Bulk, ..self.clone() }
    }

    pub fn keys(&self) -> &Keys {
        &self.shared.keys
    }

    /// How many replicas a [durable](Request::durable) request waits for.
    pub fn replicas(&self) -> u16 {
        self.shared.dialer.replicas
    }

    pub fn timeout(&self) -> Duration {
        self.shared.dialer.timeout
    }

    /// Changes whenever Redis may have lost data or missed writes: after each new connection to a
    /// primary, and when slots move.
    pub fn reconnections(&self) -> watch::Receiver<u64> {
        self.shared.events.reconnected.subscribe()
    }

    /// Numbers the connection that serves `key`. Under one number, Redis has lost no write to it.
    pub fn connection_number(&self, key: &str) -> Option<u64> {
        Some(self.connection_for(keys::slot(key.as_bytes())).ok()?.number)
    }

    /// Listens to a channel named by [`Keys::channel`], for as long as the link lives.
    pub fn subscribe(&self, channel: &str) -> Notices {
        self.shared.listener.subscribe(channel)
    }

    pub async fn publish(&self, channel: &str, message: &[u8]) -> Result<()> {
        self.run(Request::command("PUBLISH", channel).arg(message)).await
    }
}

impl Shared {
    fn routes(&self) -> Arc<Routes> {
        self.routes.read().clone()
    }
}
