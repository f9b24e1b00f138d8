//! Every key's pool: who may join, and what becomes of replies when a pool ends.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use super::listing::{self, PoolListing};
use super::pool::{MemberId, Parcel, Pool, Window};
use super::{Address, Departure, Dismissal, Handoff, OnChange, Outcome, Refusal, Reply, Status};
use crate::base::budget::{Budget, Charge};
use crate::base::token::Token;

/// Pools charge the budget in steps of this size, so that most replies leave its counter alone.
const CHARGE_STEP: usize = 32 * 1024;

type Rescue = Box<dyn Fn(Address<'_>, Parcel) + Send + Sync>;

pub struct Pools {
    /// Lock order: a shard of this map, then a pool. Never held across an await.
    by_key: DashMap<Arc<str>, Arc<Held>, RandomState>,
    window: Window,
    budget: Arc<Budget>,
    closed: AtomicBool,
    pub members: AtomicUsize,
    pub redirected: AtomicU64,

    /// Takes the replies that a pool's end has left over, oldest first. It runs under a shard's
    /// lock, so that no later pool on the key can start before it has them.
    pub on_stranded: OnceLock<Rescue>,
    pub on_change: OnChange,
}

/// A key and the terms on which its pool holds it.
struct Held {
    key: Arc<str>,
    token: Token,
    shared: bool,
    state: Mutex<(Pool, Charge)>,
}

fn share(pool: &Pool) -> usize {
    pool.uncharged_bytes() / CHARGE_STEP * CHARGE_STEP
}

impl Held {
    fn update<T>(&self, change: impl FnOnce(&mut Pool) -> T) -> T {
        let (pool, charge) = &mut *self.state.lock();
        let result = change(pool);
        charge.shrink_to(share(pool));
        result
    }

    /// Whether a newcomer that may have the key is on the same terms.
    fn admits(&self, token: &[u8], shared: bool) -> Result<bool, Refusal> {
        match (self.token.matches(token), self.shared == shared) {
            (true, true) => Ok(true),
            (true, false) => Err(Refusal::SharingMismatch),
            (false, true) if !shared && self.token.is_empty() => Ok(false),
            (false, _) => Err(Refusal::TokenMismatch),
        }
    }

    fn members(&self) -> usize {
        self.state.lock().0.active_members()
    }
}

#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub key: &'a str,
    pub token: &'a [u8],
    pub shared: bool,
    pub sends_receipts: bool,
    /// Missed replies are to come before live ones.
    pub replay: bool,
}

impl Pools {
    pub fn new(window: Window, budget: Arc<Budget>) -> Self {
        Self {
            by_key: DashMap::default(),
            window,
            budget,
            closed: AtomicBool::new(false),
            members: AtomicUsize::new(0),
            redirected: AtomicU64::new(0),

            on_stranded: OnceLock::new(),
            on_change: OnChange::default(),
        }
    }

    pub fn join(self: &Arc<Self>, terms: Terms<'_>) -> Result<Membership, Refusal> {
        let entry = self.by_key.entry(terms.key.into());
        // Read under the shard's lock, so that `close` either sees the entry or is seen here.
        if self.closed.load(Relaxed) {
            return Err(Refusal::ShuttingDown);
        }
        let current = match &entry {
            Entry::Occupied(held) if held.get().members() > 0 => Some(Arc::clone(held.get())),
            _ => None,
        };
        let (kept, ousted) = match current {
            None => (None, None),
            Some(held) if held.admits(terms.token, terms.shared)? => (Some(held), None),
            // The newcomer gets a pool of its own: what was sent with no token is not for it.
            Some(held) => (None, Some(held)),
        };
        let held = kept.unwrap_or_else(|| {
            Arc::new(Held {
                key: Arc::clone(entry.key()),
                token: Token::new(terms.token),
                shared: terms.shared,
                state: Mutex::new((Pool::new(self.window), self.budget.charge())),
            })
        });
        let (id, holds_back) = held.update(|pool| {
            let id = pool.join(terms.sends_receipts);
            if !terms.shared {
                // The newcomer is active, so nothing is stranded.
                drop(pool.dismiss_all_but(Some(id), Dismissal::Replaced));
            }
            (id, terms.replay && pool.hold_back(terms.sends_receipts))
        });
        drop(entry.insert(Arc::clone(&held)));
        if let Some(ousted) = ousted {
            self.dismiss(&ousted, Dismissal::Replaced);
        }
        self.members.fetch_add(1, Relaxed);
        let feed = terms.replay.then(|| Feed { held: Arc::clone(&held), holds_back });
        Ok(Membership { pools: Arc::clone(self), held, id, departure: Departure::Lost, feed })
    }

