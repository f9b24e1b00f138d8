//! Subs, and readers of stored replies.

use tokio::time::timeout;

use super::Actor;
use crate::history::{Harm, Received, Way};

/// Each round is a sub and two replies that race for it. A key comes round again with a new token.
pub async fn round_trips(mut actor: Actor, lane: usize) {
    for round in 0.. {
        if !actor.sends_more().await {
            return;
        }
        let to = format!("sub-{lane}-{}?token={round}", round % 1_000);
        let (mut replier, mut rival) = (actor.fork(), actor.fork());
        let replies = async {
            for _ in 0..3 {
                let held = replier.ask(&format!("HEAD /sub/{to}"), "", &[200, 403, 404]).await;
                if held.is_some_and(|held| held.status == 200) {
                    break;
                }
            }
            tokio::join!(replier.rep(Way::Sub, &to), rival.rep(Way::Sub, &to));
        };
        tokio::join!(sub(&mut actor, &to), replies);
    }
}

async fn sub(actor: &mut Actor, at: &str) {
    let (session, node, from) = (actor.run.next_id(), actor.any_node(), actor.now());
    let patience = actor.patience();
    let line = format!("GET /sub/{at}&wait={}ms", actor.rng.u16(..1_000));
    let waiting = actor.run.nodes[node].try_send(&line, &[], "");
    match timeout(patience, waiting).await {
        Ok(Ok(answer)) => {
            match actor.screen(&line, answer, &[200, 204]) {
                Some(answer) if answer.status == 200 => {
                    actor.received(at, &answer.body, Received::default());
                }
                Some(_) => {}
                None => actor.back_off().await,
            }
            return;
        }
        Ok(Err(_)) => {}
        Err(_) => actor.run.history.fault(Harm::KillClient { session }, actor.now()),
    }
    actor.broke(session, at, node, from);
    actor.back_off().await;
}

pub async fn read_stored(mut actor: Actor, at: &'static str) {
    let mut after = 0;
    while actor.is_receiving() {
        // 403: the key's other reader is waiting on it. 409: so was a request that we gave up.
        let line = format!("GET /rsub/{at}&after={after}&wait={}ms", actor.rng.u16(..500));
        match actor.ask(&line, "", &[200, 204, 403, 409]).await {
            Some(answer) if answer.status == 200 => {
                let number = answer.header("esub-seq").map(|seq| seq.parse().unwrap());
                actor.received(at, &answer.body, Received { number, ..Received::default() });
                after = number.unwrap_or(after);
            }
            _ => actor.back_off().await,
        }
    }
}
