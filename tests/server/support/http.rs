//! HTTP clients.

use std::net::SocketAddr;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use super::{Raw, Socket, eventually, soon};

pub type Failure = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Answer {
    async fn of(response: Response<Incoming>) -> Result<Self, Failure> {
        let (head, body) = response.into_parts();
        let body = body.collect().await?.to_bytes();
        Ok(Self { status: head.status.as_u16(), headers: head.headers, body })
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// The status and the text, to compare in one line.
    pub fn said(&self) -> (u16, &str) {
        (self.status, self.text())
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap())
    }
}

/// `line` is a method and a path: `GET /ping`.
pub fn request(
    address: SocketAddr,
    line: &str,
    headers: &[(&str, &str)],
    body: impl AsRef<[u8]>,
) -> Request<Full<Bytes>> {
    let (method, path) = line.split_once(' ').unwrap();
    let builder = Request::builder().method(method).uri(format!("http://{address}{path}"));
    let builder =
        headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, *value));
    builder.body(Full::new(Bytes::copy_from_slice(body.as_ref()))).unwrap()
}

/// HTTP/1.1 with keep-alive. Dropping a request's future closes its connection.
#[derive(Clone)]
pub struct Client {
    pub address: SocketAddr,
    pool: legacy::Client<HttpConnector, Full<Bytes>>,
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, pool: legacy::Client::builder(TokioExecutor::new()).build_http() }
    }

    pub async fn try_send(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Result<Answer, Failure> {
        let request = request(self.address, line, headers, body);
        soon(async { Answer::of(self.pool.request(request).await?).await }).await
    }

    pub async fn send(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Answer {
        self.try_send(line, headers, body).await.unwrap_or_else(|error| panic!("{line}: {error:?}"))
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.send(&format!("GET {path}"), &[], "").await
    }

    pub async fn head(&self, path: &str) -> Answer {
        self.send(&format!("HEAD {path}"), &[], "").await
    }

    pub async fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Answer {
        self.send(&format!("POST {path}"), &[], body).await
    }

    /// A request that waits in the background. Aborting it hangs up.
    pub fn spawn(&self, line: &str, body: impl AsRef<[u8]>) -> JoinHandle<Answer> {
        let (client, line, body) = (self.clone(), line.to_owned(), body.as_ref().to_vec());
        tokio::spawn(async move { client.send(&line, &[], body).await })
    }

    /// Returns once `/sub/{target}` is waiting on a key that was free.
    pub async fn sub(&self, target: &str) -> JoinHandle<Answer> {
        let waiting = self.spawn(&format!("GET /sub/{target}"), "");
        self.until_held(&format!("/sub/{target}")).await;
        waiting
    }

    pub async fn until_held(&self, path: &str) {
        eventually("the key is held", async || self.head(path).await.status == 200).await;
    }

    pub async fn until_free(&self, path: &str) {
        eventually("the key is free", async || self.head(path).await.status == 404).await;
    }

    /// The sum of the Prometheus series whose lines start with `prefix`.
    pub async fn metric(&self, prefix: &str) -> f64 {
        let answer = self.get("/metrics").await;
        let lines = answer.text().lines().filter(|line| line.starts_with(prefix));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    pub async fn until_metric(&self, prefix: &str, value: usize) {
        let what = format!("{prefix} is {value}");
        eventually(&what, async || self.metric(prefix).await == value as f64).await;
    }

    pub async fn raw(&self) -> Raw {
        Raw::new(self.connect().await)
    }

    pub async fn socket(&self, path: &str) -> Socket {
        self.try_socket(path, &[]).await.unwrap()
    }

    /// The error is the response that refused the upgrade.
    pub async fn try_socket(&self, path: &str, headers: &[(&str, &str)]) -> Result<Socket, Answer> {
        Socket::open(self.connect().await, &format!("ws://{}{path}", self.address), headers).await
    }

    pub async fn http2(&self) -> Http2 {
        Http2::over(self.connect().await, self.address).await
    }

    pub async fn connect(&self) -> TcpStream {
        let stream = soon(TcpStream::connect(self.address)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        stream
    }
}

/// One HTTP/2 connection. Dropping a request's future resets its stream.
#[derive(Clone)]
pub struct Http2 {
    address: SocketAddr,
    pub sender: http2::SendRequest<Full<Bytes>>,
}

impl Http2 {
    pub async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        address: SocketAddr,
    ) -> Self {
        let handshake = http2::handshake(TokioExecutor::new(), TokioIo::new(stream));
        let (sender, connection) = soon(handshake).await.unwrap();
        tokio::spawn(connection);
        Self { address, sender }
    }

    pub fn spawn(&self, line: &str, body: impl AsRef<[u8]>) -> JoinHandle<Answer> {
        let response = self.sender.clone().send_request(request(self.address, line, &[], body));
        tokio::spawn(soon(async { Answer::of(response.await.unwrap()).await.unwrap() }))
    }
}
