//! Four kinds of worker.

use std::collections::VecDeque;
use std::time::Duration;

use hyper_util::client::legacy;
use serde_json::{Value, json};
use tokio::time::sleep;
use tokio_tungstenite::tungstenite::Message as Frame;

use super::events::{self, WATCHED};
use super::queues::{AUTO, CALLS, CANCELS, LEASE_SECONDS, ORDERED, PACED, outcome_of};
use super::session::{Session, messages_in};
use super::{Actor, digest};
use crate::history::{Emitted, Event, Harm, Micros, Outcome, Piece, Received, SECOND, Settled};

const PREFETCH: usize = 16;
/// Long enough to outlast a frozen node between two renewals.
const RENEWED_SECONDS: u64 = 4;

struct Taken {
    id: u64,
    attempt: u64,
    lease: String,
    /// The job's body for a call, else empty.
    reply: String,
    /// No settlement was sent before this.
    done: Micros,
}

impl Taken {
    fn record(actor: &Actor, queue: &str, job: &Value, details: Received) -> Self {
        let (attempt, body) = (job["attempts"].as_u64().unwrap(), job["body"].as_str().unwrap());
        let lease = job["lease"].as_str().unwrap().to_owned();
        let details =
            Received { number: Some(attempt), lease: digest(lease.as_bytes()), ..details };
        let id = actor.received(queue, body.as_bytes(), details);
        let reply = if queue == CALLS { body } else { "" }.to_owned();
        Self { id, attempt, lease, reply, done: actor.now() }
    }

    /// A watched call fails often, so that its readers see retries.
    fn succeeds(&self, actor: &mut Actor) -> bool {
        !actor.slips(if self.reply.ends_with(WATCHED) { 3 } else { 30 })
    }

    /// What to emit in this attempt.
    fn output(&self, actor: &mut Actor) -> Vec<Piece> {
        let count = if self.reply.ends_with(WATCHED) { actor.rng.u64(..5) } else { 0 };
        let (id, attempt, lease) = (self.id, self.attempt, digest(self.lease.as_bytes()));
        (0..count).map(|seq| Piece { id, attempt, lease, seq }).collect()
    }

    /// Repeats a piece that got no answer, and now and then one that did.
    async fn emit_by_http(&self, actor: &mut Actor) {
        for piece in self.output(actor) {
            let line = format!("POST /queues/{CALLS}/leases/{}/emit?seq={}", self.lease, piece.seq);
            let mut outcome = Outcome::Unknown;
            for _ in 0..3 {
                let answer = actor.ask(&line, &events::text(&piece), &[204, 409]).await;
                outcome = outcome_of(answer.map(|answer| answer.status == 204));
                actor.record(Event::Emitted(Emitted { piece, outcome }));
                if outcome != Outcome::Unknown && !actor.slips(10) {
                    break;
                }
            }
            if outcome != Outcome::Accepted {
                return;
            }
        }
    }

    fn settled(&self, actor: &Actor, is_ack: bool, outcome: Outcome) {
        let (id, attempt, time) = (self.id, self.attempt, actor.now());
        let lease = digest(self.lease.as_bytes());
        actor.record(Event::Settled(Settled {
            id,
            attempt,
            lease,
            is_ack,
            from: self.done,
            time,
            outcome,
        }));
    }
}

fn leased_after(from: Micros) -> Received {
    Received {
        asked: from,
        leased_until: Some(from + LEASE_SECONDS * SECOND),
        ..Received::default()
    }
}

/// What a settlement in a batch or on a socket, or an emit on a socket, came to.
fn verdict(receipt: &Value) -> Outcome {
    let is_definite = receipt["ok"] == true || receipt["code"] == "lease_lost";
    outcome_of(is_definite.then(|| receipt["ok"] == true))
}

pub async fn http_worker(mut actor: Actor, queue: &'static str) {
    while actor.is_receiving() {
        let from = actor.now();
        let line = format!("POST /queues/{queue}/take?wait=0.8");
        let answer = actor.ask(&line, "", &[200, 204]).await;
        let Some(answer) = answer.filter(|answer| answer.status == 200) else {
            actor.back_off().await;
            continue;
        };
        let attempts: u64 = answer.header("esub-attempts").unwrap().parse().unwrap();
        let lease = answer.header("esub-lease");
        let job = json!({ "attempts": attempts, "lease": lease, "body": answer.text() });
        let mut job = Taken::record(&actor, queue, &job, leased_after(from));
        if actor.slips(500) {
            actor.hang_up();
            continue;
        }
        if actor.slips(1_000) {
            // The ack will race the lease's end.
            let frozen = actor.now();
            let millis = LEASE_SECONDS * 1_000 - actor.rng.u64(..10);
            sleep(Duration::from_millis(millis)).await;
            actor.run.history.fault(Harm::FreezeClient { at: queue.to_owned() }, frozen);
        }
        work(&mut actor, queue).await;
        job.emit_by_http(&mut actor).await;
        job.done = actor.now();
        let is_ack = job.succeeds(&mut actor);
        let action = if is_ack { "ack" } else { "nack" };
        let line = format!("POST /queues/{queue}/leases/{}/{action}", job.lease);
        let answer = actor.ask(&line, &job.reply, &[204, 409]).await;
        job.settled(&actor, is_ack, outcome_of(answer.map(|answer| answer.status == 204)));
    }
}

