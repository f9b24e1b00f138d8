//! The jobs in this worker's hand, and what its socket must be told about them. No I/O.

use std::collections::HashMap;

use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::Job;
use super::verdict::{Retry, Verdict};
use crate::cli::client::Error;

pub type Receipt = Result<(), Error>;

/// Whether a lease has one of the socket's slots, where the server renews it.
#[derive(Clone, Copy, PartialEq)]
enum Slot {
    None,
    Asked,
    Taken,
}

struct Entry {
    slot: Slot,
    is_live: bool,
    is_running: bool,
    revoked: CancellationToken,
    receipt: Option<oneshot::Sender<Receipt>>,
}

struct Socket {
    outbox: mpsc::UnboundedSender<Value>,
    is_holding: bool,
    /// Until each is answered, jobs may still come.
    unanswered_holds: usize,
}

struct State {
    leases: HashMap<String, Entry>,
    concurrency: usize,
    /// How many more jobs are to be run.
    wanted: usize,
    socket: Option<Socket>,
}

impl State {
    fn running(&self) -> impl Iterator<Item = &Entry> {
        self.leases.values().filter(|entry| entry.is_running)
    }

    fn is_full(&self) -> bool {
        self.running().count() >= self.concurrency
    }

    fn send(&self, message: Value) {
        if let Some(socket) = &self.socket {
            // The socket may have just ended, which is about to be noticed.
            drop(socket.outbox.send(message));
        }
    }

    /// The server fills every free slot, so it is held back while slots do not show our room.
    fn regulate(&mut self) {
        let has = |slot| self.running().any(|entry| entry.slot == slot);
        // Finished jobs pile up when nobody reads their reports.
        let is_clogged = self.leases.len() > self.concurrency.saturating_mul(2);
        let must_hold =
            self.wanted == 0 || is_clogged || has(Slot::Asked) || has(Slot::None) && self.is_full();
        if let Some(socket) = self.socket.as_mut().filter(|socket| socket.is_holding != must_hold) {
            socket.is_holding = must_hold;
            socket.unanswered_holds += usize::from(must_hold);
            self.send(json!({ "type": if must_hold { "hold" } else { "resume" } }));
        }
    }
}

pub struct Hand(watch::Sender<State>);

impl Hand {
    pub fn new(concurrency: usize, wanted: usize) -> Self {
        let state = State { leases: HashMap::new(), concurrency, wanted, socket: None };
        Self(watch::Sender::new(state))
    }

    fn change<T: Default>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut result = T::default();
        self.0.send_modify(|state| {
            result = change(state);
            state.regulate();
        });
        result
    }

    async fn until(&self, holds: impl FnMut(&State) -> bool) {
        // It fails only when `self` has gone.
        drop(self.0.subscribe().wait_for(holds).await);
    }

    pub fn accept(&self, job: Job) -> Held<'_> {
        let revoked = CancellationToken::new();
        let is_wanted = self.change(|state| {
            let is_running = state.wanted > 0 && !state.is_full();
            state.wanted -= usize::from(is_running);
            let slot = if state.socket.is_some() { Slot::Taken } else { Slot::None };
            let (is_live, revoked) = (job.is_live, revoked.clone());
            let entry = Entry { slot, is_live, is_running, revoked, receipt: None };
            state.leases.insert(job.lease.clone(), entry);
            is_running
        });
        Held { hand: self, job, is_wanted, revoked }
    }

    pub fn want_no_more(&self) {
        self.change(|state| state.wanted = 0);
    }

    pub async fn has_room(&self) {
        self.until(|state| state.wanted > 0 && state.leases.len() < state.concurrency).await;
    }

    pub async fn wants_no_more(&self) {
        self.until(|state| state.wanted == 0).await;
    }

    /// Ends once no job is on its way here.
    pub async fn is_quiet(&self) {
        self.until(|state| state.socket.as_ref().is_none_or(|it| it.unanswered_holds == 0)).await;
    }

    /// A socket has opened, with its jobs held back. It adopts the leases of the running commands.
    pub fn connected(&self) -> mpsc::UnboundedReceiver<Value> {
        let (outbox, messages) = mpsc::unbounded_channel();
        self.change(|state| {
            for (lease, entry) in &mut state.leases {
                if entry.is_running && !entry.is_live {
                    entry.slot = Slot::Asked;
                    drop(outbox.send(json!({ "type": "extend", "lease": lease })));
                }
            }
            state.socket = Some(Socket { outbox, is_holding: true, unanswered_holds: 0 });
        });
        messages
    }

    pub fn disconnected(&self) {
        self.change(|state| {
            state.socket = None;
            for entry in state.leases.values_mut() {
                (entry.slot, entry.receipt) = (Slot::None, None);
                if entry.is_live {
                    entry.revoked.cancel();
                }
            }
        });
    }

    pub fn hold_answered(&self) {
        self.change(|state| {
            if let Some(socket) = &mut state.socket {
                socket.unanswered_holds = socket.unanswered_holds.saturating_sub(1);
            }
        });
    }

    pub fn revoke(&self, lease: &str) {
        if let Some(entry) = self.0.borrow().leases.get(lease) {
            entry.revoked.cancel();
        }
    }

    /// The answer to an adoption or, after that, to a verdict.
    pub fn answered(&self, lease: &str, receipt: Receipt) {
        self.change(|state| {
            let Some(entry) = state.leases.get_mut(lease) else { return };
            let error = receipt.as_ref().err();
            if error.is_some_and(Error::is_cancellation) {
                entry.revoked.cancel();
            }
            // After any other refusal the lease keeps its slot.
            let is_lost = error.and_then(Error::code) == Some("lease_lost");
            if entry.slot == Slot::Asked {
                entry.slot = if is_lost { Slot::None } else { Slot::Taken };
            } else if let Some(asker) = entry.receipt.take() {
                if is_lost || error.is_none() {
                    entry.slot = Slot::None;
                }
                drop(asker.send(receipt));
            }
        });
    }
}

pub struct Held<'a> {
    hand: &'a Hand,
    pub job: Job,
    /// False for one that was on its way when we asked for no more.
    pub is_wanted: bool,
    /// The command is to be ended.
    pub revoked: CancellationToken,
}

impl Held<'_> {
    pub fn is_on_socket(&self) -> bool {
        let state = self.hand.0.borrow();
        state.leases.get(&self.job.lease).is_some_and(|entry| entry.slot != Slot::None)
    }

    /// From here on no new socket adopts it, so it can be settled by HTTP.
    pub fn finished(&self) {
        self.hand.change(|state| {
            if let Some(entry) = state.leases.get_mut(&self.job.lease) {
                entry.is_running = false;
            }
        });
    }

    /// `None` if the job is not on a socket, or that ends before it has answered.
    pub async fn settle_on_socket(&self, verdict: &Verdict<'_>) -> Option<Receipt> {
        let (asker, receipt) = oneshot::channel();
        self.hand.change(|state| {
            let entry = state.leases.get_mut(&self.job.lease);
            if let Some(entry) = entry.filter(|entry| entry.slot != Slot::None) {
                entry.receipt = Some(asker);
                state.send(verdict.message(&self.job.lease));
            }
        });
        receipt.await.ok()
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.hand.change(|state| {
            let lease = &self.job.lease;
            // A job that was settled by HTTP keeps its slot until the socket hears of it too.
            if state.leases.remove(lease).is_some_and(|entry| entry.slot != Slot::None) {
                state.send(Verdict::Nack { reason: "", retry: Retry::GivenBack }.message(lease));
            }
        });
    }
}
