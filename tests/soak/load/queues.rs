//! Producers, callers and four kinds of worker.

use std::collections::VecDeque;
use std::time::Duration;

use hyper_util::client::legacy;
use serde_json::{Value, json};
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message as Frame;

use super::session::Session;
use super::{Actor, digest};
use crate::history::{Event, Harm, Micros, Outcome, Received, SECOND, Settled, Way};
use crate::support::Client;

pub const JOBS: &str = "jobs";
pub const CALLS: &str = "calls";
pub const HOOKS: &str = "hooks";
pub const AUTO: &str = "auto";
const ALL: [&str; 4] = [JOBS, CALLS, HOOKS, AUTO];
const LEASE_SECONDS: u64 = 2;

pub async fn configure(node: &Client) {
    for queue in ALL {
        // Jobs that go one to a request would take long to drain.
        let max_jobs = if queue == JOBS { 2_000 } else { 300 };
        let settings = json!({ "max_attempts": 0, "max_jobs": max_jobs, "lease": LEASE_SECONDS });
        put(node, &format!("/queues/{queue}"), settings).await;
    }
}

pub async fn put(node: &Client, path: &str, body: Value) {
    let answer = node.send(&format!("PUT {path}"), &[], body.to_string()).await;
    assert!([200, 201].contains(&answer.status), "{answer:?}");
}

pub async fn are_empty(node: &Client) -> bool {
    for queue in ALL {
        let Ok(answer) = node.try_send(&format!("GET /queues/{queue}"), &[], "").await else {
            return false;
        };
        if ["ready", "delayed", "leased"].iter().any(|state| answer.json()[state] != 0) {
            return false;
        }
    }
    true
}

pub async fn producer(mut actor: Actor, way: Way, queue: &'static str) {
    while actor.is_sending() {
        let is_batch = way == Way::Job && actor.rng.u8(..4) == 0;
        let count = if is_batch { actor.rng.u8(2..50) } else { 1 };
        let jobs: Vec<_> = (0..count).map(|_| actor.message()).collect();
        let (line, body) = match jobs.as_slice() {
            [job] => {
                let (priority, delay) = (actor.rng.u8(..3), actor.rng.u8(..2) * 50);
                (format!("jobs?priority={priority}&delay={delay}ms"), job.body.clone())
            }
            jobs => {
                let jobs: Vec<_> = jobs.iter().map(|job| json!({ "body": job.body })).collect();
                ("batch/push".to_owned(), json!({ "jobs": jobs }).to_string())
            }
        };
        let from = actor.now();
        let answer = actor.ask(&format!("POST /queues/{queue}/{line}"), &body, &[201, 429]).await;
        let outcome = outcome_of(answer.map(|answer| answer.status == 201));
        jobs.iter().for_each(|job| actor.sent(way, queue, job, from, outcome));
        if outcome != Outcome::Accepted {
            actor.back_off().await;
        }
    }
}

/// Repeats each call, by its id, until it has the reply.
pub async fn caller(mut actor: Actor) {
    while actor.is_sending() {
        let (call, from) = (actor.message(), actor.now());
        let (id, mut outcome) = (call.id, Outcome::Unknown);
        let line = format!("POST /call/{CALLS}?id={id}&wait=0.5&token={id}");
        while actor.is_receiving() {
            let patience = if actor.slips(100) { actor.rng.u64(..5) } else { u32::MAX.into() };
            let asking = actor.ask(&line, &call.body, &[200, 504]);
            match timeout(Duration::from_millis(patience), asking).await {
                Ok(Some(answer)) => {
                    outcome = Outcome::Accepted;
                    if answer.status == 200 {
                        actor.record(Event::Answered { id, digest: digest(&answer.body) });
                        break;
                    }
                }
                Ok(None) => actor.back_off().await,
                Err(_) => hang_up(&actor),
            }
        }
        actor.sent(Way::Call, CALLS, &call, from, outcome);
        if outcome == Outcome::Accepted && actor.slips(20) {
            actor.ask(&format!("{line}-stray"), "", &[403]).await;
        }
    }
}

fn hang_up(actor: &Actor) {
    actor.run.history.fault(Harm::KillClient { session: actor.run.next_id() }, actor.now());
}

pub fn outcome_of(success: Option<bool>) -> Outcome {
    success.map_or(Outcome::Unknown, |ok| if ok { Outcome::Accepted } else { Outcome::Refused })
}

struct Taken {
    id: u64,
    attempt: u64,
    lease: String,
    /// The job's body for a call, else empty.
    reply: String,
}

impl Taken {
    fn record(actor: &Actor, queue: &str, job: &Value, details: Received) -> Self {
        let (attempt, body) = (job["attempts"].as_u64().unwrap(), job["body"].as_str().unwrap());
        let lease = job["lease"].as_str().unwrap().to_owned();
        let details =
            Received { number: Some(attempt), lease: digest(lease.as_bytes()), ..details };
        let id = actor.received(queue, body.as_bytes(), details);
        let reply = if queue == CALLS { body } else { "" }.to_owned();
        Self { id, attempt, lease, reply }
    }

    fn settled(&self, actor: &Actor, is_ack: bool, outcome: Outcome) {
        let (id, attempt, time) = (self.id, self.attempt, actor.now());
        let lease = digest(self.lease.as_bytes());
        actor.record(Event::Settled(Settled { id, attempt, lease, is_ack, time, outcome }));
    }
}

