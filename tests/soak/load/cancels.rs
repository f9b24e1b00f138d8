//! Jobs and calls that are cancelled at about the time when they are taken, acked or expire.

use std::time::Duration;

use tokio::time::sleep;

use super::Actor;
use super::calls::see_through;
use super::queues::{CALLS, CANCELS, outcome_of};
use crate::history::{Cancel, Event, Outcome, Way};

pub async fn of_jobs(mut actor: Actor) {
    while actor.sends_more().await {
        let (job, from, delay) = (actor.message(), actor.now(), actor.rng.u8(..3) * 10);
        let (way, terms) = match actor.rng.u8(..3) {
            0 => {
                let (ttl, timeout) = (actor.rng.u8(1..60), actor.rng.u8(1..40));
                (Way::Perishable, format!("ttl={ttl}ms&timeout={timeout}ms"))
            }
            _ => (Way::Job, format!("delay={delay}ms")),
        };
        let line = format!("POST /queues/{CANCELS}/jobs?{terms}");
        let answer = actor.ask(&line, &job.body, &[201, 429]).await;
        let outcome = outcome_of(answer.as_ref().map(|answer| answer.status == 201));
        actor.sent(way, CANCELS, &job, from, outcome);
        match answer.filter(|answer| answer.status == 201) {
            Some(answer) => {
                let path =
                    format!("/queues/{CANCELS}/jobs/{}", answer.json()["id"].as_str().unwrap());
                cancel(&mut actor, job.id, &path, 404).await;
            }
            None => actor.back_off().await,
        }
    }
}

pub async fn of_calls(mut actor: Actor) {
    while actor.sends_more().await {
        let (call, from, delay) = (actor.message(), actor.now(), actor.rng.u8(..3) * 10);
        let id = call.id;
        let line = format!("POST /call/{CALLS}?id={id}&token={id}&wait=0&delay={delay}ms");
        if actor.ask(&line, &call.body, &[200, 429, 504]).await.is_none_or(|it| it.status == 429) {
            see_through(&mut actor, call, from, Outcome::Unknown).await;
            continue;
        }
        let (mut canceller, path) = (actor.fork(), format!("/call/{CALLS}/{id}?token={id}"));
        let waiting = see_through(&mut actor, call, from, Outcome::Accepted);
        tokio::join!(waiting, cancel(&mut canceller, id, &path, 409));
    }
}

pub async fn cancel(actor: &mut Actor, id: u64, path: &str, too_late: u16) {
    if actor.rng.bool() {
        sleep(Duration::from_millis(actor.rng.u64(..40))).await;
    }
    let from = actor.now();
    let answer = actor.ask(&format!("DELETE {path}"), "", &[204, too_late]).await;
    let outcome = outcome_of(answer.map(|answer| answer.status == 204));
    actor.record(Event::Cancel(Cancel { id, span: actor.run.history.since(from), outcome }));
}
