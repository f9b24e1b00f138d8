//! A connection on which a test writes the bytes of HTTP/1 itself.

use http::{HeaderMap, HeaderName};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::{Answer, soon};

pub struct Raw<S = TcpStream> {
    pub stream: BufReader<S>,
    /// The status line of the last response.
    pub status_line: String,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Raw<S> {
    pub fn new(stream: S) -> Self {
        Self { stream: BufReader::new(stream), status_line: String::new() }
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        soon(self.stream.write_all(bytes.as_ref())).await.unwrap();
        soon(self.stream.flush()).await.unwrap();
    }

    pub async fn line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(soon(self.stream.read_line(&mut line)).await.unwrap(), 0, "closed early");
        line.trim_end().to_owned()
    }

    /// A response whose body has a `Content-Length`, or is absent.
    pub async fn answer(&mut self) -> Answer {
        self.status_line = self.line().await;
        let status = self.status_line.split(' ').nth(1).unwrap().parse().unwrap();
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = self.line().await.split_once(':') {
            let value = value.trim().as_bytes().try_into().unwrap();
            headers.append(name.parse::<HeaderName>().unwrap(), value);
        }
        let length = headers.get("content-length").map(|length| length.to_str().unwrap());
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        soon(self.stream.read_exact(&mut body)).await.unwrap();
        Answer { status, headers, body: body.into() }
    }

    /// Waits for the server to close, and returns what it sent first.
    pub async fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        drop(soon(self.stream.read_to_end(&mut rest)).await);
        rest
    }
}
