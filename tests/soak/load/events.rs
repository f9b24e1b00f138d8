//! Calls whose workers emit output, and the readers of their events.

use serde_json::Value;

use super::calls::see_through;
use super::cancels::cancel;
use super::queues::CALLS;
use super::reader::Reader;
use super::{Actor, digest};
use crate::history::{CallEvent, Event, Outcome, Piece, Watched};

/// Ends the body of a call that wants output.
pub const WATCHED: &str = "watched";

/// Each call has two readers beside its caller, and some are cancelled.
pub async fn watcher(mut actor: Actor) {
    while actor.sends_more().await {
        let (mut call, from, delay) = (actor.message(), actor.now(), actor.rng.u8(..3) * 10);
        call.body += WATCHED;
        let id = call.id;
        let line = format!("POST /call/{CALLS}?id={id}&token={id}&wait=0&delay={delay}ms");
        let answer = actor.ask(&line, &call.body, &[200, 429, 504]).await;
        let is_begun = answer.is_some_and(|it| it.status != 429);
        let (mut canceller, readers) = (actor.fork(), [actor.fork(), actor.fork()]);
        let cancelling = async {
            if is_begun && canceller.slips(4) {
                cancel(&mut canceller, id, &format!("/call/{CALLS}/{id}?token={id}"), 409).await;
            }
        };
        let [one, other] = readers.map(|reader| read(reader, id));
        let outcome = if is_begun { Outcome::Accepted } else { Outcome::Unknown };
        tokio::join!(see_through(&mut actor, call, from, outcome), one, other, cancelling);
    }
}

/// Reads in all three ways, until it is told that nothing more will come.
async fn read(actor: Actor, id: u64) {
    let (target, mut events) = (format!("/call/{CALLS}/{id}/events?token={id}&"), Vec::new());
    let note = |_: &Actor, event| events.push(parse(&event));
    // The call may be yet to be made.
    let mut reader = Reader::new(actor, target, &[200, 204, 404], note);
    let mut is_last_try = false;
    while !is_last_try {
        is_last_try = !reader.actor.is_receiving();
        if reader.actor.slips(2) {
            reader.follow(100).await;
        }
        let mode = if reader.actor.slips(3) { "" } else { "&live=long-poll&wait=0.5" };
        match reader.get(mode).await {
            Some(answer) if answer.header("stream-closed").is_some() => break,
            Some(answer) if answer.status != 404 => {}
            _ => reader.actor.back_off().await,
        }
    }
    let actor = reader.actor;
    actor.record(Event::Watched(Watched { id, events }));
}

fn parse(event: &Value) -> CallEvent {
    let body = event["body"].as_str();
    let known = match event["type"].as_str() {
        Some("output") => body.and_then(|it| serde_json::from_str(it).ok()).map(CallEvent::Output),
        Some("retry") => event["attempts"].as_u64().map(CallEvent::Retry),
        Some("reply") => body.map(|it| CallEvent::Reply(digest(it.as_bytes()))),
        Some("failed") if event["code"] == "call_cancelled" => Some(CallEvent::Cancelled),
        _ => None,
    };
    known.unwrap_or_else(|| CallEvent::Other(event.to_string()))
}

/// What a worker emits.
pub fn text(piece: &Piece) -> String {
    serde_json::to_string(piece).unwrap()
}
