//! Push consumers: the server POSTs each job of a queue to a URL.
//!
//! Consumers are records in the store. Every node that allows a consumer's host feeds it, and
//! leases keep two nodes from pushing the same job.

mod attempt;
mod client;
mod consumer;
mod feeder;
mod signing;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::client::Client;
pub use self::consumer::{Form, Webhook};
pub use self::signing::Secret;
pub use crate::base::allowed_hosts::BadUrl;
use crate::base::budget::Budget;
pub use crate::config::webhooks::MAX_CONCURRENCY;
use crate::config::{Config, Limits};
use crate::jobs::{Queues, Recorded};
use crate::metrics::Sample;
use crate::store::{Expect, QueueChange, QueueName, StoreError};

const MAX_CONSUMERS: usize = 1000;
/// How often a node looks for consumers that other nodes have added.
const REFRESH: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum WebhookError {
    #[error("Invalid url: {0}")]
    Url(#[from] BadUrl),
    #[error("There are already {MAX_CONSUMERS} push consumers")]
    TooMany,
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Webhooks(Arc<Shared>);

struct Shared {
    queues: Queues,
    client: Client,
    budget: Arc<Budget>,
    limits: Limits,
    changed: Notify,
    tasks: TaskTracker,
    stop: CancellationToken,
    /// Requests in flight go on after `stop`, until this.
    cut: CancellationToken,
    delivered: AtomicU64,
    failed: AtomicU64,
}

/// A consumer as this node last saw it. Dropping the sender ends its feeder.
type Known = HashMap<String, (Arc<Webhook>, Option<watch::Sender<Arc<Webhook>>>)>;

impl Webhooks {
    /// Feeds the stored consumers until `stop`. With no host allowed, nothing runs.
    pub fn start(
        config: &Config,
        queues: Queues,
        budget: Arc<Budget>,
        stop: CancellationToken,
    ) -> Self {
        let shared = Arc::new(Shared {
            queues,
            client: Client::new(config.webhooks.push_allow.clone()),
            budget,
            limits: config.limits,
            changed: Notify::new(),
            tasks: TaskTracker::new(),
            stop,
            cut: CancellationToken::new(),
            delivered: AtomicU64::new(0),
            failed: AtomicU64::new(0),
        });
        if !config.webhooks.push_allow.is_empty() {
            let stop = shared.stop.clone();
            shared.tasks.spawn(stop.run_until_cancelled_owned(supervise(Arc::clone(&shared))));
        }
        Self(shared)
    }

    pub fn check(&self, url: &str) -> Result<(), BadUrl> {
        self.0.client.check(url).map(drop)
    }

    /// Adds or replaces the consumer of `queue`, and creates the queue.
    pub async fn set(&self, queue: &QueueName, consumer: &Webhook) -> Result<(), WebhookError> {
        self.check(&consumer.url)?;
        let queues = &self.0.queues;
        let others = queues.store().records(Webhook::KIND, None, MAX_CONSUMERS).await?;
        if others.len() == MAX_CONSUMERS && self.get(queue).await?.is_none() {
            return Err(WebhookError::TooMany);
        }
        queues.store().configure(queue.clone(), QueueChange::default()).await?;
        queues.put_record(queue, consumer, Expect::Anything).await?;
        self.0.changed.notify_one();
        Ok(())
    }

    pub async fn get(&self, queue: &QueueName) -> Result<Option<Webhook>, StoreError> {
        self.0.queues.record(queue).await
    }

    /// Requests in flight go on. Returns whether the queue had a consumer.
    pub async fn remove(&self, queue: &QueueName) -> Result<bool, StoreError> {
        let found = self.0.queues.delete_record::<Webhook>(queue).await?;
        self.0.changed.notify_one();
        Ok(found)
    }

    pub fn samples(&self) -> [Sample; 2] {
        let Shared { delivered, failed, .. } = &*self.0;
        [
            Sample::counter("push.delivered", "Pushes that were accepted", delivered.load(Relaxed)),
            Sample::counter("push.failed", "Pushes that failed", failed.load(Relaxed)),
        ]
    }

    /// After `stop`: drops the requests in flight. Their jobs go back with no attempt spent.
    pub fn cut_off(&self) {
        self.0.cut.cancel();
    }

    /// After `stop`: resolves once every job in flight is settled or on its way back.
    pub async fn finished(&self) {
        self.0.tasks.close();
        self.0.tasks.wait().await;
    }
}

/// Keeps one feeder running for each stored consumer that this node may call.
async fn supervise(shared: Arc<Shared>) {
    let mut known = Known::new();
    loop {
        let stored = shared.queues.scan_records(|name, consumer: Webhook| [(name, consumer)]);
        match stored.await {
            Ok(stored) => known = reconcile(&shared, known, stored),
            Err(error) => tracing::debug!(%error, "cannot read the push consumers"),
        }
        drop(tokio::time::timeout(REFRESH, shared.changed.notified()).await);
    }
}

fn reconcile(shared: &Arc<Shared>, mut before: Known, stored: Vec<(String, Webhook)>) -> Known {
    let mut known = Known::new();
    for (name, consumer) in stored {
        let Ok(queue) = QueueName::new(&name) else { continue };
        let consumer = Arc::new(consumer);
        let (old, feeder) = before.remove(&name).unzip();
        let mut feeder = feeder.flatten();
        if old.as_ref() != Some(&consumer) {
            if let Err(error) = shared.client.check(&consumer.url) {
                tracing::warn!(?queue, %error, "this node does not push this queue's jobs");
                feeder = None;
            } else if let Some(feeder) = &feeder {
                feeder.send_replace(Arc::clone(&consumer));
            } else {
                let (sender, settings) = watch::channel(Arc::clone(&consumer));
                shared.tasks.spawn(feeder::run(Arc::clone(shared), queue, settings));
                feeder = Some(sender);
            }
        }
        known.insert(name, (consumer, feeder));
    }
    known
}
