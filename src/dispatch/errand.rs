//! One reply's way through a cluster: look its key up, then try each node that may hold it.
//!
//! Each step is started by the one before it ending, not by a task of its own. Look-ups end in the
//! order that they began and so do sends to one node, which keeps a key's replies in order.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::Dispatcher;
use crate::base::budget::{Charge, Exhausted, SMALL};
use crate::base::token::Token;
use crate::cluster::{
    self, Answer, Answering, Ask, Cluster, Found, Patience, Purpose, Question, Search,
};
use crate::config::node::NodeId;
use crate::dispatch::stored::{Fate, Stored};
use crate::replies::{Address, Outcome, Parcel};

/// A reply that got 200 has no replier to try again for it, so it waits out an outage itself.
const RETRIES: u8 = 60;
const RETRY: Duration = Duration::from_secs(1);

pub struct Errand {
    dispatcher: Arc<Dispatcher>,
    cluster: Arc<Cluster>,
    key: Arc<str>,
    token: Token,
    psub_only: bool,
    parcel: Parcel,
    origin: Origin,
    /// The nodes left to try, the next one last. The flag marks the holder of a sub.
    route: Vec<(NodeId, bool)>,
    /// The outcome if none of them takes it.
    miss: Outcome,
    /// The sub that the first look-up named. If that has gone, the next may be about to be listed.
    listed_sub: Option<(NodeId, u64)>,
    _charge: Charge,
    _tracked: TaskTrackerToken,
}

pub enum Origin {
    /// With where to say that it was stored, if it is to be.
    Replier(Option<oneshot::Sender<Stored>>),
    /// A pool on this node that has ended.
    Pool { retries: u8 },
}

impl Errand {
    pub fn start(
        dispatcher: &Arc<Dispatcher>,
        cluster: &Arc<Cluster>,
        to: Address<'_>,
        parcel: Parcel,
        origin: Origin,
    ) -> Result<(), Exhausted> {
        let mut charge = dispatcher.budget.charge();
        let uncharged = size_of::<Self>() + to.key.len() + parcel.reply.payload.len().min(SMALL);
        if let Origin::Replier(_) = origin {
            charge.grow(uncharged)?;
        }
        let errand = Box::new(Self {
            dispatcher: Arc::clone(dispatcher),
            cluster: Arc::clone(cluster),
            key: to.key.into(),
            token: Token::new(to.token),
            psub_only: to.psub_only,
            parcel,
            origin,
            route: Vec::new(),
            miss: Outcome::UnknownKey,
            listed_sub: None,
            _charge: charge,
            _tracked: dispatcher.errands.token(),
        });
        errand.look_up();
        Ok(())
    }

    fn look_up(self: Box<Self>) {
        let (cluster, key) = (Arc::clone(&self.cluster), Arc::clone(&self.key));
        let purpose = if self.psub_only { Purpose::ReplyToPsub } else { Purpose::Reply };
        let search = Search { purpose, patience: self.patience(), gone: None };
        cluster.directory.look_up(&key, search, |found| {
            let mut errand = self;
            let listed = found.as_ref().and_then(|found| found.holders.sub_claim());
            // Later replies could be stored ahead of one that went round again.
            errand.listed_sub = listed.filter(|_| !errand.psub_only && !errand.parcel.reply.kept);
            errand.plan(found);
        });
    }

    /// Passes over pools, which later replies may have reached meanwhile.
    fn look_for_next_sub(mut self: Box<Self>, gone: (NodeId, u64)) {
        let (cluster, key) = (Arc::clone(&self.cluster), Arc::clone(&self.key));
        let search = Search { purpose: Purpose::Look, patience: self.patience(), gone: Some(gone) };
        cluster.directory.look_up(&key, search, |found| {
            self.route.extend(found.and_then(|found| found.holders.sub).map(|node| (node, true)));
            self.try_next();
        });
    }

    /// A reply that is kept is often sent to nobody, and a waiting reader gets it from the store.
    fn patience(&self) -> Patience {
        match (self.psub_only, self.parcel.reply.kept) {
            (true, _) => Patience::NONE,
            (false, true) => Patience::BRIEF,
            (false, false) => Patience::FULL,
        }
    }

