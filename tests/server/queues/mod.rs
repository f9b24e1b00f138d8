//! Queues, calls and the store.

mod batches;
mod calls;
mod consume;
mod crashes;
mod disk;
mod jobs;
mod manage;

use serde_json::Value;

use crate::support::{Answer, Client, eventually};

impl Answer {
    /// The status and the code of a problem.
    fn problem(&self) -> (u16, String) {
        assert_eq!(self.header("content-type"), Some("application/problem+json"), "{self:?}");
        (self.status, self.json()["code"].as_str().unwrap().to_owned())
    }
}

/// These work on the queue `q`.
impl Client {
    async fn push_job(&self, query: &str, body: impl AsRef<[u8]>) -> String {
        let answer = self.post(&format!("/queues/q/jobs?{query}"), body).await;
        assert_eq!(answer.status, 201, "{answer:?}");
        answer.json()["id"].as_str().unwrap().to_owned()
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
