//! Connections to the other nodes, each carrying many requests at once.

pub mod dial;
pub mod wire;

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use parking_lot::{Mutex, RwLock};
use slab::Slab;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, interval_at, sleep, timeout};
use tokio_tungstenite::tungstenite::Message;
use tracing::warn;

use super::members::{Member, Roll};
use crate::base::token::Token;
use crate::config::node::NodeId;
use crate::replies::Reply;
use dial::{Connection, dial};
use wire::{Answer, Ask, Request};

/// Connections to each node. A key always takes the same one, which keeps its replies in order,
/// and a large body holds up only the keys that share it.
const LANES: usize = 2;
/// Requests wait for receipts as long as they must, so it is silence that ends a connection.
const SILENCE: Duration = Duration::from_secs(10);
const PING: Duration = Duration::from_secs(2);
/// A connection unused for this long is closed, which also frees buffers that a large body grew.
const IDLE_PINGS: u32 = 15;
/// After a failed dial, requests fail at once for this long.
const REDIAL: Duration = Duration::from_millis(100);

pub struct Peers {
    token: Token,
    lanes: RwLock<HashMap<NodeId, [Lane; LANES]>>,
    hasher: foldhash::fast::RandomState,
}

struct Lane {
    /// Bounded by the memory budget, which each forwarded reply is charged to.
    calls: mpsc::UnboundedSender<Call>,
    task: JoinHandle<()>,
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct Question {
    pub ask: Ask,
    pub key: Arc<str>,
    pub token: Token,
    pub reply: Option<Reply>,
}

struct Call(Question, Then);

/// Runs exactly once: with `Unavailable` if it is dropped unanswered.
struct Then(Option<Box<dyn FnOnce(Answer) + Send>>);

impl Then {
    fn run(&mut self, answer: Answer) {
        if let Some(then) = self.0.take() {
            then(answer);
        }
    }
}

impl Drop for Then {
    fn drop(&mut self) {
        self.run(Answer::Unavailable);
    }
}

impl Peers {
    pub fn new(token: Token) -> Self {
        Self { token, lanes: RwLock::default(), hasher: Default::default() }
    }

    pub fn token(&self) -> &Token {
        &self.token
    }

    /// Questions about one key reach the node in the order of the calls.
    pub fn send(
        &self,
        to: &Arc<Member>,
        question: Question,
        then: impl FnOnce(Answer) + Send + 'static,
    ) {
        let lane = self.hasher.hash_one(&question.key) as usize % LANES;
        let known = self.lanes.read().get(&to.id).map(|lanes| lanes[lane].calls.clone());
        let calls = known.unwrap_or_else(|| {
            let open = |_| {
                let (calls, queue) = mpsc::unbounded_channel();
                Lane { calls, task: tokio::spawn(run(Arc::clone(to), self.token.clone(), queue)) }
            };
            let mut lanes = self.lanes.write();
            lanes.entry(to.id).or_insert_with(|| std::array::from_fn(open))[lane].calls.clone()
        });
        drop(calls.send(Call(question, Then(Some(Box::new(then))))));
    }

    pub async fn ask(&self, to: &Arc<Member>, ask: Ask, key: &str, token: &[u8]) -> Answer {
        let (done, answer) = oneshot::channel();
        let question = Question { ask, key: key.into(), token: Token::new(token), reply: None };
        self.send(to, question, |answer| _ = done.send(answer));
        answer.await.unwrap_or(Answer::Unavailable)
    }

    /// Hangs up on the nodes that have died, which fails what waits for them.
    pub fn keep_only(&self, alive: &Roll) {
        self.lanes.write().retain(|id, _| alive.contains_key(id));
    }
}

async fn run(node: Arc<Member>, token: Token, mut calls: mpsc::UnboundedReceiver<Call>) {
    let mut was_reachable = true;
    while let Some(first) = calls.recv().await {
        let answer = match dial(node.address, node.certificate.as_deref(), &token).await {
            Ok((connection, greeting)) if greeting.id == node.id => {
                was_reachable = true;
                converse(connection, first, &mut calls).await;
                continue;
            }
            // Another process has the address now, so the one that held the keys is gone.
            Ok(_) => Answer::NotHeld,
            Err(error) => {
                if std::mem::take(&mut was_reachable) {
                    warn!(node = %node.address, %error, "cannot reach a member (ESUB_NODE_IP)");
                }
                Answer::Unavailable
            }
        };
        let refuse = async {
            let mut next = Some(first);
            while let Some(Call(_, mut then)) = next {
                then.run(answer);
                next = calls.recv().await;
            }
        };
        drop(timeout(REDIAL, refuse).await);
    }
}

/// Ends when the connection fails or has been idle. What is unanswered then fails.
async fn converse(connection: Connection, first: Call, calls: &mut mpsc::UnboundedReceiver<Call>) {
    let (mut sink, mut stream) = connection.split();
    let unanswered = Mutex::new(Slab::<Then>::new());
    let heard = AtomicBool::new(true);
    let write = async {
        let (mut next, mut idle_pings) = (Some(first), 0);
        // Also while requests go out, since none of them need be answered soon.
        let mut pings = interval_at(Instant::now() + PING, PING);
        while idle_pings < IDLE_PINGS {
            while let Some(Call(Question { ask, key, token, reply }, then)) = next {
                let id = unanswered.lock().insert(then) as u32;
                let content_type = reply.as_ref().and_then(|it| it.content_type.as_deref());
                let (token, content_type) = (token.expose(), content_type.unwrap_or_default());
                let body = reply.as_ref().map_or(&[][..], |reply| reply.payload.pieces());
                let frame = Request { id, ask, key: &key, token, content_type }.encode(body);
                sink.feed(Message::binary(frame)).await?;
                (next, idle_pings) = (calls.try_recv().ok(), 0);
            }
            sink.flush().await?;
            tokio::select! {
                Some(call) = calls.recv() => next = Some(call),
                _ = pings.tick() => {
                    idle_pings = if unanswered.lock().is_empty() { idle_pings + 1 } else { 0 };
                    sink.feed(Message::Ping(Default::default())).await?;
                }
            }
        }
        sink.close().await
    };
    let read = async {
        while let Some(Ok(message)) = stream.next().await {
            heard.store(true, Relaxed);
            let Message::Binary(answers) = message else { continue };
            for (id, answer) in Answer::decode(&answers) {
                let then = unanswered.lock().try_remove(id as usize);
                then.into_iter().for_each(|mut then| then.run(answer));
            }
        }
    };
    let silence = async {
        while heard.swap(false, Relaxed) {
            sleep(SILENCE).await;
        }
    };
    tokio::select! {
        _ = write => {}
        () = read => {}
        () = silence => {}
    }
}
