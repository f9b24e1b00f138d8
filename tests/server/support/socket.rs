//! A websocket client. It reads, and so answers pings, only while a test awaits it.

use futures_util::{SinkExt, StreamExt};
use http::HeaderName;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use super::{Answer, soon};

/// Dropping it is a crash: no close frame is sent.
#[derive(Debug)]
pub struct Socket(pub WebSocketStream<TcpStream>);

impl Socket {
    pub async fn open(
        stream: TcpStream,
        url: &str,
        headers: &[(&str, &str)],
    ) -> Result<Self, Answer> {
        let mut request = url.into_client_request().unwrap();
        for (name, value) in headers {
            request
                .headers_mut()
                .insert(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        let config = WebSocketConfig::default().max_message_size(None).max_frame_size(None);
        match soon(client_async_with_config(request, stream, Some(config))).await {
            Ok((stream, _)) => Ok(Self(stream)),
            Err(Error::Http(response)) => {
                let (head, body) = response.into_parts();
                let body = body.unwrap_or_default().into();
                Err(Answer { status: head.status.as_u16(), headers: head.headers, body })
            }
            Err(error) => panic!("{url}: {error}"),
        }
    }

    pub async fn send(&mut self, message: impl Into<Message>) {
        soon(self.0.send(message.into())).await.unwrap();
    }

    pub async fn send_json(&mut self, value: Value) {
        self.send(value.to_string()).await;
    }

    pub async fn frame(&mut self) -> Message {
        soon(self.0.next()).await.expect("closed").unwrap()
    }

    /// The next frame that is not a ping or a pong.
    pub async fn message(&mut self) -> Message {
        soon(async {
            loop {
                match self.frame().await {
                    Message::Ping(_) | Message::Pong(_) => {}
                    message => return message,
                }
            }
        })
        .await
    }

    pub async fn text(&mut self) -> String {
        match self.message().await {
            Message::Text(text) => text.to_string(),
            other => panic!("expected text, got {other:?}"),
        }
    }

    pub async fn json(&mut self) -> Value {
        serde_json::from_str(&self.text().await).unwrap()
    }

    /// Expects a close frame next, answers it, and returns its code and reason.
    pub async fn closed(&mut self) -> (u16, String) {
        match self.message().await {
            Message::Close(Some(frame)) => {
                drop(self.0.flush().await);
                (frame.code.into(), frame.reason.to_string())
            }
            other => panic!("expected a close frame, got {other:?}"),
        }
    }

    /// Closes cleanly and waits for the server's answer.
    pub async fn close(mut self) {
        soon(self.0.close(None)).await.unwrap();
        while !self.frame().await.is_close() {}
    }

    /// Returns once the server has read everything sent so far. No message may be on its way.
    pub async fn sync(&mut self) {
        self.send(Message::Ping("sync".into())).await;
        loop {
            match self.frame().await {
                Message::Pong(_) => return,
                Message::Ping(_) => {}
                other => panic!("expected nothing, got {other:?}"),
            }
        }
    }
}
