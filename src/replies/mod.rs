//! The rules of the esub protocol: who holds a key, and where a reply goes.

mod listing;
mod pool;
#[cfg(test)]
mod pool_tests;
mod pools;
mod reply;
mod waiters;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crate::base::budget::Budget;
use crate::base::liveness::Fault;
use crate::base::token::Token;
use crate::config::ReplySettings;
use crate::metrics::Sample;
pub use pool::{Departure, Parcel, Status};
use pools::Pools;
pub use pools::{Feed, Membership, Terms};
pub use reply::{Address, Dismissal, Handoff, Outcome, Refusal, Reply};
pub use waiters::Sub;
use waiters::Waiters;

/// A sub and a pool can hold the same key; the sub gets the next reply.
pub struct Replies {
    waiters: Arc<Waiters>,
    pools: Arc<Pools>,
    closed: AtomicBool,
    pub open_preps: AtomicUsize,
    dropped_members: [AtomicU64; 3],
}

/// Told of a key after its holders have changed. It may run under a shard's lock.
#[derive(Default)]
struct OnChange(OnceLock<Box<Observer>>);

type Observer = dyn Fn(&Arc<str>) + Send + Sync;

impl OnChange {
    fn tell(&self, key: &Arc<str>) {
        if let Some(observer) = self.0.get() {
            observer(key);
        }
    }
}

/// Which kinds of holder a look-up considers, in the order sub, psub.
#[derive(Clone, Copy, PartialEq)]
pub enum Holder {
    Sub,
    Psub,
    Either,
}

impl Replies {
    pub fn new(settings: ReplySettings, budget: Arc<Budget>) -> Arc<Self> {
        let window =
            pool::Window { replies: settings.psub_window.get(), bytes: settings.psub_window_bytes };
        Arc::new(Self {
            waiters: Arc::default(),
            pools: Arc::new(Pools::new(window, budget)),
            closed: AtomicBool::new(false),
            open_preps: AtomicUsize::new(0),
            dropped_members: Default::default(),
        })
    }

    pub fn subscribe(&self, key: &str, token: &[u8]) -> Result<Sub, Refusal> {
        self.waiters.register(key, token)
    }

    pub fn join(&self, terms: Terms<'_>) -> Result<Membership, Refusal> {
        self.pools.join(terms)
    }

    /// Acts at once, so replies reach a member in the order of the calls. Gives the reply back if
    /// nobody holds the key.
    pub fn deliver(&self, to: Address<'_>, reply: Reply) -> Result<Handoff, Reply> {
        self.deliver_to_sub(to, reply).or_else(|reply| self.pools.deliver(to, reply))
    }

    pub fn deliver_to_sub(&self, to: Address<'_>, reply: Reply) -> Result<Handoff, Reply> {
        if to.psub_only {
            Err(reply)
        } else {
            self.waiters.deliver(to, reply).map(Handoff::Settled)
        }
    }

    /// Delivers as many of `replies` as a pool takes at once, unless a sub comes first.
    pub fn pour(
        &self,
        to: Address<'_>,
        replies: &mut impl Iterator<Item = Reply>,
        accepted: impl FnMut(Handoff),
    ) {
        if to.psub_only || !self.has_sub(to.key) {
            self.pools.pour(to, replies, accepted);
        }
    }

    /// As [`Self::deliver`], but `missed` gets the reply before any psub can join. It must not call
    /// back into these replies.
    pub fn deliver_or<T>(
        &self,
        to: Address<'_>,
        reply: Reply,
        missed: impl FnOnce(Reply) -> T,
    ) -> Result<Handoff, T> {
        self.deliver(to, reply).or_else(|reply| self.pools.deliver_or(to, reply, missed))
    }

