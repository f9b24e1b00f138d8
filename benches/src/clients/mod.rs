//! Each role in a workload, as each server would have it played.

pub mod jobs;
pub mod pools;
pub mod replies;
