//! Topics: a job published to one is copied to the queues that subscribe to it.
//!
//! Nothing is cached, so a change made on one node holds on all of them at once.

mod relay;
mod topic;

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;

pub use self::topic::{Filter, Names, Subscription, Topic};
use crate::jobs::Queues;
use crate::store::{CHUNK, Expect, NewJob, Pushed, QueueName, StoreError};

const MAX_SUBSCRIPTIONS: usize = CHUNK;
/// Every publish reads all of a topic's subscriptions.
const MAX_TOPIC_BYTES: usize = 256 * 1024;

/// The bound on one subscription's JSON, to be checked before it is parsed.
pub const MAX_FILTER_BYTES: usize = 64 * 1024;

/// Topics and subscriptions are named by the same rule as queues.
pub type Name = QueueName;

#[derive(Debug, thiserror::Error)]
pub enum TopicError {
    #[error("There is no topic named {0:?}")]
    NoSuchTopic(Name),
    #[error("The topic has no subscription named {0:?}")]
    NoSuchSubscription(Name),
    #[error("The topic already has this subscription, or one for the same queue")]
    SubscriptionExists,
    #[error("A topic holds at most {MAX_SUBSCRIPTIONS} subscriptions, of {MAX_TOPIC_BYTES} bytes")]
    TopicFull,
    #[error("The {0} copies of this job would be larger together than ESUB_MAX_BUFFERED")]
    CopiesTooLarge(usize),
    #[error(transparent)]
    Store(#[from] StoreError),
}

type Result<T> = std::result::Result<T, TopicError>;

#[derive(Clone)]
pub struct Topics {
    queues: Queues,
    /// The bound on the bodies of one publish, all copies together.
    max_bytes: usize,
    subscribed_here: Arc<Notify>,
}

impl Topics {
    pub fn new(queues: Queues, max_bytes: usize) -> Self {
        Self { queues, max_bytes, subscribed_here: Arc::default() }
    }

    /// Returns the topic, and whether it is new.
    pub async fn create(&self, name: &Name) -> Result<(Topic, bool)> {
        loop {
            let topic = Topic::new();
            if self.queues.put_record(name, &topic, Expect::Absent).await? {
                return Ok((topic, true));
            }
            if let Some(topic) = self.queues.record(name).await? {
                return Ok((topic, false));
            }
        }
    }

    pub async fn get(&self, name: &Name) -> Result<Topic> {
        self.queues.record(name).await?.ok_or_else(|| TopicError::NoSuchTopic(name.clone()))
    }

    /// Up to `limit` topics whose names sort after `after`, by name.
    pub async fn page(&self, after: Option<String>, limit: usize) -> Result<Vec<(String, Topic)>> {
        Ok(self.queues.records(after, limit).await?)
    }

    /// What `pick` makes of each topic, by name.
    pub async fn scan<I: IntoIterator>(
        &self,
        pick: impl FnMut(String, Topic) -> I,
    ) -> Result<Vec<I::Item>> {
        Ok(self.queues.scan_records(pick).await?)
    }

    /// Its subscriptions go with it; their queues stay.
    pub async fn delete(&self, name: &Name) -> Result<()> {
        let found = self.queues.delete_record::<Topic>(name).await?;
        found.then_some(()).ok_or_else(|| TopicError::NoSuchTopic(name.clone()))
    }

    /// Adds or replaces a subscription, creating the topic if need be.
    pub async fn subscribe(&self, topic: &Name, name: &Name, new: Subscription) -> Result<Topic> {
        self.change(topic, Some(Topic::new()), |subscriptions| {
            let created = subscriptions.get(&**name).map_or(new.created, |old| old.created);
            subscriptions.insert(name.to_string(), Subscription { created, ..new.clone() });
            Ok(())
        })
        .await
    }

    /// Adds a subscription to a topic that has none with its name or its queue.
    pub async fn subscribe_once(&self, topic: &Name, name: &Name, new: Subscription) -> Result<()> {
        let add = |subscriptions: &mut BTreeMap<String, Subscription>| {
            if subscriptions.iter().any(|(known, old)| **known == **name || old.queue == new.queue)
            {
                return Err(TopicError::SubscriptionExists);
            }
            subscriptions.insert(name.to_string(), new.clone());
            Ok(())
        };
        self.change(topic, None, add).await.map(drop)
    }

    /// Returns what is left of the topic. That is written even if it lacked the subscription, so
    /// that the answer to a repeat is as lasting as the first would have been.
    pub async fn unsubscribe(&self, topic: &Name, name: &Name) -> Result<Topic> {
        let mut found = false;
        let left = self.change(topic, None, |subscriptions| {
            found = subscriptions.remove(&**name).is_some();
            Ok(())
        });
        Some(left.await?).filter(|_| found).ok_or(TopicError::NoSuchSubscription(name.clone()))
    }

    /// Removes the subscriptions that lead to `queue`, from every topic.
    pub async fn unsubscribe_queue(&self, queue: &QueueName) -> Result<()> {
        let leads_there = |subscription: &Subscription| *subscription.queue == **queue;
        let pick = |name: String, topic: Topic| {
            Name::new(&name).ok().filter(|_| topic.subscriptions.values().any(leads_there))
        };
        for topic in self.scan(pick).await? {
            let changed = self.change(&topic, None, |subscriptions| {
                subscriptions.retain(|_, subscription| !leads_there(subscription));
                Ok(())
            });
            match changed.await {
                Ok(_) | Err(TopicError::NoSuchTopic(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn change(
        &self,
        name: &Name,
        if_missing: Option<Topic>,
        mut change: impl FnMut(&mut BTreeMap<String, Subscription>) -> Result<()>,
    ) -> Result<Topic> {
        let update = self.queues.update_record(name, |topic: Option<Topic>| {
            let topic = topic.or_else(|| if_missing.clone());
            let mut topic = topic.ok_or_else(|| TopicError::NoSuchTopic(name.clone()))?;
            change(&mut topic.subscriptions)?;
            let bytes = serde_json::to_vec(&topic).map_or(usize::MAX, |json| json.len());
            let fits = topic.subscriptions.len() <= MAX_SUBSCRIPTIONS && bytes <= MAX_TOPIC_BYTES;
            fits.then_some(topic).ok_or(TopicError::TopicFull)
        });
        update.await.inspect(|_| self.subscribed_here.notify_waiters())
    }

    /// Pushes a copy of `job` to each matching queue, all or none. Its own queue names the topic.
    pub async fn publish(&self, job: NewJob, names: Names) -> Result<Vec<(QueueName, Pushed)>> {
        let queues = self.get(&job.queue).await?.queues_for(&job.attributes, names);
        if job.content.body.len().saturating_mul(queues.len()) > self.max_bytes {
            return Err(TopicError::CopiesTooLarge(queues.len()));
        }
        let copies = queues.iter().map(|queue| NewJob { queue: queue.clone(), ..job.clone() });
        let pushed = self.queues.store().push(copies.collect()).await?;
        Ok(queues.into_iter().zip(pushed).collect())
    }
}