    /// Names who takes the replies that a pool's end leaves over, under the same rule.
    pub fn on_stranded(&self, rescue: impl Fn(Address<'_>, Parcel) + Send + Sync + 'static) {
        self.pools.on_stranded.get_or_init(|| Box::new(rescue));
    }

    /// What a reply that found no holder is told: it may be one that shutdown has sent away.
    pub fn unknown_key(&self) -> Outcome {
        if self.closed.load(Relaxed) { Outcome::ShuttingDown } else { Outcome::UnknownKey }
    }

    /// Whether `token` opens the key, if it is held.
    pub fn probe(&self, holder: Holder, key: &str, token: &[u8]) -> Option<bool> {
        let sub = (holder != Holder::Psub).then(|| self.waiters.probe(key, token)).flatten();
        sub.or_else(|| (holder != Holder::Sub).then(|| self.pools.probe(key, token)).flatten())
    }

    /// Every held key once, sorted.
    pub fn keys(&self) -> Vec<Arc<str>> {
        let mut keys: Vec<_> = self.waiters.keys().chain(self.pools.keys()).collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    pub fn count_dropped_member(&self, fault: Fault) {
        self.dropped_members[fault as usize].fetch_add(1, Relaxed);
    }

    /// Dismisses every holder and refuses new ones.
    pub fn close(&self) {
        self.closed.store(true, Relaxed);
        self.waiters.close();
        self.pools.close();
    }

    pub fn samples(&self) -> Vec<Sample> {
        let Pools { members, redirected, .. } = &*self.pools;
        let mut samples = vec![
            Sample::gauge("sub.waiting", "Subs waiting", self.waiters.count() as f64)
                .in_prometheus("sub_connected"),
            Sample::gauge("psub.connected", "Psubs connected", members.load(Relaxed) as f64),
            Sample::gauge("rep.waiting", "Preps connected", self.open_preps.load(Relaxed) as f64)
                .in_prometheus("prep_connected"),
            Sample::counter(
                "psub.redirected",
                "Replies moved to another pool member",
                redirected.load(Relaxed),
            ),
        ];
        let faults =
            [(Fault::NoReceipt, "receipt"), (Fault::Silent, "silent"), (Fault::Slow, "slow")];
        samples.extend(faults.map(|(fault, reason)| {
            let count = self.dropped_members[fault as usize].load(Relaxed);
            Sample::counter("psub.dropped", "Psubs that the server gave up on", count)
                .label("reason", reason)
        }));
        samples
    }
}

/// What a cluster needs to know, and to do on behalf of other nodes.
impl Replies {
    /// Names who is told when a sub comes or goes, and when a psub goes.
    pub fn on_change(&self, observer: impl Fn(&Arc<str>, Holder) + Clone + Send + Sync + 'static) {
        for (hook, holder) in
            [(&self.waiters.on_change, Holder::Sub), (&self.pools.on_change, Holder::Psub)]
        {
            let observer = observer.clone();
            hook.0.get_or_init(|| Box::new(move |key| observer(key, holder)));
        }
    }

    /// Each key, and whether it is a pool's.
    pub fn held_keys(&self) -> Vec<(Arc<str>, bool)> {
        let subs = self.waiters.keys().map(|key| (key, false));
        subs.chain(self.pools.keys().map(|key| (key, true))).collect()
    }

    pub fn has_sub(&self, key: &str) -> bool {
        self.waiters.probe(key, b"").is_some()
    }

    pub fn sub_token(&self, key: &str) -> Option<Token> {
        self.waiters.token(key)
    }

    pub fn yield_sub(&self, key: &str, token: &[u8]) -> Option<Result<(), Refusal>> {
        self.waiters.yield_to(key, token)
    }

    pub fn dismiss_sub(&self, key: &str, token: &[u8], why: Dismissal) {
        self.waiters.dismiss(key, token, why);
    }

    pub fn pool_members(&self, key: &str) -> usize {
        self.pools.members_of(key)
    }

    pub fn is_pool_full(&self, key: &str) -> bool {
        self.pools.is_full(key)
    }

    pub fn admit_elsewhere(
        &self,
        key: &str,
        token: &[u8],
        shared: bool,
    ) -> Option<Result<(), Refusal>> {
        self.pools.admit_elsewhere(key, token, shared)
    }
}