fn leased_after(from: Micros) -> Received {
    Received { leased_until: Some(from + LEASE_SECONDS * SECOND), ..Received::default() }
}

/// What one settlement of a batch or on a socket came to.
fn verdict(receipt: &Value) -> Outcome {
    let is_definite = receipt["ok"] == true || receipt["code"] == "lease_lost";
    outcome_of(is_definite.then(|| receipt["ok"] == true))
}

pub async fn http_worker(mut actor: Actor, queue: &'static str) {
    while actor.is_receiving() {
        let from = actor.now();
        let line = format!("POST /queues/{queue}/take?wait=0.2");
        let answer = actor.ask(&line, "", &[200, 204]).await;
        let Some(answer) = answer.filter(|answer| answer.status == 200) else {
            actor.back_off().await;
            continue;
        };
        let attempts: u64 = answer.header("esub-attempts").unwrap().parse().unwrap();
        let lease = answer.header("esub-lease");
        let job = json!({ "attempts": attempts, "lease": lease, "body": answer.text() });
        let job = Taken::record(&actor, queue, &job, leased_after(from));
        if actor.slips(500) {
            hang_up(&actor);
            continue;
        }
        if actor.slips(1_000) {
            // The ack will race the lease's end.
            let frozen = actor.now();
            let millis = LEASE_SECONDS * 1_000 - actor.rng.u64(..10);
            tokio::time::sleep(Duration::from_millis(millis)).await;
            actor.run.history.fault(Harm::FreezeClient { at: queue.to_owned() }, frozen);
        }
        let is_ack = !actor.slips(30);
        let action = if is_ack { "ack" } else { "nack" };
        let line = format!("POST /queues/{queue}/leases/{}/{action}", job.lease);
        let answer = actor.ask(&line, &job.reply, &[204, 409]).await;
        job.settled(&actor, is_ack, outcome_of(answer.map(|answer| answer.status == 204)));
    }
}

pub async fn auto_taker(mut actor: Actor) {
    let line = format!("POST /queues/{AUTO}/take?wait=0.2&ack=auto");
    while actor.is_receiving() {
        let (session, node, from) = (actor.run.next_id(), actor.any_node(), actor.now());
        match actor.run.nodes[node].try_send(&line, &[], "").await {
            Ok(answer) => match actor.screen(&line, answer, &[200, 204]) {
                Some(answer) if answer.status == 200 => {
                    actor.received(AUTO, &answer.body, Received::default());
                    continue;
                }
                _ => {}
            },
            Err(error) if error.downcast_ref().is_some_and(legacy::Error::is_connect) => {}
            Err(_) => actor.broke(session, AUTO, node, from),
        }
        actor.back_off().await;
    }
}

pub async fn batch_worker(mut actor: Actor, queue: &'static str) {
    while actor.is_receiving() {
        let from = actor.now();
        let line = format!("POST /queues/{queue}/batch/take?wait=0.2&max=50");
        let batch = actor.ask(&line, "", &[200]).await.map(|it| it.json()).unwrap_or_default();
        let jobs = batch["jobs"].as_array().into_iter().flatten();
        let jobs: Vec<_> =
            jobs.map(|job| Taken::record(&actor, queue, job, leased_after(from))).collect();
        if jobs.is_empty() {
            actor.back_off().await;
            continue;
        }
        let leases: Vec<_> = jobs.iter().map(|job| json!({ "lease": job.lease })).collect();
        let (line, acks) = (format!("POST /queues/{queue}/batch/ack"), json!({ "jobs": leases }));
        let answer = actor.ask(&line, &acks.to_string(), &[200]).await;
        let receipts = answer.map(|it| it.json()).unwrap_or_default();
        for (index, job) in jobs.iter().enumerate() {
            job.settled(&actor, true, verdict(&receipts["jobs"][index]));
        }
    }
}

pub async fn socket_worker(mut actor: Actor, queue: &'static str) {
    let path = format!("/queues/{queue}/consume?prefetch=16");
    while actor.is_receiving() {
        let Some(mut session) = Session::open(&mut actor, queue, &path).await else { continue };
        let mut settling = VecDeque::new();
        while let Some(frame) = session.next(&mut actor).await {
            let Frame::Text(text) = frame else { continue };
            let message: Value = serde_json::from_str(&text).unwrap();
            if message["type"] == "job" {
                let details = Received { socket: session.latest(), ..Received::default() };
                let job = Taken::record(&actor, queue, &message, details);
                let is_ack = !actor.slips(30);
                let settlement = match is_ack {
                    true => json!({ "type": "ack", "lease": job.lease, "body": job.reply }),
                    false => json!({ "type": "nack", "lease": job.lease }),
                };
                if session.send(vec![Frame::text(settlement.to_string())]).await {
                    settling.push_back((job, is_ack));
                }
                continue;
            }
            let (job, is_ack) = settling.pop_front().expect("an answer to no settlement");
            assert_eq!(message["lease"], job.lease, "settlements are answered in order");
            job.settled(&actor, is_ack, verdict(&message));
            if verdict(&message) == Outcome::Unknown {
                // The job is still ours, and closing gives it back.
                session.close(&actor).await;
            }
        }
        for (job, is_ack) in settling {
            job.settled(&actor, is_ack, Outcome::Unknown);
        }
        session.end(&actor, 0);
    }
}
