//! Pieces of HTTP and websockets that every family of routes needs.

pub mod body;
pub mod handover;
mod problem;
mod query;
pub mod timer;
pub mod websocket;

pub use problem::Problem;
pub use query::Query;
