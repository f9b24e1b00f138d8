//! A topic as it is stored, and the rule for which of its subscriptions get a job.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::jobs::Recorded;
use crate::store::{Attributes, Millis, QueueName};

/// Attribute names, each with the values that it may have.
pub type Filter = BTreeMap<String, Vec<String>>;

/// One record holds a topic with its subscriptions, so that a publish sees them at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Topic {
    pub created: Millis,
    pub subscriptions: BTreeMap<String, Subscription>,
}

impl Recorded for Topic {
    const KIND: &'static str = "topic";
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscription {
    pub queue: String,
    pub filter: Option<Filter>,
    pub created: Millis,
}

/// How the names in a filter are compared with those of a job's attributes.
#[derive(Clone, Copy, Debug)]
pub enum Names {
    Exact,
    /// For attributes that came as headers, and so have lost their case.
    AnyCase,
}

impl Topic {
    pub(super) fn new() -> Self {
        Self { created: now(), subscriptions: BTreeMap::new() }
    }

    /// The queues that get a copy of a job: each once, however many subscriptions lead to it.
    pub fn queues_for(&self, attributes: &Attributes, names: Names) -> BTreeSet<QueueName> {
        let matching = self.subscriptions.values().filter(|it| it.matches(attributes, names));
        matching.filter_map(|subscription| QueueName::new(&subscription.queue).ok()).collect()
    }
}

impl Subscription {
    pub fn new(queue: &QueueName, filter: Option<Filter>) -> Self {
        Self { queue: queue.to_string(), filter, created: now() }
    }

    fn matches(&self, attributes: &Attributes, names: Names) -> bool {
        self.filter.iter().flatten().all(|(name, allowed)| {
            let value = match names {
                Names::Exact => attributes.get(name),
                Names::AnyCase => attributes.get(&name.to_ascii_lowercase()),
            };
            value.is_some_and(|value| allowed.contains(value))
        })
    }
}

fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond()
}
