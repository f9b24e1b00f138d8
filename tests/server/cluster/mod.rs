//! Subs, pools and members across nodes, on a real Redis.

mod faults;
mod members;
mod replies;

use futures_util::future::join_all;

use crate::support::{Answer, Client, Server, eventually};

const TOKEN: &str = "cluster-secret";
const BEARER: (&str, &str) = ("authorization", "Bearer cluster-secret");

pub async fn nodes<const N: usize>(redis_url: &str, settings: &[(&str, &str)]) -> [Server; N] {
    let settings =
        [&[("ESUB_CLUSTER", redis_url), ("ESUB_CLUSTER_TOKEN", TOKEN)], settings].concat();
    let nodes = join_all((0..N).map(|_| Server::with(&settings))).await;
    nodes.try_into().ok().unwrap()
}

async fn until_members(node: &Client, count: usize) {
    eventually("the roll is right", async || {
        let members = node.send("GET /members", &[BEARER], "").await;
        members.status == 200 && members.json().as_array().unwrap().len() == count
    })
    .await;
}

/// Tries again on 503, as a client should, and fails on anything but a final 200.
async fn deliver(node: &Client, target: &str, body: &str) {
    eventually("the reply is delivered", async || {
        let answer = node.post(&format!("/rep/{target}"), body).await;
        assert!(answer.status == 200 || is_retryable(&answer), "{target}: {answer:?}");
        answer.status == 200
    })
    .await;
}

fn is_retryable(answer: &Answer) -> bool {
    answer.status == 503 && answer.header("retry-after").is_some()
}
