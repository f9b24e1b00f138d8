//! Why a store operation failed.

use super::QueueName;

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("there is no queue named {0:?}")]
    NoSuchQueue(QueueName),
    #[error("the queue {0:?} already exists")]
    QueueExists(QueueName),
    #[error("the queue {queue:?} is at its max_jobs of {max_jobs}")]
    QueueFull { queue: QueueName, max_jobs: u64 },
    #[error("the store is at its limit of {0} queues (ESUB_MAX_QUEUES)")]
    TooManyQueues(usize),
    #[error("the store is at its limit of {0} registered workers")]
    TooManyWorkers(usize),
    #[error("the queue is at its limit of {0} schedules")]
    TooManySchedules(usize),
    #[error("the store is at its size limit (ESUB_DATA_MAX_BYTES, or Redis's maxmemory)")]
    StoreFull,
    #[error("a call with this id was made with another token")]
    WrongToken,
    #[error("the cursor does not come from this listing")]
    BadCursor,
    #[error("the store's disk is full")]
    DiskFull,
    /// Trying again later can help.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    #[error("the store is damaged: {0}")]
    Damaged(String),
}

impl StoreError {
    /// Whether the store itself failed, as opposed to refusing the request.
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::DiskFull | Self::Unavailable(_) | Self::Damaged(_))
    }
}
