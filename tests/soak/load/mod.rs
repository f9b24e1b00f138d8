//! The clients. They record what they see and judge none of it.

mod calls;
mod cancels;
mod events;
mod fleet_rules;
mod pace;
mod pools;
mod queues;
mod reader;
mod session;
mod streams;
mod subs;
mod topics;
mod webhooks;
mod workers;

use std::collections::{BTreeSet, HashSet};
use std::hash::{DefaultHasher, Hasher};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::history::{
    Ended, Event, Harm, Micros, Outcome, Received, Recorder, SECOND, SECOND_COPY, STREAM_READERS,
    Sent, Way,
};
use crate::support::{Answer, Client, eventually};

/// What all clients share.
pub struct Run {
    pub history: Recorder,
    nodes: Vec<Client>,
    last_id: AtomicU64,
    /// Nothing more is sent, and clients behave.
    draining: AtomicBool,
    over: AtomicBool,
    /// Only to tell when faults may begin and the drain may end.
    progress: Mutex<Progress>,
    pace: Mutex<pace::Pace>,
}

#[derive(Default)]
struct Progress {
    owed: HashSet<u64>,
    arrived: HashSet<u64>,
    last_arrival: Micros,
    working: BTreeSet<Way>,
}

pub async fn start(
    history: Recorder,
    nodes: Vec<SocketAddr>,
    rng: &mut Rng,
) -> (Arc<Run>, JoinSet<()>) {
    let nodes = nodes.into_iter().map(Client::new).collect();
    let (last_id, draining, over, progress, pace) = Default::default();
    let run = Arc::new(Run { history, nodes, last_id, draining, over, progress, pace });
    queues::configure(&run.nodes[0]).await;
    fleet_rules::configure(&run).await;

    let mut clients = JoinSet::new();
    let mut actor = || Actor { run: Arc::clone(&run), rng: rng.fork() };
    topics::configure(&run.nodes[0]).await;
    clients.spawn(topics::publisher(actor()));
    clients.spawn(webhooks::receiver(actor()).await);
    clients.spawn(queues::producer(actor(), Way::Webhook, queues::HOOKS));
    clients.spawn(queues::producer(actor(), Way::AutoAck, queues::AUTO));
    for lane in 0..4 {
        clients.spawn(workers::auto_taker(actor()));
        clients.spawn(subs::round_trips(actor(), lane));
    }
    // One key under two tokens, and one token on two keys.
    for to in ["log?token=a", "log?token=b", "diary?token=a"] {
        clients.spawn(subs::read_stored(actor(), to));
        clients.spawn(reply(actor(), Way::Stored, to));
    }
    for (way, to, members) in [
        (Way::KeepalivePool, "keepalive?token=k", 3),
        (Way::ReceiptPool, "receipts?token=r", 3),
        (Way::Replay, "replay?token=r", 1),
    ] {
        clients.spawn(reply(actor(), way, to));
        for _ in 0..members {
            clients.spawn(pools::member(actor(), way, to));
        }
        if way != Way::Replay {
            clients.spawn(pools::prep(actor(), way, to));
        }
    }
    for queue in [queues::JOBS, queues::CALLS, queues::CANCELS, queues::ORDERED] {
        for _ in 0..2 {
            clients.spawn(workers::socket_worker(actor(), queue));
            clients.spawn(workers::http_worker(actor(), queue));
        }
    }
    for queue in [queues::JOBS, queues::ORDERED, queues::PACED] {
        clients.spawn(workers::batch_worker(actor(), queue));
    }
    // A socket would blur when each job was taken, and so what the rate allows.
    for _ in 0..3 {
        clients.spawn(workers::http_worker(actor(), queues::PACED));
    }
    for queue in [queues::ORDERED, queues::PACED] {
        clients.spawn(queues::producer(actor(), Way::Grouped, queue));
    }
    clients.spawn(fleet_rules::tick_taker(actor()));
    for _ in 0..3 {
        clients.spawn(queues::producer(actor(), Way::Job, queues::JOBS));
        clients.spawn(calls::caller(actor()));
        clients.spawn(cancels::of_jobs(actor()));
        clients.spawn(events::watcher(actor()));
    }
    for _ in 0..2 {
        clients.spawn(calls::live_caller(actor()));
        clients.spawn(calls::socket_caller(actor()));
        clients.spawn(cancels::of_calls(actor()));
    }
    streams::configure(&run.nodes[0]).await;
    for name in ["ada", "ben"] {
        clients.spawn(streams::producer(actor(), name));
    }
    for name in 0..STREAM_READERS {
        clients.spawn(streams::reader(actor(), name));
    }
    (run, clients)
}