    fn plan(mut self: Box<Self>, found: Option<Found>) {
        let is_sure = found.as_ref().is_some_and(|found| !found.in_doubt);
        self.miss = if is_sure { Outcome::UnknownKey } else { Outcome::Unreachable };
        if let Some(Found { holders, .. }) = found {
            self.route.extend(holders.pool_in_turn().rev().map(|node| (node, false)));
            self.route.extend(holders.sub.filter(|_| !self.psub_only).map(|node| (node, true)));
        }
        // Our own holders need no directory.
        if self.route.is_empty() || !is_sure {
            self.route.insert(0, (self.cluster.id, !self.psub_only));
        }
        self.try_next();
    }

    fn try_next(mut self: Box<Self>) {
        let Some((node, for_sub)) = self.route.pop() else {
            return match (self.miss, self.listed_sub.take()) {
                (Outcome::UnknownKey, Some(gone)) => self.look_for_next_sub(gone),
                (miss, _) => self.finish(miss),
            };
        };
        let reply = self.parcel.reply.clone();
        let has_sharer_left = self.route.iter().any(|(_, for_sub)| !for_sub);
        let ask = Ask::Deliver {
            psub_only: !for_sub,
            kept: reply.kept,
            if_room: !for_sub && has_sharer_left,
        };
        let cluster = Arc::clone(&self.cluster);
        if node == cluster.id {
            match cluster::answer(
                &self.dispatcher.replies,
                ask,
                &self.key,
                self.token.expose(),
                || reply,
            ) {
                Answering::Now(answer) => self.hear(answer, for_sub),
                Answering::Later(delivery) => {
                    tokio::spawn(async move { self.hear(delivery.await.into(), for_sub) });
                }
            }
        } else if let Some(member) = cluster.member(node) {
            cluster.forwarded.fetch_add(1, Relaxed);
            let (key, token) = (Arc::clone(&self.key), self.token.clone());
            let question = Question { ask, key, token, reply: Some(reply) };
            cluster.peers.send(&member, question, move |answer| self.hear(answer, for_sub));
        } else {
            self.try_next();
        }
    }

    fn hear(mut self: Box<Self>, answer: Answer, from_sub: bool) {
        match Outcome::from(answer) {
            Outcome::UnknownKey => {}
            // The sub may have had it, and if not it is still the sub's.
            outcome @ (Outcome::InvalidToken | Outcome::Unreachable) if from_sub => {
                return self.finish(outcome);
            }
            // The pool's other nodes may yet take it.
            outcome @ (Outcome::InvalidToken | Outcome::Unreachable | Outcome::Busy) => {
                if self.miss != Outcome::Unreachable {
                    self.miss = outcome;
                }
            }
            outcome => return self.finish(outcome),
        }
        if self.dispatcher.called_back.is_cancelled() {
            self.route.clear();
        }
        self.try_next();
    }

    fn finish(mut self: Box<Self>, outcome: Outcome) {
        if let Origin::Pool { retries } = &mut self.origin
            && matches!(outcome, Outcome::Unreachable | Outcome::Busy)
            && self.parcel.replier.is_none()
            && *retries < RETRIES
            && !self.dispatcher.called_back.is_cancelled()
        {
            *retries += 1;
            tokio::spawn(async move {
                match tokio::time::timeout(RETRY, self.dispatcher.called_back.cancelled()).await {
                    Ok(()) => self.finish(outcome),
                    Err(_) => self.look_up(),
                }
            });
            return;
        }
        let Self { dispatcher, key, token, psub_only, mut parcel, origin, .. } = *self;
        let to = Address { key: &key, token: token.expose(), psub_only };
        match origin {
            Origin::Pool { .. } if outcome.is_success() || outcome == Outcome::Stranded => {
                parcel.answer(outcome);
            }
            Origin::Pool { .. } => dispatcher.strand(to, parcel),
            Origin::Replier(stored) => {
                parcel.answer(outcome);
                let fate = match outcome {
                    Outcome::UnknownKey => Some(Fate::Missed),
                    Outcome::Unreachable => parcel.reply.kept.then_some(Fate::Missed),
                    _ => (outcome.is_success() && parcel.reply.kept).then_some(Fate::Delivered),
                };
                if let Some((fate, stored)) = fate.zip(stored) {
                    dispatcher
                        .replay
                        .put(to, parcel.reply, fate, |result| drop(stored.send(result)));
                }
            }
        }
    }
}
