//! Queues, calls and the store.
