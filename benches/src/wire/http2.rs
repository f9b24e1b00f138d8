//! HTTP/2: to hold more requests open than there are file handles, and for MiniQueue's dialect.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use h2::client::{Builder, ResponseFuture, SendRequest};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinHandle;

use super::socket;

pub struct Connection {
    requests: SendRequest<Bytes>,
    pings: h2::PingPong,
    driver: JoinHandle<Result<(), h2::Error>>,
}

impl Connection {
    /// Cleartext, by prior knowledge.
    pub async fn open(port: u16) -> Result<Self> {
        Self::over(socket::connect(port).await?).await
    }

    pub async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + 'static) -> Result<Self> {
        let (requests, mut connection) =
            Builder::new().initial_connection_window_size(1 << 30).handshake(stream).await?;
        let pings = connection.ping_pong().context("the ping handle is taken")?;
        let mut opened = Self { requests, pings, driver: tokio::task::spawn_local(connection) };
        // The server's settings come before its pong.
        opened.ping().await?;
        Ok(opened)
    }

    /// How many requests the server lets this connection hold open.
    pub fn max_streams(&self) -> usize {
        self.requests.current_max_send_streams()
    }

    pub async fn ping(&mut self) -> Result<()> {
        self.pings.ping(h2::Ping::opaque()).await?;
        Ok(())
    }

    pub async fn get(&mut self, path: &str) -> Result<ResponseFuture> {
        let request = http::Request::get(format!("http://localhost{path}")).body(())?;
        std::future::poll_fn(|context| self.requests.poll_ready(context)).await?;
        Ok(self.requests.send_request(request, true)?.0)
    }

    /// Waits for the response and returns its status.
    pub async fn post(&mut self, url: &str, body: Bytes) -> Result<http::StatusCode> {
        let request = http::Request::post(url).header("content-length", body.len()).body(())?;
        std::future::poll_fn(|context| self.requests.poll_ready(context)).await?;
        let (response, mut stream) = self.requests.send_request(request, false)?;
        stream.send_data(body, true)?;
        Ok(response.await?.status())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// The body of a response, which must be a 200.
pub async fn body(response: ResponseFuture) -> Result<Vec<u8>> {
    let response = response.await?;
    ensure!(response.status() == 200, "expected status 200, got {}", response.status());
    let (mut stream, mut body) = (response.into_body(), Vec::new());
    while let Some(chunk) = stream.data().await.transpose()? {
        stream.flow_control().release_capacity(chunk.len())?;
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
