//! HTTP and websockets, whatever the route: listening, bodies, queries and errors.

pub mod body;
mod problem;
mod query;
pub mod server;
pub mod websocket;

pub use problem::Problem;
pub use query::Query;
