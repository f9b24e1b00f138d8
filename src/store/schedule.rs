//! Schedules: a store keeps them with their queue, and pushes one job for each of their instants.

use bytes::Bytes;

use super::{Millis, QueueName};

/// The most that one queue may have.
pub const MAX_SCHEDULES: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    pub name: String,
    /// Opaque to the store. It must be small: all of a queue's are deleted in one step.
    pub spec: Bytes,
    /// When it is next due.
    pub next: Millis,
}

#[derive(Debug)]
pub struct DueSchedules {
    /// By the store's clock.
    pub now: Millis,
    pub due: Vec<(QueueName, Schedule)>,
}
