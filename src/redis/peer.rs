//! A connection to one address that is made again whenever it ends.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::task::AbortHandle;

use super::connection::Connection;
use super::dial::{Dialer, Purpose};
use super::events::Events;
use super::url::{Address, Topology};
use super::{Error, Result, advice};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// The connection, or why there is none.
type State = RwLock<Result<Arc<Connection>, String>>;

pub struct Peer {
    state: Arc<State>,
    keeper: AbortHandle,
}

impl Peer {
    /// Of the peers of one server, one `reports` on it in the log.
    pub fn start(
        dialer: Arc<Dialer>,
        events: Arc<Events>,
        address: Address,
        purpose: Purpose,
        reports: bool,
    ) -> Self {
        let state = Arc::new(RwLock::new(Err(format!("{address}: not connected yet"))));
        let keeper = Keeper { dialer, events, address, purpose, reports, state: state.clone() };
        Self { state, keeper: tokio::spawn(keeper.run()).abort_handle() }
    }

    pub fn connection(&self) -> Result<Arc<Connection>> {
        match &*self.state.read() {
            Ok(connection) if connection.is_closed() => Err(Error::Down(connection.why_closed())),
            Ok(connection) => Ok(connection.clone()),
            Err(reason) => Err(Error::Down(reason.clone())),
        }
    }

    /// Fails the requests under way, and stops for good.
    pub fn retire(&self, reason: &str) {
        self.keeper.abort();
        if let Ok(connection) = &*self.state.read() {
            connection.close(reason);
        }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}

struct Keeper {
    dialer: Arc<Dialer>,
    events: Arc<Events>,
    address: Address,
    purpose: Purpose,
    reports: bool,
    state: Arc<State>,
}

impl Keeper {
    async fn run(self) {
        let (mut pause, mut reported) = (FIRST_PAUSE, String::new());
        loop {
            let reason = match self.dialer.dial(&self.address, &self.purpose).await {
                Ok(connection) => {
                    (pause, reported) = (FIRST_PAUSE, String::new());
                    self.serve(Arc::new(connection)).await
                }
                Err(reason) => reason,
            };
            if self.reports && reason != reported {
                tracing::warn!(%reason, "no connection to Redis");
                reported.clone_from(&reason);
            }
            *self.state.write() = Err(reason);
            self.events.raise_doubt();
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// Returns why the connection ended.
    async fn serve(&self, connection: Arc<Connection>) -> String {
        *self.state.write() = Ok(connection.clone());
        if let Purpose::Sentinel(_) = self.purpose {
            // Events only hasten the next look at the sentinels, so a refusal costs no more.
            let events = ["+failover-state-*", "+promoted-slave", "+switch-master", "-failover-*"];
            for pattern in events {
                let _ = connection.query::<()>(::redis::cmd("PSUBSCRIBE").arg(pattern)).await;
            }
            self.events.raise_doubt();
        } else {
            self.events.count_reconnection();
            if self.reports {
                tracing::info!(server = %self.address, "connected to Redis");
                let is_cluster = self.dialer.url.topology == Topology::Cluster;
                advice::give(&connection, is_cluster, self.dialer.replicas > 0).await;
            }
        }
        connection.closed().await;
        connection.why_closed()
    }
}
