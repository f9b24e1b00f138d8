//! The HTTP half of opening a websocket.

use axum::response::Response;
use http::header::{
    CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE,
};
use http::{HeaderMap, HeaderValue, StatusCode, Version};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_util::sync::CancellationToken;

use super::session::{self, Conversation};
use super::socket::{Socket, SocketLimits};
use crate::base::liveness::Patience;
use crate::web::Problem;
use crate::web::server::{Upgrade, has_header_token};

/// A valid request for a websocket, not yet accepted. Extensions are declined by not naming them.
pub struct Handshake {
    accept: HeaderValue,
}

impl Handshake {
    pub fn of(version: Version, headers: &HeaderMap) -> Result<Self, Problem> {
        let refuse = |detail| Problem::new(StatusCode::UPGRADE_REQUIRED, "not_a_websocket", detail);
        if version != Version::HTTP_11 {
            return Err(refuse("Expected a websocket upgrade, which needs HTTP/1.1"));
        }
        if !has_header_token(headers, UPGRADE, "websocket")
            || !has_header_token(headers, CONNECTION, "upgrade")
        {
            return Err(refuse(
                "Expected a websocket upgrade: a proxy must pass on Upgrade and Connection",
            ));
        }
        if !has_header_token(headers, SEC_WEBSOCKET_VERSION, "13") {
            return Err(refuse("Expected Sec-WebSocket-Version: 13"));
        }
        let key = headers.get(SEC_WEBSOCKET_KEY);
        let accept = key.and_then(|key| derive_accept_key(key.as_bytes()).try_into().ok());
        let missing = || Problem::bad_request("not_a_websocket", "Missing Sec-WebSocket-Key");
        Ok(Self { accept: accept.ok_or_else(missing)? })
    }

    /// The 101 response. The conversation begins once that is written, and is dropped if it cannot
    /// be. It is closed at `stop`, if it does not learn of shutdown in a way of its own.
    pub fn accept(
        self,
        limits: SocketLimits,
        patience: Patience,
        stop: Option<CancellationToken>,
        conversation: impl Conversation,
    ) -> Response {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
        let headers = response.headers_mut();
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
        headers.insert(SEC_WEBSOCKET_ACCEPT, self.accept);
        response.extensions_mut().insert(Upgrade::new(move |transport, expiry| {
            Box::pin(session::run(
                Socket::new(transport, limits),
                patience,
                stop,
                expiry,
                conversation,
            ))
        }));
        response
    }
}
