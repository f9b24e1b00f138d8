//! Psubs and preps.

use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;
use tokio_tungstenite::tungstenite::Message as Frame;

use super::Actor;
use super::session::Session;
use crate::history::{Outcome, Received, Way};

pub async fn member(mut actor: Actor, way: Way, at: &'static str) {
    let sends_receipts = way != Way::KeepalivePool;
    let path =
        format!("/psub/{at}&replay=1&shared={}&confirm={sends_receipts}", way != Way::Replay);
    while actor.is_receiving() {
        let Some(mut session) = Session::open(&mut actor, at, &path).await else { continue };
        // After a receipt or a pong we ping with our count. The server's pong shows that it has
        // read the confirmation, so those messages may not come again.
        let (mut claimed, mut confirmed) = (0, 0);
        while let Some(frame) = session.next(&mut actor).await {
            let count = Frame::Ping(session.messages.to_be_bytes().to_vec().into());
            let confirmation = match frame {
                Frame::Ping(_) if sends_receipts => continue,
                Frame::Ping(_) => vec![count],
                Frame::Pong(count) => {
                    confirmed = u64::from_be_bytes(count[..].try_into().unwrap());
                    continue;
                }
                message => {
                    let details = Received { socket: session.latest(), ..Received::default() };
                    actor.received(at, &message.into_data(), details);
                    if !sends_receipts {
                        continue;
                    }
                    vec![Frame::text("ok"), count]
                }
            };
            if session.send(confirmation).await {
                claimed = session.messages;
            }
        }
        if session.has_closed_cleanly() {
            confirmed = if sends_receipts { claimed } else { session.messages };
        }
        session.end(&actor, confirmed);
        // Long enough that a pool is sometimes empty.
        if actor.slips(2) {
            sleep(Duration::from_millis(actor.rng.u64(..1_500))).await;
        }
    }
}

/// Sends bursts of replies, on sockets with and without answers.
pub async fn prep(mut actor: Actor, way: Way, to: &'static str) {
    let (key, token) = to.split_once("?token=").unwrap();
    while actor.sends_more().await {
        let has_answers = actor.rng.u8(..4) > 0;
        let path = format!("/prep?confirm={has_answers}");
        let Some(mut session) = Session::open(&mut actor, "prep", &path).await else { continue };
        let mut is_open = true;
        while is_open && actor.sends_more().await {
            let burst: Vec<_> = (0..actor.rng.u8(1..64)).map(|_| actor.message()).collect();
            let from = actor.now();
            let frames = burst.iter().map(|message| {
                Frame::text(json!({ "key": key, "token": token, "data": message.body }).to_string())
            });
            let frames = frames.chain([Frame::Ping("burst".into())]).collect();
            is_open = session.send(frames).await;
            for message in &burst {
                let mut outcome = Outcome::Unknown;
                if is_open && has_answers {
                    match until(&mut session, &mut actor, Frame::is_text).await {
                        Some(answer) if answer == Frame::text("ok") => outcome = Outcome::Accepted,
                        answer => is_open = answer.is_some(),
                    }
                }
                actor.sent(way, to, message, from, outcome);
            }
            if is_open && !has_answers {
                is_open = until(&mut session, &mut actor, Frame::is_pong).await.is_some();
                actor.back_off().await;
            }
            sleep(Duration::from_millis(5)).await;
        }
    }
}

async fn until(
    session: &mut Session,
    actor: &mut Actor,
    is_it: fn(&Frame) -> bool,
) -> Option<Frame> {
    loop {
        let frame = session.next(actor).await?;
        if is_it(&frame) {
            return Some(frame);
        }
    }
}
