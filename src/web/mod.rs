//! HTTP and websockets, whatever the route: listening, bodies, queries and errors.

pub mod body;
pub mod coding;
pub mod json;
mod params;
mod problem;
mod query;
pub mod server;
pub mod websocket;

pub(crate) use params::parameters;
pub use params::{MAX_CONTENT_TYPE, Params, Scalar};
pub use problem::Problem;
pub use query::Query;
