//! Callers: durable and live, over HTTP and on a socket.

use std::collections::HashMap;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message as Frame;

use super::queues::CALLS;
use super::session::{Session, messages_in};
use super::{Actor, Message, digest};
use crate::history::{Event, Micros, Outcome, Way};

const BURST: u64 = 24;

pub async fn caller(mut actor: Actor) {
    while actor.sends_more().await {
        let (call, from) = (actor.message(), actor.now());
        let id = call.id;
        let outcome = see_through(&mut actor, call, from, Outcome::Unknown).await;
        if outcome == Outcome::Accepted && actor.slips(20) {
            actor.ask(&format!("POST /call/{CALLS}?id={id}&token=stray"), "", &[403]).await;
        }
    }
}

/// Repeats a durable call, by its id, until it has an outcome.
pub async fn see_through(
    actor: &mut Actor,
    call: Message,
    from: Micros,
    mut outcome: Outcome,
) -> Outcome {
    let id = call.id;
    let line = format!("POST /call/{CALLS}?id={id}&wait=0.5&token={id}");
    // A caller that was frozen during the drain must still ask.
    let mut is_last_try = false;
    while !is_last_try {
        is_last_try = !actor.is_receiving();
        match timeout(actor.patience(), actor.ask(&line, &call.body, &[200, 429, 502, 504])).await {
            Ok(Some(answer)) if answer.status != 429 => {
                outcome = Outcome::Accepted;
                actor.record(match answer.status {
                    504 => continue,
                    200 => Event::Answered { id, digest: digest(&answer.body) },
                    _ if answer.json()["code"] == "call_cancelled" => Event::Dismissed { id },
                    _ => Event::Surprise(format!("{line}: {answer:?}")),
                });
                break;
            }
            Ok(_) => actor.back_off().await,
            Err(_) => actor.hang_up(),
        }
    }
    actor.sent(Way::Call, CALLS, &call, from, outcome);
    outcome
}

pub async fn live_caller(mut actor: Actor) {
    let line = format!("POST /call/{CALLS}?live=1&wait=0.5");
    while actor.sends_more().await {
        let (call, from, mut outcome) = (actor.message(), actor.now(), Outcome::Unknown);
        match timeout(actor.patience(), actor.ask(&line, &call.body, &[200, 429, 504])).await {
            Ok(Some(answer)) if answer.status == 200 => {
                outcome = Outcome::Accepted;
                actor.record(Event::Answered { id: call.id, digest: digest(&answer.body) });
            }
            Ok(_) => actor.back_off().await,
            Err(_) => actor.hang_up(),
        }
        actor.sent(Way::Live, CALLS, &call, from, outcome);
    }
}

/// Sends calls in bursts. Every burst of every socket uses the same refs, so that a reply which
/// goes astray, or comes late, is taken for another call's.
pub async fn socket_caller(mut actor: Actor) {
    while actor.sends_more().await {
        let path = format!("/call?batch={}", actor.rng.bool());
        let Some(mut session) = Session::open(&mut actor, "call", &path).await else { continue };
        let mut is_open = true;
        let mut unfinished = Vec::new();
        while is_open && unfinished.is_empty() && actor.sends_more().await {
            let (count, from) = (actor.rng.u64(1..BURST), actor.now());
            let mut open: HashMap<_, _> =
                (0..count).map(|name| (name, (actor.message(), actor.rng.u8(..4) > 0))).collect();
            let mut messages: Vec<_> =
                open.iter().map(|(name, call)| describe(*name, call)).collect();
            // It gets a ref of its own, since its reply may cross the hang-up.
            let forsaken = (actor.message(), true);
            let forsaken_name = BURST + forsaken.0.id;
            messages.push(describe(forsaken_name, &forsaken));
            let leave = json!({ "type": "leave", "ref": forsaken_name });
            let frames = [Value::from(messages), leave].map(|it| Frame::text(it.to_string()));
            // If it fails, reading finds the socket's end.
            session.send(frames.into()).await;
            actor.sent(Way::Live, CALLS, &forsaken.0, from, Outcome::Unknown);
            while is_open && !open.is_empty() {
                let frame = session.next(&mut actor).await;
                is_open = frame.is_some();
                for reply in frame.iter().flat_map(messages_in) {
                    let name = reply["ref"].as_u64().unwrap();
                    match open.remove(&name) {
                        Some(call) => unfinished.extend(conclude(&actor, call, from, &reply)),
                        None if name > BURST => {}
                        None => actor.record(Event::Surprise(format!("a second reply: {reply}"))),
                    }
                }
            }
            let lost = json!({ "status": 503 });
            unfinished
                .extend(open.into_values().filter_map(|it| conclude(&actor, it, from, &lost)));
        }
        if is_open {
            session.close(&actor).await;
            while session.next(&mut actor).await.is_some() {}
        }
        session.end(&actor, 0);
        let repeats = unfinished.into_iter().map(|(call, from, outcome)| {
            let mut actor = actor.fork();
            async move { see_through(&mut actor, call, from, outcome).await }
        });
        join_all(repeats).await;
    }
}

fn describe(name: u64, (call, is_live): &(Message, bool)) -> Value {
    let id = (!is_live).then(|| call.id.to_string());
    json!({
        "type": "call", "ref": name, "queue": CALLS, "body": call.body, "wait": 1,
        "live": is_live, "id": id, "token": id,
    })
}

/// Returns a durable call that has no outcome yet.
fn conclude(
    actor: &Actor,
    (call, is_live): (Message, bool),
    from: Micros,
    reply: &Value,
) -> Option<(Message, Micros, Outcome)> {
    let status = reply["status"].as_u64().unwrap();
    let outcome = match status {
        200 => {
            let digest = digest(reply["body"].as_str().unwrap().as_bytes());
            actor.record(Event::Answered { id: call.id, digest });
            Outcome::Accepted
        }
        504 if !is_live => Outcome::Accepted,
        429 | 503 | 504 | 507 => Outcome::Unknown,
        _ => {
            actor.record(Event::Surprise(format!("call {}: {reply}", call.id)));
            Outcome::Unknown
        }
    };
    if status != 200 && !is_live {
        return Some((call, from, outcome));
    }
    actor.sent(if is_live { Way::Live } else { Way::Call }, CALLS, &call, from, outcome);
    None
}
