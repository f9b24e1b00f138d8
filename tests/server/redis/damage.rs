//! A Redis that cuts its log short after a crash can leave half of a script in the file. It goes
//! on as if none of it had run, and applies that half at its next restart.

use std::collections::BTreeSet;

use super::*;
use crate::support::redis::Redis;

/// No script here makes more writes than this.
const CUTS: usize = 9;

struct Case {
    queue: String,
    action: &'static str,
    /// Of the job "held".
    lease: String,
}

impl Case {
    async fn act(&self, node: &Client) {
        let Self { queue, lease, .. } = self;
        let path = match self.action {
            "push" => format!("/queues/{queue}/jobs?unique=k"),
            "take" => format!("/queues/{queue}/take?lease=1"),
            "call" => format!("/call/{queue}?id=c&wait=0"),
            settle => format!("{lease}/{settle}"),
        };
        let answer = node.post(&path, "half").await;
        assert!(answer.status < 300 || answer.status == 504, "{answer:?}");
    }

    /// Repeats the request that Redis never answered, and returns the bodies that the queue has.
    async fn drain(&self, node: &Client) -> BTreeSet<String> {
        let (queue, mut bodies) = (&self.queue, BTreeSet::new());
        if let "push" | "call" = self.action {
            self.act(node).await;
        }
        if node.post(&format!("{}/ack", self.lease), "").await.status == 204 {
            bodies.insert("held".to_owned());
        }
        eventually(&format!("{queue} is empty"), async || {
            let job = node.post(&format!("/queues/{queue}/take?ack=auto"), "").await;
            assert!(job.status < 300, "{queue}: {job:?}");
            bodies.extend((job.status == 200).then(|| job.text().to_owned()));
            let figures = figures(node, queue).await;
            job.status == 204 && figures["ready"] == 0 && figures["leased"] == 0
        })
        .await;
        bodies
    }
}

#[tokio::test]
async fn half_of_any_script_is_noticed_and_repaired() {
    let mut redis = Redis::start().await;
    let node = node(&redis.url(), &[]).await;
    let mut cases = Vec::new();
    for action in ["push", "take", "ack", "nack", "call"] {
        for cut in 1..=CUTS {
            let queue = format!("{action}{cut}");
            push(&node, &queue, "held").await;
            let held = node.post(&format!("/queues/{queue}/take?lease=1h"), "").await;
            push(&node, &queue, "waiting").await;
            cases.push((cut, Case { queue, action, lease: lease_path(&held) }));
        }
    }
    let (mut before, mut halves) = (aof::read(&redis), Vec::new());
    // Up to the end of the last script of the store, since a heartbeat may be half written.
    let last = *aof::scripts(&before).last().unwrap().last().unwrap();
    before.truncate(last.as_ptr_range().end.addr() - before.as_ptr().addr() + aof::EXEC.len());
    for (_, case) in &cases {
        case.act(&node).await;
    }
    redis.kill();
    let log = aof::read(&redis);
    let scripts = aof::scripts(&log[before.len()..]);
    for (cut, case) in &cases {
        let name = format!("\r\n{}\r\n", case.queue);
        let script = scripts.iter().find(|script| aof::has(script.last().unwrap(), &name)).unwrap();
        halves.extend(
            [aof::MULTI, &script[..*cut.min(&(script.len() - 1))].concat(), aof::EXEC].concat(),
        );
    }

    std::fs::write(aof::path(&redis), &before).unwrap();
    redis.restart().await;
    for (_, case) in &cases {
        let path = format!("/queues/{}/jobs?unique=later", case.queue);
        eventually("it is pushed", async || node.post(&path, "later").await.status < 300).await;
    }
    assert!(!node.logs().contains("repaired"));
    redis.kill();
    let later = aof::read(&redis).split_off(before.len());
    std::fs::write(aof::path(&redis), [before, halves, later].concat()).unwrap();
    redis.restart().await;

    eventually("it is repaired", async || node.logs().contains("repaired")).await;
    until_ready(&node).await;
    for (_, case) in &cases {
        let mut bodies = case.drain(&node).await;
        let mut expected = BTreeSet::from(["held", "waiting", "later"].map(str::to_owned));
        match case.action {
            "ack" => drop(bodies.insert("held".to_owned())),
            "push" | "call" => drop(expected.insert("half".to_owned())),
            _ => {}
        }
        assert_eq!(bodies, expected, "{}", case.queue);
    }
    assert_eq!(node.metric("esub_jobs{").await, 0.0);
}

#[tokio::test]
async fn damage_from_before_scripts_were_counted_blocks_no_queue() {
    let redis = Redis::start().await;
    let node = node(&redis.url(), &[]).await;
    let lost = push(&node, "q", "lost").await;
    push(&node, "q", "next").await;
    redis.query::<()>(&["HDEL", "esub:{all}:1:jobs", &lost]).await;
    assert_eq!(node.post("/queues/q/take?ack=auto", "").await.said(), (200, "next"));
    until_figure(&node, "q", "ready", 0).await;
    let left = async || redis.query::<bool>(&["EXISTS", "esub:{all}:1:jobs"]).await;
    eventually("its body has gone", async || !left().await).await;
}
