//! kill -9.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use serde_json::json;
use tokio::task::JoinSet;

use crate::support::{Answer, Client, Server, eventually};

#[tokio::test]
async fn every_change_of_state_survives() {
    let server = Server::start().await;
    server.configure_queue(json!({ "max_attempts": 1, "lease": "1h" })).await;
    for (body, action) in [("purged", "nack"), ("acked", "ack"), ("dead", "nack")] {
        server.post("/queues/q/purge?state=dead", "").await;
        server.push_job("", body).await;
        server.settle_job(&server.take_job("").await, action, "").await;
    }
    for (query, body) in [("", "leased"), ("unique=k", "ready"), ("delay=1h", "delayed")] {
        server.push_job(query, body).await;
    }
    let leased = server.take_job("").await;
    server.post("/queues/q/pause", "").await;
    server.post("/queues/deleted/jobs", "").await;
    server.send("DELETE /queues/deleted", &[], "").await;
    server.post("/queues/held/jobs", "held").await;
    let mut worker = server.socket("/queues/held/consume").await;
    worker.json().await;
    let before = server.queue_figures().await;

    let server = server.crash_and_restart().await;
    let after = server.queue_figures().await;
    for field in ["settings", "paused", "totals", "created", "ready", "delayed", "leased", "dead"] {
        assert_eq!(after[field], before[field], "{field}");
    }
    for state in ["ready", "delayed", "leased", "dead"] {
        let page = server.get(&format!("/queues/q/jobs?state={state}")).await.json();
        assert_eq!((&page["jobs"][0]["body"], page["jobs"].get(1)), (&json!(state), None));
    }
    assert_eq!(server.get("/queues/deleted").await.status, 404);
    assert_eq!(server.post("/queues/q/jobs?unique=k", "").await.status, 200);
    assert_eq!(server.settle_job(&leased, "ack", "").await.status, 204);
    assert_eq!(server.post("/queues/held/take", "").await.text(), "held");
}

/// What the clients were told, by the bodies of the jobs. A call's body is also its id.
#[derive(Default)]
struct History {
    sent: BTreeSet<String>,
    accepted: BTreeSet<String>,
    ack_sent: BTreeSet<String>,
    acked: BTreeSet<String>,
}

type Shared = Arc<Mutex<History>>;

/// `None` once the server is gone.
async fn post(client: &Client, path: &str, body: &str) -> Option<Answer> {
    client.try_send(&format!("POST {path}"), &[], body).await.ok()
}

async fn produce(client: Client, history: Shared, prefix: String) -> Option<()> {
    for number in 0.. {
        let body = format!("{prefix}-{number}");
        let (path, accepted) = match prefix.starts_with("call") {
            true => (format!("/call/q?wait=0&id={body}"), [504, 200]),
            false => ("/queues/q/jobs".to_owned(), [201, 201]),
        };
        history.lock().unwrap().sent.insert(body.clone());
        let answer = post(&client, &path, &body).await?;
        assert!(accepted.contains(&answer.status), "{answer:?}");
        history.lock().unwrap().accepted.insert(body);
    }
    None
}

async fn work(client: Client, history: Shared) -> Option<()> {
    loop {
        let job = post(&client, "/queues/q/take?wait=50&lease=1h", "").await?;
        let body = job.text().to_owned();
        // Leases outlast the test, so a second delivery would be a take or an ack that was lost.
        assert!(history.lock().unwrap().ack_sent.insert(body.clone()), "{body} came twice");
        let ack = format!("/queues/q/leases/{}/ack", job.header("esub-lease").unwrap());
        assert_eq!(post(&client, &ack, &format!("re: {body}")).await?.status, 204);
        history.lock().unwrap().acked.insert(body);
    }
}

#[tokio::test]
async fn nothing_acknowledged_is_lost_under_load() {
    let (mut server, history) = (Server::start().await, Shared::default());
    let mut rng = fastrand::Rng::with_seed(4);
    for round in 0..8 {
        let mut clients = JoinSet::new();
        for (number, kind) in ["job", "job", "job", "call"].into_iter().enumerate() {
            let prefix = format!("{kind}-{round}-{number}");
            clients.spawn(produce(server.client(), history.clone(), prefix));
            clients.spawn(work(server.client(), history.clone()));
        }
        let target = history.lock().unwrap().acked.len() + rng.usize(10..80);
        eventually("work is done", async || history.lock().unwrap().acked.len() >= target).await;
        server.signal(rustix::process::Signal::KILL);
        clients.join_all().await;
        server = server.crash_and_restart().await;
    }

    let history = std::mem::take(&mut *history.lock().unwrap());
    let mut stored = server.drain_queue().await;
    let leased = server.get("/queues/q/jobs?state=leased&limit=1000").await.json();
    let leased = leased["jobs"].as_array().unwrap().iter();
    stored.extend(leased.map(|job| job["body"].as_str().unwrap().to_owned()));
    let kept: BTreeSet<String> = stored.iter().cloned().collect();
    assert_eq!(kept.len(), stored.len(), "a job was doubled");
    assert!(kept.is_subset(&history.sent), "a job was invented");
    assert!(kept.is_disjoint(&history.acked), "an acked job came back");
    for body in history.accepted.difference(&kept) {
        assert!(history.ack_sent.contains(body), "{body} was lost");
    }
    // A call whose job is gone has its reply, even if the worker never heard that its ack arrived.
    let answered: Vec<_> =
        history.ack_sent.difference(&kept).filter(|id| id.starts_with("call")).collect();
    assert!(!answered.is_empty());
    for id in answered {
        let reply = server.post(&format!("/call/q?wait=0&id={id}"), "").await;
        assert_eq!(reply.said(), (200, &*format!("re: {id}")));
    }
}
