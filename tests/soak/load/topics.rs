//! A topic with two subscriptions, one of which has a filter.

use serde_json::json;

use super::Actor;
use super::queues::{HOOKS, JOBS, outcome_of, put};
use crate::history::{Outcome, Way};
use crate::support::Client;

const LINE: &str = "POST /topics/news/jobs";

pub async fn configure(node: &Client) {
    put(node, "/topics/news/subscriptions/all", json!({ "queue": JOBS })).await;
    let picky = json!({ "queue": HOOKS, "filter": { "hook": "true" } });
    put(node, "/topics/news/subscriptions/picky", picky).await;
}

pub async fn publisher(mut actor: Actor) {
    while actor.sends_more().await {
        let (job, matches, node) = (actor.message(), actor.rng.bool(), actor.any_node());
        let (headers, from) = ([("esub-attr-hook", &*matches.to_string())], actor.now());
        let answer = actor.run.nodes[node].try_send(LINE, &headers, &job.body).await.ok();
        let answer = answer.and_then(|answer| actor.screen(LINE, answer, &[201, 429]));
        let outcome = outcome_of(answer.map(|answer| answer.status == 201));
        actor.sent(Way::Published, JOBS, &job, from, outcome);
        let filtered = if matches { outcome } else { Outcome::Refused };
        actor.sent(Way::Published, HOOKS, &job, from, filtered);
        if outcome != Outcome::Accepted {
            actor.back_off().await;
        }
    }
}
