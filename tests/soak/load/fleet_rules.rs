//! Queues with groups and a rate, and a schedule.

use jiff::Timestamp;
use serde_json::json;

use super::queues::{LEASE_SECONDS, ORDERED, PACED, put};
use super::{Actor, Run};
use crate::history::{Event, Limits, Tick};

const TICKS: &str = "ticks";

pub async fn configure(run: &Run) {
    let node = &run.nodes[0];
    for (queue, group_concurrency, rate) in [(ORDERED, 1, None), (PACED, 2, Some(5))] {
        let pace = rate.map(|jobs| json!({ "jobs": jobs, "per": 1 }));
        let settings = json!({ "group_concurrency": group_concurrency, "rate": pace });
        put(node, &format!("/queues/{queue}"), settings).await;
        run.history.record(Event::Limits(Limits {
            queue: queue.to_owned(),
            group_concurrency,
            rate,
        }));
    }
    put(node, &format!("/queues/{TICKS}"), json!({ "lease": LEASE_SECONDS })).await;
    let schedule = json!({ "cron": "* * * * * *", "job": { "body": "" } });
    put(node, &format!("/queues/{TICKS}/schedules/every-second"), schedule).await;
}

/// Goes on until it has caught up, since a run that it has not seen counts as lost.
pub async fn tick_taker(mut actor: Actor) {
    let line = format!("POST /queues/{TICKS}/batch/take?wait=0.8&max=1000");
    let mut is_last_take = false;
    while !is_last_take {
        is_last_take = !actor.is_receiving();
        let batch = actor.ask(&line, "", &[200]).await.map(|it| it.json()).unwrap_or_default();
        let mut leases = Vec::new();
        for job in batch["jobs"].as_array().into_iter().flatten() {
            let scheduled = job["attributes"]["scheduled"].as_str().unwrap().parse().unwrap();
            let (time, now) = (actor.now(), Timestamp::now());
            let age = now.duration_since(Timestamp::from_second(scheduled).unwrap()).as_micros();
            let instant = time.saturating_sub(age.try_into().expect("a job before its instant"));
            actor.record(Event::Tick(Tick {
                scheduled,
                instant,
                job: job["id"].to_string(),
                time,
            }));
            leases.push(json!({ "lease": job["lease"] }));
        }
        if leases.is_empty() {
            actor.back_off().await;
        } else {
            let acks = json!({ "jobs": leases }).to_string();
            actor.ask(&format!("POST /queues/{TICKS}/batch/ack"), &acks, &[200]).await;
        }
    }
}
