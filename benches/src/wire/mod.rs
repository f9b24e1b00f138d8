//! Just enough of each protocol to drive a server. All but HTTP/2 share one buffered socket and
//! parse in place, so that no server is measured through a heavier client than another.

pub mod beanstalk;
pub mod http1;
pub mod http2;
pub mod json;
pub mod nats;
pub mod resp;
pub mod socket;
mod text;
pub mod websocket;

pub use text::{excerpt, number, put};
