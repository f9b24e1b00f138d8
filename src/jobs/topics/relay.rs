//! A queue in front of a topic, in which jobs wait for as long as nobody subscribes.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{Name, Names, Result, Topic, Topics};
use crate::store::{CHUNK, Hold, Take};

/// How soon a subscription that another node made is noticed.
const REFRESH: Duration = Duration::from_secs(1);
const BATCH_BYTES: usize = 1 << 20;

impl Topics {
    /// Publishes the jobs of the queue `name` to the topic `name`. Several nodes may run it at once.
    pub async fn relay(&self, name: Name) -> Infallible {
        loop {
            if let Err(error) = self.relay_batch(&name).await {
                tracing::warn!(%error, queue = ?name, "cannot pass jobs on to their subscribers");
                sleep(REFRESH).await;
            }
        }
    }

    async fn relay_batch(&self, name: &Name) -> Result<()> {
        let subscribed = self.subscribed_here.notified();
        let Some(topic) = self.subscribed(name).await? else {
            drop(timeout(REFRESH, subscribed).await);
            return Ok(());
        };
        let take = Take {
            max_jobs: (CHUNK / topic.subscriptions.len()).max(1),
            max_bytes: BATCH_BYTES / topic.subscriptions.len(),
            limit_attempts: false,
            create_queues: false,
            ..Take::new(vec![name.clone()], Hold::Connection)
        };
        let jobs = self.queues.wait_and_take(take, None).await?;
        // The wait can be long. If everyone has left meanwhile, dropping the jobs gives them back.
        let Some(topic) = self.subscribed(name).await? else { return Ok(()) };
        let mut copies = Vec::new();
        for job in &jobs {
            let queues = topic.queues_for(&job.attributes, Names::Exact);
            // A copy in the relayed queue itself would go round for ever.
            copies.extend(queues.into_iter().filter(|to| to != name).map(|to| job.copy_to(to)));
        }
        Ok(self.queues.replace(jobs, copies).await?)
    }

    async fn subscribed(&self, name: &Name) -> Result<Option<Topic>> {
        let topic = self.queues.record::<Topic>(name).await?;
        Ok(topic.filter(|topic| !topic.subscriptions.is_empty()))
    }
}