    /// Gives the reply back when no psub is there to take it.
    pub fn deliver(&self, to: Address<'_>, reply: Reply) -> Result<Handoff, Reply> {
        let Some(held) = self.by_key.get(to.key) else { return Err(reply) };
        self.offer(&held, to, reply)
    }

    fn offer(&self, held: &Held, to: Address<'_>, reply: Reply) -> Result<Handoff, Reply> {
        if !held.token.matches(to.token) {
            return Ok(Handoff::Settled(Outcome::InvalidToken));
        }
        let (pool, charge) = &mut *held.state.lock();
        if !self.pays_for_more(pool, charge) {
            return Ok(Handoff::Settled(Outcome::Busy));
        }
        pool.offer(reply)
    }

    /// A pool pays for what it holds before it takes more. Within its first step it always may.
    fn pays_for_more(&self, pool: &Pool, charge: &mut Charge) -> bool {
        let share = share(pool);
        share == 0 || (self.budget.has_room_for(CHARGE_STEP) && charge.grow_to(share).is_ok())
    }

    /// Takes replies, under one lock, for as long as the key's pool accepts them.
    pub fn pour(
        &self,
        to: Address<'_>,
        replies: &mut impl Iterator<Item = Reply>,
        mut accepted: impl FnMut(Handoff),
    ) {
        let held = self.by_key.get(to.key).filter(|held| held.token.matches(to.token));
        let Some(held) = held else { return };
        let (pool, charge) = &mut *held.state.lock();
        while pool.active_members() > 0
            && self.pays_for_more(pool, charge)
            && let Some(Ok(delivery)) = replies.next().map(|reply| pool.offer(reply))
        {
            accepted(delivery);
        }
    }

    /// As [`Self::deliver`], but a reply that finds no pool goes to `missed` before one can start.
    pub fn deliver_or<T>(
        &self,
        to: Address<'_>,
        reply: Reply,
        missed: impl FnOnce(Reply) -> T,
    ) -> Result<Handoff, T> {
        match self.by_key.entry(to.key.into()) {
            Entry::Occupied(held) => self.offer(held.get(), to, reply).map_err(missed),
            Entry::Vacant(_locked) => Err(missed(reply)),
        }
    }

    /// Whether `token` opens the key, if it is held.
    pub fn probe(&self, key: &str, token: &[u8]) -> Option<bool> {
        self.by_key.get(key).map(|held| held.token.matches(token))
    }

    /// Judges a newcomer on another node, if the key is held, and makes way for an unshared one.
    pub fn admit_elsewhere(
        &self,
        key: &str,
        token: &[u8],
        shared: bool,
    ) -> Option<Result<(), Refusal>> {
        let held = self.by_key.get(key).map(|held| Arc::clone(&held))?;
        let verdict = held.admits(token, shared).map(drop);
        if verdict.is_ok() && !shared {
            self.dismiss(&held, Dismissal::Replaced);
        }
        Some(verdict)
    }

    pub fn members_of(&self, key: &str) -> usize {
        self.by_key.get(key).map_or(0, |held| held.members())
    }

    pub fn is_full(&self, key: &str) -> bool {
        self.by_key.get(key).is_some_and(|held| !held.update(|pool| pool.has_room()))
    }

    pub fn keys(&self) -> impl Iterator<Item = Arc<str>> {
        self.by_key.iter().map(|held| Arc::clone(&held.key))
    }

    pub fn find(&self, text: &str, limit: usize) -> Vec<PoolListing> {
        listing::find(&self.by_key, text, limit, |key, held| PoolListing {
            key,
            shared: held.shared,
            members: held.members(),
        })
    }

    pub fn count(&self) -> usize {
        self.by_key.len()
    }

