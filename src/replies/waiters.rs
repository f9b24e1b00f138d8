//! Subs: at most one waiter on a key, woken by one reply.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use tokio::sync::oneshot;

use super::{Address, Dismissal, OnChange, Outcome, Refusal, Reply};
use crate::base::token::Token;

#[derive(Default)]
pub struct Waiters {
    /// Touched only in plain functions: a guard held across an await could hang the runtime.
    by_key: DashMap<Arc<str>, Waiter, RandomState>,
    next_id: AtomicU64,
    closed: AtomicBool,
    pub on_change: OnChange,
}

struct Waiter {
    id: u64,
    token: Token,
    wake: oneshot::Sender<Result<Reply, Dismissal>>,
}

impl Waiter {
    fn yields_to(&self, token: &[u8]) -> bool {
        self.token.is_empty() || self.token.matches(token)
    }
}

impl Waiters {
    pub fn register(self: &Arc<Self>, key: &str, token: &[u8]) -> Result<Sub, Refusal> {
        let (wake, woken) = oneshot::channel();
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let waiter = Waiter { id, token: Token::new(token), wake };
        let key: Arc<str> = key.into();
        let entry = self.by_key.entry(Arc::clone(&key));
        // Read under the shard's lock, so that `close` either sees the entry or is seen here.
        if self.closed.load(Ordering::Relaxed) {
            return Err(Refusal::ShuttingDown);
        }
        match entry {
            Entry::Vacant(vacant) => drop(vacant.insert(waiter)),
            Entry::Occupied(mut held) => {
                if !held.get().yields_to(token) {
                    return Err(Refusal::TokenMismatch);
                }
                drop(held.insert(waiter).wake.send(Err(Dismissal::Replaced)));
            }
        }
        self.on_change.tell(&key);
        Ok(Sub { waiters: Arc::clone(self), key, id, woken, registered: true })
    }

    /// Gives the reply back when no sub is there to take it.
    pub fn deliver(&self, to: Address<'_>, reply: Reply) -> Result<Outcome, Reply> {
        match self.remove_if(to.key, |waiter| waiter.token.matches(to.token)) {
            Some(Ok(waiter)) => match waiter.wake.send(Ok(reply)) {
                Err(Ok(reply)) => Err(reply),
                _ => Ok(Outcome::Delivered),
            },
            Some(Err(_)) => Ok(Outcome::InvalidToken),
            None => Err(reply),
        }
    }

    /// Gives the key, if it is held, to a newcomer on another node.
    pub fn yield_to(&self, key: &str, token: &[u8]) -> Option<Result<(), Refusal>> {
        let removed = self.remove_if(key, |waiter| waiter.yields_to(token))?;
        Some(removed.map(|waiter| drop(waiter.wake.send(Err(Dismissal::Replaced)))))
    }

    pub fn dismiss(&self, key: &str, token: &[u8], why: Dismissal) {
        if let Some(Ok(waiter)) = self.remove_if(key, |waiter| waiter.token.matches(token)) {
            drop(waiter.wake.send(Err(why)));
        }
    }

    /// `None` if the key is free.
    fn remove_if(
        &self,
        key: &str,
        may: impl FnOnce(&Waiter) -> bool,
    ) -> Option<Result<Waiter, Refusal>> {
        let mut held = false;
        let removed = self.by_key.remove_if(key, |_, waiter| {
            held = true;
            may(waiter)
        });
        let removed = removed.map(|(key, waiter)| {
            self.on_change.tell(&key);
            waiter
        });
        held.then(|| removed.ok_or(Refusal::TokenMismatch))
    }

    pub fn token(&self, key: &str) -> Option<Token> {
        self.by_key.get(key).map(|waiter| waiter.token.clone())
    }

    /// Whether `token` opens the key, if it is held.
    pub fn probe(&self, key: &str, token: &[u8]) -> Option<bool> {
        self.by_key.get(key).map(|waiter| waiter.token.matches(token))
    }

    pub fn keys(&self) -> impl Iterator<Item = Arc<str>> {
        self.by_key.iter().map(|entry| Arc::clone(entry.key()))
    }

    pub fn find(&self, text: &str, limit: usize) -> Vec<Arc<str>> {
        super::listing::find(&self.by_key, text, limit, |key, _| key)
    }

    pub fn count(&self) -> usize {
        self.by_key.len()
    }

    /// Dropping a waiter's sender is what tells it.
    pub fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
        self.by_key.retain(|key, _| {
            self.on_change.tell(key);
            false
        });
    }
}

#[must_use = "dropping this gives up the key"]
pub struct Sub {
    waiters: Arc<Waiters>,
    key: Arc<str>,
    id: u64,
    woken: oneshot::Receiver<Result<Reply, Dismissal>>,
    registered: bool,
}

impl Sub {
    /// The reply, or `None` once `patience` has run out.
    pub async fn reply(&mut self, patience: Option<Duration>) -> Result<Option<Reply>, Dismissal> {
        let woken = match patience {
            None => (&mut self.woken).await.ok(),
            Some(patience) => match Box::pin(tokio::time::timeout(patience, &mut self.woken)).await
            {
                Ok(woken) => woken.ok(),
                Err(_) => return self.give_up(),
            },
        };
        self.registered = false;
        woken.unwrap_or(Err(Dismissal::ShuttingDown)).map(Some)
    }

    /// A racing reply has either arrived by now or will be told that it has not.
    pub fn give_up(&mut self) -> Result<Option<Reply>, Dismissal> {
        self.woken.close();
        self.woken.try_recv().ok().transpose()
    }
}

impl Drop for Sub {
    fn drop(&mut self) {
        if self.registered {
            // A newcomer may have taken the key over; its entry must outlive us.
            self.waiters.remove_if(&self.key, |waiter| waiter.id == self.id);
        }
    }
}