pub async fn auto_taker(mut actor: Actor) {
    let line = format!("POST /queues/{AUTO}/take?wait=0.8&ack=auto");
    while actor.is_receiving() {
        let (session, node, from) = (actor.run.next_id(), actor.any_node(), actor.now());
        match actor.run.nodes[node].try_send(&line, &[], "").await {
            Ok(answer) => match actor.screen(&line, answer, &[200, 204]) {
                Some(answer) if answer.status == 200 => {
                    actor.received(AUTO, &answer.body, Received::default());
                    continue;
                }
                _ => {}
            },
            Err(error) if error.downcast_ref().is_some_and(legacy::Error::is_connect) => {}
            Err(_) => actor.broke(session, AUTO, node, from),
        }
        actor.back_off().await;
    }
}

pub async fn batch_worker(mut actor: Actor, queue: &'static str) {
    while actor.is_receiving() {
        let from = actor.now();
        let line = format!("POST /queues/{queue}/batch/take?wait=0.8&max=50");
        let batch = actor.ask(&line, "", &[200]).await.map(|it| it.json()).unwrap_or_default();
        let jobs = batch["jobs"].as_array().into_iter().flatten();
        let jobs: Vec<_> =
            jobs.map(|job| Taken::record(&actor, queue, job, leased_after(from))).collect();
        if jobs.is_empty() {
            actor.back_off().await;
            continue;
        }
        let leases: Vec<_> = jobs.iter().map(|job| json!({ "lease": job.lease })).collect();
        let (line, acks) = (format!("POST /queues/{queue}/batch/ack"), json!({ "jobs": leases }));
        let answer = actor.ask(&line, &acks.to_string(), &[200]).await;
        let receipts = answer.map(|it| it.json()).unwrap_or_default();
        for (index, job) in jobs.iter().enumerate() {
            job.settled(&actor, true, verdict(&receipts["jobs"][index]));
        }
    }
}

pub async fn socket_worker(mut actor: Actor, queue: &'static str) {
    while actor.is_receiving() {
        let (is_timed, is_batched) = (actor.rng.bool(), actor.rng.bool());
        let lease = if is_timed { format!("&lease={RENEWED_SECONDS}") } else { String::new() };
        let path = format!(
            "/queues/{queue}/consume?prefetch={PREFETCH}&cancel=1&batch={is_batched}{lease}"
        );
        let Some(mut session) = Session::open(&mut actor, queue, &path).await else { continue };
        // Since when each slot has been free.
        let mut slots = VecDeque::from([session.from; PREFETCH]);
        let (mut settling, mut emitting) = (VecDeque::new(), Vec::<Piece>::new());
        while let Some(frame) = session.next(&mut actor).await {
            let (mut jobs, mut is_stuck) = (Vec::new(), false);
            for message in messages_in(&frame) {
                if message["type"] == "job" {
                    let freed = slots.pop_front().expect("more jobs than the prefetch");
                    // Live calls overtake stored ones, and so blur which slot a job had.
                    let asked = if queue == CALLS { session.from } else { freed };
                    let leased_until = is_timed.then_some(asked + RENEWED_SECONDS * SECOND);
                    let socket = session.latest();
                    let details = Received { socket, asked, leased_until, ..Received::default() };
                    let job = Taken::record(&actor, queue, &message, details);
                    let is_ack = job.succeeds(&mut actor);
                    jobs.push((job, is_ack));
                } else if message["type"] == "emitted" {
                    let lease = digest(message["lease"].as_str().unwrap().as_bytes());
                    let (last, outcome) = (message["seq"].as_u64().unwrap(), verdict(&message));
                    for piece in emitting.extract_if(.., |it| it.lease == lease && it.seq <= last) {
                        actor.record(Event::Emitted(Emitted { piece, outcome }));
                    }
                } else if message["type"] == "settled" {
                    let (job, is_ack): (Taken, _) =
                        settling.pop_front().expect("an answer to no settlement");
                    assert_eq!(message["lease"], job.lease, "settlements are answered in order");
                    job.settled(&actor, is_ack, verdict(&message));
                    is_stuck |= verdict(&message) == Outcome::Unknown;
                }
            }
            if !jobs.is_empty() {
                work(&mut actor, queue).await;
                jobs.iter_mut().for_each(|(job, _)| job.done = actor.now());
                slots.extend(jobs.iter().map(|_| actor.now()));
                let mut messages = Vec::new();
                for (job, is_ack) in &jobs {
                    let lease = &job.lease;
                    for piece in job.output(&mut actor) {
                        let (body, seq) = (events::text(&piece), piece.seq);
                        messages.push(
                            json!({ "type": "emit", "lease": lease, "body": body, "seq": seq }),
                        );
                        emitting.push(piece);
                    }
                    messages.push(match is_ack {
                        true => json!({ "type": "ack", "lease": lease, "body": job.reply }),
                        false => json!({ "type": "nack", "lease": lease }),
                    });
                }
                if session.send(vec![Frame::text(Value::from(messages).to_string())]).await {
                    settling.extend(jobs);
                }
            }
            if is_stuck {
                // The job is still ours, and closing lets it go.
                session.close(&actor).await;
            }
        }
        for (job, is_ack) in settling {
            job.settled(&actor, is_ack, Outcome::Unknown);
        }
        for piece in emitting {
            actor.record(Event::Emitted(Emitted { piece, outcome: Outcome::Unknown }));
        }
        session.end(&actor, 0);
    }
}

/// Some jobs take a moment, so that they are cancelled while they run, or could overlap.
async fn work(actor: &mut Actor, queue: &str) {
    if [CANCELS, ORDERED, PACED].contains(&queue) && actor.slips(2) {
        sleep(Duration::from_millis(actor.rng.u64(..40))).await;
    }
}
