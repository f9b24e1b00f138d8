//! The one order in which a server stops, and its one deadline.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tracing::{error, warn};

use super::App;
use crate::web::server::Server;

/// The time after `ESUB_SHUTDOWN_TIMEOUT` for storing what clients leave behind.
const MARGIN: Duration = Duration::from_secs(4);
/// The longest wait for each step that only others can end: a node, Redis or a metrics agent.
const FOR_OTHERS: Duration = Duration::from_secs(1);

impl App {
    /// Returns within `ESUB_SHUTDOWN_TIMEOUT` and [`MARGIN`], whatever clients and the store do.
    pub async fn shut_down(&self, server: &Server) {
        let deadline = Instant::now() + self.config.shutdown_timeout;
        let stopping = async {
            self.see_clients_out(server, deadline).await;
            self.store_what_is_left(deadline).await;
            // The last figures are read from the store, so they come before its closing.
            self.finished.cancel();
            self.chores.close();
            within(FOR_OTHERS, self.chores.wait()).await;
            self.queues.store().close().await;
        };
        if timeout_at(deadline + MARGIN, stopping).await.is_err() {
            error!("leaving before the store has taken everything (ESUB_SHUTDOWN_TIMEOUT)");
        }
    }

    /// After this no connection or webhook holds a reply or a job.
    async fn see_clients_out(&self, server: &Server, deadline: Instant) {
        self.queues.begin_shutdown();
        self.stop.cancel();
        self.replies.close();
        let gone = || async { tokio::join!(server.finished(), self.webhooks.finished()) };
        if timeout_at(deadline, gone()).await.is_err() {
            warn!("cutting off the clients that are left after ESUB_SHUTDOWN_TIMEOUT");
            server.cut_off();
            self.webhooks.cut_off();
            gone().await;
        }
    }

    async fn store_what_is_left(&self, deadline: Instant) {
        let replies = async {
            let until = (deadline + FOR_OTHERS).min(Instant::now() + 3 * FOR_OTHERS);
            if timeout_at(until, self.dispatcher.finished()).await.is_err() {
                self.dispatcher.call_back();
                within(FOR_OTHERS, self.dispatcher.finished()).await;
            }
            self.replay.finish().await;
        };
        tokio::join!(replies, self.queues.given_back());
        // Other nodes end the leases of one that has resigned, and count those attempts.
        if let Some(cluster) = &self.cluster {
            within(FOR_OTHERS, cluster.resign()).await;
        }
    }
}

async fn within(patience: Duration, step: impl Future<Output = ()>) {
    drop(tokio::time::timeout(patience, step).await);
}