/// Sends replies one after another.
async fn reply(mut actor: Actor, way: Way, to: &'static str) {
    while actor.sends_more().await {
        if actor.rep(way, to).await == Outcome::Unknown {
            actor.back_off().await;
        }
    }
}

impl Run {
    /// Waits until each way of sending has worked, so that a slow start does not use up a short run.
    pub async fn warm_up(&self) {
        let is_warm = async || self.progress.lock().working.len() == Way::ALL.len();
        eventually("every way of sending has worked", is_warm).await;
    }

    /// Stops the senders, and then the receivers once nothing more is coming.
    pub async fn drain(&self) {
        self.draining.store(true, Relaxed);
        let start = self.history.now();
        loop {
            sleep(Duration::from_millis(200)).await;
            let are_queues_empty = queues::are_empty(&self.nodes[0]).await;
            let progress = self.progress.lock();
            let quiet = self.history.now() - progress.last_arrival.max(start);
            // A reply that a fault has cost stays owed for ever.
            let patience = match (are_queues_empty, progress.owed.is_empty()) {
                (true, true) => SECOND,
                (true, false) => 8 * SECOND,
                (false, _) => 30 * SECOND,
            };
            if quiet > patience || self.history.now() - start > 180 * SECOND {
                break;
            }
        }
        queues::record_totals(&self.nodes[0], &self.history).await;
        self.over.store(true, Relaxed);
    }

    pub fn is_over(&self) -> bool {
        self.over.load(Relaxed)
    }

    fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed) + 1
    }
}

struct Message {
    id: u64,
    body: String,
}

/// A publish leaves two jobs with one body, and each has a story of its own.
fn copy_at(address: &str, id: u64) -> u64 {
    if address == queues::HOOKS { id | SECOND_COPY } else { id }
}

fn digest(body: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(body);
    hasher.finish()
}

/// One client, with its own random numbers.
struct Actor {
    run: Arc<Run>,
    rng: Rng,
}

impl Actor {
    fn fork(&mut self) -> Self {
        Self { run: Arc::clone(&self.run), rng: self.rng.fork() }
    }

    fn is_sending(&self) -> bool {
        !self.run.draining.load(Relaxed)
    }

    /// A sender's pause between two requests. False once the drain has begun.
    async fn sends_more(&mut self) -> bool {
        let pause = self.run.pace.lock().pause().mul_f64(2.0 * self.rng.f64());
        if pause >= Duration::from_millis(1) {
            sleep(pause).await;
        }
        self.is_sending()
    }

    fn is_receiving(&self) -> bool {
        !self.run.is_over()
    }

    /// True one time in `times`, and never in the drain.
    fn slips(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0 && self.is_sending()
    }

    fn now(&self) -> Micros {
        self.run.history.now()
    }

    fn record(&self, event: Event) {
        self.run.history.record(event);
    }

    fn any_node(&mut self) -> usize {
        self.rng.usize(..self.run.nodes.len())
    }

    async fn back_off(&mut self) {
        sleep(Duration::from_millis(self.rng.u64(5..50))).await;
    }

    /// Mostly small, and sometimes past the size at which the server stops copying bodies.
    fn message(&mut self) -> Message {
        let id = self.run.next_id();
        let longest = if self.rng.u8(..) == 0 { 5_000 } else { 8 };
        Message { id, body: format!("{id}:").repeat(self.rng.usize(1..longest)) }
    }

    async fn ask(&mut self, line: &str, body: &str, allowed: &[u16]) -> Option<Answer> {
        let node = self.any_node();
        self.ask_node(node, line, body, allowed).await
    }

