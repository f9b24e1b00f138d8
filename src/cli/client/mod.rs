//! The HTTP and websocket client behind the subcommands. It knows several servers and stays with
//! the one that answers.

mod connector;
mod error;
mod json;
mod request;

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{
    AUTHORIZATION, CONNECTION, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE, USER_AGENT,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

pub use connector::Address;
pub use error::{Error, Problem};
pub use json::{JsonBody, given, seconds, with_body, with_compact_body};
pub use request::{Request, segment};

/// The most that is held of one body, whichever way it goes. Servers allow far less by default.
pub const MAX_BODY: usize = 2 << 30;
/// How long a server may take beyond the wait that it was asked for.
const GRACE: Duration = Duration::from_secs(15);
/// Uploads get a second more for each so many bytes.
const SLOWEST_UPLOAD: usize = 64 * 1024;
const NO_ANSWER: &str = "no answer in time";

pub type Socket = WebSocketStream<TokioIo<Upgraded>>;

pub struct Client {
    servers: Vec<Address>,
    current: AtomicUsize,
    bearer: Option<HeaderValue>,
    pool: connector::Pool,
}

/// A response with a 2xx status.
pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_json::from_slice(&self.body).map_err(|error| Error::Unexpected(error.to_string()))
    }
}

impl Client {
    pub fn new(
        servers: Vec<Address>,
        api_token: Option<&[u8]>,
        ca_file: Option<&Path>,
    ) -> Result<Self, String> {
        let bearer = api_token.map(|token| HeaderValue::from_bytes(&[b"Bearer ", token].concat()));
        let bearer = bearer.transpose().map_err(|_| "the API token has a control character")?;
        let pool = connector::pool(&servers, ca_file)?;
        Ok(Self { servers, current: AtomicUsize::new(0), bearer, pool })
    }

    pub async fn send(&self, request: &Request) -> Result<Response, Error> {
        self.on_some_server(request.is_repeatable, async |server| {
            let response = self.exchange(server, request).await?;
            read(server, response).await
        })
        .await
    }

    pub async fn open_socket(&self, request: Request) -> Result<Socket, Error> {
        let request = request
            .header(CONNECTION, "upgrade")
            .header(UPGRADE, "websocket")
            .header(SEC_WEBSOCKET_VERSION, "13")
            .header(SEC_WEBSOCKET_KEY, generate_key());
        self.on_some_server(true, async |server| {
            let response = self.exchange(server, &request).await?;
            if response.status() != StatusCode::SWITCHING_PROTOCOLS {
                let status = read(server, response).await?.status;
                return Err(Error::Unexpected(format!("{status} in place of a websocket")));
            }
            let upgraded = hyper::upgrade::on(response).await;
            let stream = TokioIo::new(upgraded.map_err(|error| Error::lost(server, &error))?);
            let bound = Some(MAX_BODY);
            let config = WebSocketConfig::default().max_message_size(bound).max_frame_size(bound);
            Ok(WebSocketStream::from_raw_socket(stream, Role::Client, Some(config)).await)
        })
        .await
    }

    /// Tries each server at most once. A request that may have taken effect goes no further unless
    /// it is repeatable.
    async fn on_some_server<T>(
        &self,
        is_repeatable: bool,
        attempt: impl AsyncFn(&Address) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (first, count) = (self.current.load(Relaxed), self.servers.len());
        let (mut unreachable, mut failed) = (Vec::new(), None);
        for (index, server) in self.servers.iter().enumerate().cycle().skip(first).take(count) {
            self.current.store(index, Relaxed);
            match attempt(server).await {
                Err(Error::Unreachable(cause)) => unreachable.push(cause),
                Err(error) if is_repeatable && error.is_transient() => failed = Some(error),
                outcome => return outcome,
            }
        }
        Err(failed.unwrap_or_else(|| Error::Unreachable(unreachable.join(", nor "))))
    }

    async fn exchange(
        &self,
        server: &Address,
        request: &Request,
    ) -> Result<http::Response<Incoming>, Error> {
        let uri = format!("{server}{}", request.target).parse();
        let mut outgoing = http::Request::new(Full::new(request.body.clone()));
        *outgoing.uri_mut() = uri.map_err(|error| Error::Unsendable(format!("{error}")))?;
        *outgoing.method_mut() = request.method.clone();
        let headers = outgoing.headers_mut();
        for (name, value) in &request.headers {
            let unsendable = |_| Error::Unsendable(format!("{name} has a control character"));
            headers.append(name, HeaderValue::from_bytes(value).map_err(unsendable)?);
        }
        headers.extend(self.bearer.clone().map(|bearer| (AUTHORIZATION, bearer)));
        let agent = concat!("esubd/", env!("CARGO_PKG_VERSION"));
        headers.insert(USER_AGENT, HeaderValue::from_static(agent));

        let upload = Duration::from_secs((request.body.len() / SLOWEST_UPLOAD) as u64);
        let patience = request.wait.map_or(Duration::MAX, |wait| wait + upload + GRACE);
        match timeout(patience, self.pool.request(outgoing)).await {
            Ok(Ok(response)) => Ok(response),
            Ok(Err(error)) if error.is_connect() => Err(Error::unreachable(server, &error)),
            Ok(Err(error)) => Err(Error::lost(server, &error)),
            Err(_) => Err(Error::Lost(format!("{server}: {NO_ANSWER}"))),
        }
    }
}

async fn read(server: &Address, response: http::Response<Incoming>) -> Result<Response, Error> {
    let (head, mut incoming) = response.into_parts();
    let mut body = BytesMut::new();
    let stalled = |_| Error::Lost(format!("{server}: {NO_ANSWER}"));
    while let Some(frame) = timeout(GRACE * 4, incoming.frame()).await.map_err(stalled)? {
        let frame = frame.map_err(|error| Error::lost(server, &error))?;
        body.extend_from_slice(&frame.into_data().unwrap_or_default());
        if body.len() > MAX_BODY {
            return Err(Error::Unexpected(format!("a body of more than {MAX_BODY} bytes")));
        }
    }
    if !head.status.is_success() {
        return Err(Error::refusal(&head, &body));
    }
    Ok(Response { status: head.status, headers: head.headers, body: body.freeze() })
}
