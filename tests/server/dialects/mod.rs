//! The protocols of other queue servers. Tests that are `pub` run again in [`on_redis`].

mod burlesque;
mod dispenserd;
mod hfast;
mod miniqueue;
mod mq_go;
mod on_redis;
mod presque;
mod psqlqueue;
mod together;

use std::ops::Deref;

use serde_json::Value;

pub use self::on_redis::server_with;
use crate::support::{Answer, Client, Server};

/// A server with one dialect. Dereferences to a client of that dialect's listener.
struct Served {
    native: Server,
    name: &'static str,
    client: Client,
}

impl Served {
    async fn start(name: &'static str, settings: &[(&str, &str)]) -> Self {
        let wanted = format!("{name}=127.0.0.1:0");
        Self::on(server_with(&[&[("ESUB_DIALECTS", &*wanted)], settings].concat()).await, name)
    }

    fn on(native: Server, name: &'static str) -> Self {
        Self { client: native.dialect(name), native, name }
    }

    async fn crash_and_restart(self) -> Self {
        Self::on(self.native.crash_and_restart().await, self.name)
    }

    /// Makes the store refuse the next job for `queue`.
    async fn fill(&self, queue: &str) {
        self.native.put_json(&format!("/queues/{queue}"), serde_json::json!({"max_jobs": 1})).await;
        self.native.post(&format!("/queues/{queue}/jobs"), "filling").await;
    }
}

impl Deref for Served {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Server {
    /// A client of the listener that the log names so.
    pub fn dialect(&self, name: &str) -> Client {
        let logs = self.logs();
        let mut entries = logs.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let entry = entries.find(|entry| entry["dialect"] == name).unwrap();
        Client::new(entry["address"].as_str().unwrap().parse().unwrap())
    }
}

impl Client {
    /// `line` is a method and a path.
    async fn ask(&self, line: &str, body: impl ToString) -> Answer {
        self.send(line, &[], body.to_string()).await
    }
}

const NOT_TEXT: &[u8] = b"\xff\xfe\x00";

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// Checks that this is a recent RFC 3339 time.
fn assert_recent(time: &Value) {
    let time: jiff::Timestamp = time.as_str().unwrap().parse().unwrap();
    assert!((0..600).contains(&(now() - time.as_second())), "{time}");
}
