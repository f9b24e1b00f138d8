//! The queues, and their producers.

use serde_json::{Value, json};

use super::Actor;
use crate::history::{Event, Outcome, Recorder, Totals, Way, group_of};
use crate::support::Client;

pub const JOBS: &str = "jobs";
pub const CALLS: &str = "calls";
pub const HOOKS: &str = "hooks";
pub const AUTO: &str = "auto";
pub const CANCELS: &str = "cancels";
pub const ORDERED: &str = "ordered";
pub const PACED: &str = "paced";
const ALL: [&str; 7] = [JOBS, CALLS, HOOKS, AUTO, CANCELS, ORDERED, PACED];
pub const LEASE_SECONDS: u64 = 2;

pub async fn configure(node: &Client) {
    for queue in ALL {
        // Jobs that go one to a request would take long to drain.
        let max_jobs = match queue {
            JOBS => 2_000,
            ORDERED | PACED => 15,
            _ => 300,
        };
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

/// Not of the calls' queue: a node that is killed takes its count of live calls along.
pub async fn record_totals(node: &Client, history: &Recorder) {
    for queue in ALL.into_iter().filter(|queue| *queue != CALLS) {
        let totals = node.get(&format!("/queues/{queue}")).await.json()["totals"].take();
        let total = |name: &str| totals[name].as_u64().unwrap();
        let ended = ["acked", "cancelled", "expired", "died"].map(total).iter().sum();
        let (queue, pushed) = (queue.to_owned(), total("pushed"));
        history.record(Event::Totals(Totals { queue, pushed, ended }));
    }
}

pub async fn producer(mut actor: Actor, way: Way, queue: &'static str) {
    while actor.sends_more().await {
        let is_batch = way == Way::Job && actor.rng.u8(..4) == 0;
        let count = if is_batch { actor.rng.u8(2..50) } else { 1 };
        let jobs: Vec<_> = (0..count).map(|_| actor.message()).collect();
        let (line, body) = match jobs.as_slice() {
            [job] if way == Way::Grouped => {
                (format!("jobs?group={}", group_of(job.id)), job.body.clone())
            }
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

pub fn outcome_of(success: Option<bool>) -> Outcome {
    success.map_or(Outcome::Unknown, |ok| if ok { Outcome::Accepted } else { Outcome::Refused })
}