    /// `None` when the connection fails or the server says that it is in trouble.
    async fn ask_node(
        &self,
        node: usize,
        line: &str,
        body: &str,
        allowed: &[u16],
    ) -> Option<Answer> {
        let answer = self.run.nodes[node].try_send(line, &[], body).await.ok()?;
        self.screen(line, answer, allowed)
    }

    fn screen(&self, line: &str, answer: Answer, allowed: &[u16]) -> Option<Answer> {
        if allowed.contains(&answer.status) {
            return Some(answer);
        }
        if ![503, 507].contains(&answer.status) {
            self.record(Event::Surprise(format!("at {}, {line}: {answer:?}", self.now())));
        }
        None
    }

    /// Sends one reply. Now and then it has a token that nobody holds.
    async fn rep(&mut self, way: Way, to: &str) -> Outcome {
        let (message, from, is_stray) = (self.message(), self.now(), self.rng.u8(..20) == 0);
        let to = if is_stray { format!("{to}-stray") } else { to.to_owned() };
        let (store, allowed): (_, &[u16]) = match way {
            Way::Stored => ("&store=1", &[200, 202, 403]),
            _ if is_stray => ("", &[403, 404]),
            _ => ("", &[200, 404]),
        };
        let answer = self.ask(&format!("POST /rep/{to}{store}"), &message.body, allowed).await;
        let outcome = answer.map_or(Outcome::Unknown, |answer| match answer.status {
            200 => Outcome::Accepted,
            403 => Outcome::Refused,
            // What is stored is not for a sub, and nobody reads with the stray token.
            _ if is_stray || way == Way::Sub => Outcome::Refused,
            _ if answer.header("esub-stored").is_some() => Outcome::Stored,
            _ => Outcome::Unknown,
        });
        self.sent(way, &to, &message, from, outcome);
        outcome
    }

    fn sent(&self, way: Way, to: &str, message: &Message, from: Micros, outcome: Outcome) {
        let (id, span) = (copy_at(to, message.id), self.run.history.since(from));
        if [Way::Job, Way::Stored].contains(&way) && outcome.is_promise() {
            self.run.pace.lock().note(span.from, span.to);
        }
        let mut progress = self.run.progress.lock();
        progress.working.extend(outcome.is_promise().then_some(way));
        // Jobs may be cancelled, and are awaited until their queues are empty.
        let is_awaited = way != Way::Sub && ![queues::CANCELS, queues::CALLS].contains(&to);
        if !progress.arrived.remove(&id) && outcome.is_promise() && is_awaited {
            progress.owed.insert(id);
        }
        let digest = digest(message.body.as_bytes());
        self.record(Event::Sent(Sent { id, way, to: to.to_owned(), digest, span, outcome }));
    }

    /// We give a request up before it is answered.
    fn hang_up(&self) {
        self.run.history.fault(Harm::KillClient { session: self.run.next_id() }, self.now());
    }

    /// How long to wait for a response: now and then, too briefly.
    fn patience(&mut self) -> Duration {
        Duration::from_millis(if self.slips(100) { self.rng.u64(..5) } else { u32::MAX.into() })
    }

    /// A request that may have been answered with a message got no response.
    fn broke(&self, session: u64, at: &str, node: usize, from: Micros) {
        let (at, span) = (at.to_owned(), self.run.history.since(from));
        let ended = Ended { session, at, node, span, confirmed: 0, broken: true, sent_away: false };
        self.record(Event::Ended(ended));
    }

    /// Returns the message's id.
    fn received(&self, at: &str, body: &[u8], details: Received) -> u64 {
        let id = body.split(|byte| *byte == b':').next().and_then(|id| str::from_utf8(id).ok());
        let (id, time) = (copy_at(at, id.and_then(|id| id.parse().ok()).unwrap_or(0)), self.now());
        let mut progress = self.run.progress.lock();
        progress.last_arrival = time;
        if !progress.owed.remove(&id) {
            progress.arrived.insert(id);
        }
        let (at, digest) = (at.to_owned(), digest(body));
        self.record(Event::Received(Received { id, at, digest, time, ..details }));
        id
    }
}
