//! The parts of a running server that its routes share.

mod shutdown;

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::base::budget::Budget;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::config::node::Node;
use crate::dispatch::Dispatcher;
use crate::dispatch::stored::Replay;
use crate::jobs::Queues;
use crate::jobs::schedules::ReadJob;
use crate::jobs::topics::{TopicError, Topics};
use crate::jobs::webhooks::Webhooks;
use crate::metrics::statsd::Statsd;
use crate::metrics::{Metrics, Sample};
use crate::redis::Link;
use crate::replies::Replies;
use crate::store::QueueName;
use crate::streams::Streams;

const ANNOUNCING: Duration = Duration::from_secs(1);

pub struct App {
    pub config: Config,
    pub node: Node,
    pub budget: Arc<Budget>,
    pub metrics: Metrics,
    pub replies: Arc<Replies>,
    pub queues: Queues,
    pub replay: Arc<Replay>,
    pub dispatcher: Arc<Dispatcher>,
    /// Set in a cluster.
    pub cluster: Option<Arc<Cluster>>,
    pub streams: Arc<Streams>,
    pub topics: Topics,
    pub webhooks: Webhooks,
    /// Cancelled when shutdown begins: long polls answer 503 and websockets close.
    pub stop: CancellationToken,
    /// Cancelled when the last client has gone, and what it left is stored.
    finished: CancellationToken,
    /// What runs until `finished`.
    chores: TaskTracker,
}

impl App {
    pub async fn start(config: Config, node: Node) -> Result<Arc<Self>, String> {
        let budget = Budget::new(config.limits.max_buffered);
        let redis = Link::start(&config.redis).await?;
        let queues = Queues::open(&config.store, redis.as_ref())
            .map_err(|error| format!("{error} (ESUB_DATA)"))?;
        let (stop, finished) = (CancellationToken::new(), CancellationToken::new());
        let chores = TaskTracker::new();
        chores.spawn(queues.clone().run(finished.clone()));
        let replies = Replies::new(config.replies, Arc::clone(&budget));
        let replay = Replay::start(queues.clone(), Arc::clone(&budget));
        let cluster = match redis.clone().zip(config.cluster.cluster_token.clone()) {
            Some((link, token)) => Some(Cluster::start(link, token, &node, &replies).await),
            None => None,
        };
        let mode = config.replies.replay;
        let dispatcher =
            Dispatcher::new(&replies, &replay, &queues, cluster.as_ref(), &budget, mode);
        let app = Arc::new(Self {
            node,
            cluster,
            metrics: Metrics::new(config.metrics.statsd && config.metrics.tag_keys),
            replies,
            replay,
            dispatcher,
            streams: Streams::new(
                queues.clone(),
                Arc::clone(&budget),
                config.store.max_stored_streams.get() as u64,
                stop.clone(),
            ),
            topics: Topics::new(queues.clone(), config.limits.max_buffered),
            webhooks: Webhooks::start(&config, queues.clone(), Arc::clone(&budget), stop.clone()),
            stop,
            finished,
            chores,
            queues,
            budget,
            config,
        });
        if app.config.metrics.statsd {
            app.chores.spawn(Arc::clone(&app).report());
        }
        Ok(app)
    }

    /// Fires schedules until shutdown. Their jobs are in the form that the routes read.
    pub fn keep_schedules(&self, read_job: ReadJob) {
        let (queues, stop) = (self.queues.clone(), self.stop.clone());
        self.chores
            .spawn(async move { stop.run_until_cancelled(queues.keep_schedules(read_job)).await });
    }

    /// What keeps this node from serving everything it is set up for.
    pub async fn trouble(&self) -> Option<String> {
        self.readiness().await.err()
    }

    /// That trouble, or else why some requests may fail all the same.
    pub async fn readiness(&self) -> Result<Option<String>, String> {
        if self.stop.is_cancelled() {
            return Err("Shutting down".to_owned());
        }
        let cluster = self.cluster.as_deref();
        cluster.and_then(Cluster::trouble).map_or(Ok(()), Err)?;
        let summary = self.queues.store().summary().await.map_err(|error| error.to_string())?;
        summary.failing.map_or(Ok(()), |error| Err(error.to_string()))?;
        Ok(cluster.and_then(Cluster::degradation).or(summary.degraded))
    }

    pub async fn samples(&self) -> Vec<Sample> {
        let mut samples = self.replies.samples();
        samples.push(Sample::gauge(
            "buffered.bytes",
            "Bytes of bodies held in memory",
            self.budget.used() as f64,
        ));
        samples.push(self.dispatcher.sample());
        if let Some(cluster) = &self.cluster {
            // Whoever sees a sub counted can rely on every node finding it.
            drop(tokio::time::timeout(ANNOUNCING, cluster.directory.flushed()).await);
            samples.extend(cluster.samples());
        }
        samples.extend(self.replay.samples());
        let (queues, streams) = tokio::join!(self.queues.samples(), self.streams.samples());
        samples.extend(queues.into_iter().chain(streams));
        samples.extend(self.webhooks.samples());
        samples
    }

    /// Deletes a queue with what would fill it again or push its jobs.
    pub async fn delete_queue(&self, queue: QueueName) -> Result<(), TopicError> {
        self.topics.unsubscribe_queue(&queue).await?;
        self.webhooks.remove(&queue).await?;
        Ok(self.queues.store().delete_queue(queue).await?)
    }

    /// Flushes to DogStatsD periodically, and once more when the last client has gone.
    async fn report(self: Arc<Self>) {
        let mut statsd = Statsd::new(&self.config.metrics, &self.node);
        let period = self.config.metrics.periodic_metric_frequency;
        loop {
            let last = tokio::time::timeout(period, self.finished.cancelled()).await.is_ok();
            statsd.flush(&self.metrics, &self.samples().await).await;
            if last {
                return;
            }
        }
    }
}
