//! Stored replies and jobs.
