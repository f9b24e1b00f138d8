//! Jobs, leases and calls.
