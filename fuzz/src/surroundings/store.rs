//! The store's plain types, without any store.

#[path = "../../../src/store/job.rs"]
mod job;
#[path = "../../../src/store/queue.rs"]
mod queue;
#[path = "../../../src/store/reply.rs"]
mod reply;

pub use job::*;
pub use queue::QueueName;
pub use reply::CallKey;

pub type Millis = i64;
const CHUNK: usize = 1000;
