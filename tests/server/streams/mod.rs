//! What streams promise beyond the protocol's own suite, which is in `tests/durable_streams`.

mod events;
mod reading;

use serde_json::Value;

use crate::support::{Answer, Client, Raw};

const TEXT: (&str, &str) = ("content-type", "text/plain");

impl Client {
    pub async fn create_stream(&self, name: &str, headers: &[(&str, &str)]) {
        let answer = self.send(&format!("PUT /v1/stream/{name}"), headers, "").await;
        assert_eq!(answer.status, 201, "{answer:?}");
    }

    /// Returns the new tail.
    pub async fn append_text(&self, name: &str, text: impl AsRef<[u8]>) -> String {
        let answer = self.send(&format!("POST /v1/stream/{name}"), &[TEXT], text).await;
        assert_eq!(answer.status, 204, "{answer:?}");
        answer.header("stream-next-offset").unwrap().to_owned()
    }
}

/// Reads server-sent events as a browser does.
struct Source {
    raw: Raw,
    head: Answer,
    last_id: String,
}

impl Source {
    /// It speaks HTTP/1.0, whose bodies come as they are.
    async fn open(server: &Client, line: &str, last_id: Option<&str>) -> Self {
        let (mut raw, header) =
            (server.raw().await, last_id.map(|id| format!("last-event-id: {id}\r\n")));
        raw.write(format!("{line} HTTP/1.0\r\n{}\r\n", header.unwrap_or_default())).await;
        Self { head: raw.answer().await, raw, last_id: String::new() }
    }

    /// The next event's type and data.
    async fn event(&mut self) -> (String, String) {
        let (mut kind, mut data) = (String::new(), Vec::new());
        while let Some((field, value)) = self.raw.line().await.split_once(':') {
            let value = value.strip_prefix(' ').unwrap_or(value).to_owned();
            match field {
                "event" => kind = value,
                "data" => data.push(value),
                "id" => self.last_id = value,
                _ => {}
            }
        }
        (kind, data.join("\n"))
    }

    async fn data(&mut self) -> String {
        loop {
            let (kind, data) = self.event().await;
            if kind == "data" {
                return data;
            }
        }
    }

    /// The data of all events up to the one that says that the stream is closed.
    async fn all(&mut self) -> Vec<String> {
        let mut all = Vec::new();
        loop {
            match self.event().await {
                (kind, data) if kind == "data" => all.push(data),
                (_, control) if control.contains("streamClosed") => return all,
                _ => {}
            }
        }
    }

    async fn messages(&mut self) -> Vec<Value> {
        let parse = |array: &String| serde_json::from_str::<Vec<Value>>(array).unwrap();
        self.all().await.iter().flat_map(parse).collect()
    }
}