    pub fn close(&self) {
        self.closed.store(true, Relaxed);
        let pools: Vec<_> = self.by_key.iter().map(|held| Arc::clone(&held)).collect();
        for held in &pools {
            self.dismiss(held, Dismissal::ShuttingDown);
        }
    }

    fn dismiss(&self, held: &Arc<Held>, why: Dismissal) {
        self.shrink(held, |pool| pool.dismiss_all_but(None, why));
    }

    /// Applies a change that can leave the pool empty and replies stranded.
    fn shrink(&self, held: &Arc<Held>, change: impl FnOnce(&mut Pool) -> VecDeque<Parcel>) {
        let (mut stranded, redirected, mut carried) = {
            let (pool, charge) = &mut *held.state.lock();
            let stranded = change(pool);
            let carried = charge.split(stranded.iter().map(Parcel::uncharged).sum());
            charge.shrink_to(share(pool));
            (stranded, pool.take_redirected(), carried)
        };
        self.redirected.fetch_add(redirected, Relaxed);
        self.on_change.tell(&held.key);
        let entry = self.by_key.entry(Arc::clone(&held.key));
        // A new pool may hold the key by now.
        if let Entry::Occupied(current) = &entry
            && current.get().token.matches(held.token.expose())
        {
            let (pool, charge) = &mut *current.get().state.lock();
            stranded = pool.adopt(stranded);
            if stranded.is_empty() {
                charge.absorb(&mut carried);
                charge.shrink_to(share(pool));
            }
        }
        let to = Address { key: &held.key, token: held.token.expose(), psub_only: true };
        for mut parcel in stranded {
            if self.closed.load(Relaxed) && parcel.replier.is_some() {
                parcel.answer(Outcome::ShuttingDown);
            } else if let Some(rescue) = self.on_stranded.get().filter(|_| !parcel.replayed) {
                parcel.charge = Some(carried.split(parcel.uncharged()));
                rescue(to, parcel);
            } else {
                parcel.answer(Outcome::NoListeners);
            }
        }
        if let Entry::Occupied(current) = entry
            && current.get().members() == 0
        {
            current.remove();
        }
    }
}

/// The way for stored replies into a pool. Live ones may be held back until it resumes or is dropped.
pub struct Feed {
    held: Arc<Held>,
    holds_back: bool,
}

impl Feed {
    pub fn key(&self) -> &Arc<str> {
        &self.held.key
    }

    pub fn token(&self) -> &Token {
        &self.held.token
    }

    pub fn replay(&self, reply: Reply) -> Handoff {
        self.held.update(|pool| pool.replay(reply))
    }

    pub fn has_room(&self) -> bool {
        self.held.update(|pool| pool.has_room())
    }

    pub fn has_ended(&self) -> bool {
        self.held.members() == 0
    }

    pub fn resume(&mut self) {
        if std::mem::take(&mut self.holds_back) {
            self.held.update(Pool::resume);
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.resume();
    }
}

/// A psub's place in its pool. Dropping it counts as a crash, unless [`Self::leave`] says otherwise.
#[must_use = "dropping this leaves the pool"]
pub struct Membership {
    pools: Arc<Pools>,
    held: Arc<Held>,
    id: MemberId,
    departure: Departure,
    /// Present if the member asked for a replay.
    pub feed: Option<Feed>,
}

impl Membership {
    pub fn key(&self) -> &str {
        &self.held.key
    }

    /// See [`Pool::take`]. `write` runs under the pool's lock.
    pub fn take(&self, waker: &Waker, write: impl FnMut(&Reply) -> bool) -> Status {
        self.held.update(|pool| pool.take(self.id, waker, write))
    }

    pub fn mark_written(&self) {
        self.held.update(|pool| pool.mark_written(self.id));
    }

    pub fn confirm(&self, total: u64) {
        self.held.update(|pool| pool.confirm(self.id, total));
    }

    pub fn trim(&self) {
        self.held.update(|pool| pool.trim(self.id));
    }

    pub fn leave(mut self, how: Departure) {
        self.departure = how;
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.pools.shrink(&self.held, |pool| pool.leave(self.id, self.departure));
        self.pools.members.fetch_sub(1, Relaxed);
    }
}
