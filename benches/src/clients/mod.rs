//! Each role in a workload, as each server would have it played.

pub mod callers;
pub mod jobs;
pub mod pools;
pub mod replies;
pub mod workers;
