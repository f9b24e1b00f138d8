//! The server's end of a websocket.

mod handshake;
mod outbox;
mod session;
mod socket;
mod wire;

pub use handshake::Handshake;
pub use session::{Conversation, End, Link, Said};
pub use socket::{CloseCode, SocketLimits};
pub use wire::UNCHARGED;
