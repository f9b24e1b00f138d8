//! Queues, calls and the store.

mod attempts;
mod batches;
mod call_socket;
mod calls;
mod consume;
mod crashes;
mod disk;
mod fleet;
mod jobs;
mod leases;
mod live;
mod manage;
mod misreads;
mod one;

use serde_json::{Value, json};

use crate::support::{Answer, Client, Socket, eventually};

impl Answer {
    /// The status and the code of a problem.
    fn problem(&self) -> (u16, String) {
        assert_eq!(self.header("content-type"), Some("application/problem+json"), "{self:?}");
        (self.status, self.json()["code"].as_str().unwrap().to_owned())
    }
}

impl Socket {
    /// The next message of this type, past any `settled` that went well.
    pub async fn expect(&mut self, kind: &str) -> Value {
        loop {
            match self.json().await {
                message if message["type"] == kind => return message,
                message => assert!(message["ok"] == true, "expected {kind}, got {message}"),
            }
        }
    }

    /// Sends `message` with the job's lease, and returns the answer.
    pub async fn settle(&mut self, job: &Value, mut message: Value) -> Value {
        message["lease"] = job["lease"].clone();
        self.send_json(message).await;
        self.expect("settled").await
    }

    /// Acks the next job with its own body, and returns the job.
    pub async fn echo(&mut self) -> Value {
        let job = self.expect("job").await;
        self.send_json(json!({ "type": "ack", "lease": job["lease"], "body": job["body"] })).await;
        job
    }
}

/// These work on the queue `q`.
impl Client {
    async fn push_job(&self, query: &str, body: impl AsRef<[u8]>) -> String {
        let answer = self.post(&format!("/queues/q/jobs?{query}"), body).await;
        assert_eq!(answer.status, 201, "{answer:?}");
        answer.json()["id"].as_str().unwrap().to_owned()
    }

    /// Returns once it waits for jobs.
    pub async fn worker(&self, query: &str) -> Socket {
        let waiting = self.queue_figures().await["waiting"].as_u64().unwrap_or(0);
        let worker = self.socket(&format!("/queues/q/consume?{query}")).await;
        self.until_figure("waiting", waiting + 1).await;
        worker
    }

    async fn take_job(&self, query: &str) -> Answer {
        self.post(&format!("/queues/q/take?{query}"), "").await
    }

    /// `action` may have a query.
    async fn settle_job(&self, job: &Answer, action: &str, body: &str) -> Answer {
        let (queue, lease) = (job.header("esub-queue").unwrap(), job.header("esub-lease").unwrap());
        self.post(&format!("/queues/{queue}/leases/{lease}/{action}"), body).await
    }

    async fn configure_queue(&self, settings: Value) -> Answer {
        self.send("PUT /queues/q", &[], settings.to_string()).await
    }

    async fn queue_figures(&self) -> Value {
        self.get("/queues/q").await.json()
    }

    async fn until_figure(&self, name: &str, value: u64) {
        let what = format!("{name} is {value}");
        eventually(&what, async || self.queue_figures().await[name] == value).await;
    }

    /// Removes the ready jobs and returns their bodies.
    async fn drain_queue(&self) -> Vec<String> {
        let mut bodies = Vec::new();
        loop {
            let batch = self.post("/queues/q/batch/take?max=1000&ack=auto", "").await.json();
            match batch["jobs"].as_array().unwrap().as_slice() {
                [] => return bodies,
                jobs => bodies.extend(jobs.iter().map(|job| job["body"].as_str().unwrap().into())),
            }
        }
    }
}
