//! Takes a reply wherever it belongs: to a sub or a pool on any node, to the call that it answers,
//! or into the store.

mod errand;
mod sending;
pub mod stored;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::base::budget::{Budget, Exhausted};
use crate::base::token::Token;
use crate::cluster::{Ask, Cluster, Question};
use crate::config::ReplayMode;
use crate::config::node::NodeId;
use crate::dispatch::stored::{Fate, NotStored, Replay, Stored};
use crate::jobs::{Queues, is_answer_key, live};
use crate::metrics::Sample;
use crate::replies::{Address, Handoff, Holder, Outcome, Parcel, Replies, Reply};
use crate::store::Answered;
use errand::{Errand, Origin};
pub use sending::{Report, Sending};

pub struct Dispatcher {
    replies: Arc<Replies>,
    replay: Arc<Replay>,
    queues: Queues,
    cluster: Option<Arc<Cluster>>,
    budget: Arc<Budget>,
    mode: ReplayMode,
    errands: TaskTracker,
    called_back: CancellationToken,
    stranded: AtomicU64,
}

impl Dispatcher {
    pub fn new(
        replies: &Arc<Replies>,
        replay: &Arc<Replay>,
        queues: &Queues,
        cluster: Option<&Arc<Cluster>>,
        budget: &Arc<Budget>,
        mode: ReplayMode,
    ) -> Arc<Self> {
        let dispatcher = Arc::new(Self {
            replies: Arc::clone(replies),
            replay: Arc::clone(replay),
            queues: queues.clone(),
            cluster: cluster.cloned(),
            budget: Arc::clone(budget),
            mode,
            errands: TaskTracker::new(),
            called_back: CancellationToken::new(),
            stranded: AtomicU64::new(0),
        });
        let rescuer = Arc::clone(&dispatcher);
        replies.on_stranded(move |to, parcel| match &rescuer.cluster {
            // What a pool leaves brings its charge, so it is never refused.
            Some(cluster) => {
                drop(Errand::start(&rescuer, cluster, to, parcel, Origin::Pool { retries: 0 }))
            }
            None => rescuer.strand(to, parcel),
        });
        dispatcher
    }

    /// Acts at once, so replies are delivered and stored in the order of the calls.
    pub fn send(self: &Arc<Self>, to: Address<'_>, mut reply: Reply) -> Sending {
        if is_answer_key(to.key) {
            return self.answer_call(to, reply);
        }
        reply.kept |= self.mode == ReplayMode::All;
        if let Some(cluster) = &self.cluster {
            return self.send_in_cluster(cluster, to, reply);
        }
        if !self.stores_when_missed(&reply) {
            let delivery = self.replies.deliver(to, reply);
            let unknown = |_| Handoff::Settled(self.replies.unknown_key());
            return Sending::Reply(delivery.unwrap_or_else(unknown), None);
        }
        let copy = reply.kept.then(|| reply.clone());
        match self.replies.deliver_or(to, reply, |reply| self.store(to, reply, Fate::Missed)) {
            Err(stored) => Sending::Reply(Handoff::Settled(Outcome::UnknownKey), Some(stored)),
            Ok(delivery) => self.keep(to, delivery, copy),
        }
    }

    /// Sends replies to one address, in order, and stops before the first that the budget refuses.
    pub fn send_all(
        self: &Arc<Self>,
        to: Address<'_>,
        mut replies: impl Iterator<Item = Reply>,
        sendings: &mut Vec<Sending>,
    ) {
        if self.cluster.is_none() && self.mode != ReplayMode::All && !is_answer_key(to.key) {
            let accepted = |delivery| sendings.push(Sending::Reply(delivery, None));
            self.replies.pour(to, &mut replies, accepted);
        }
        let rest = replies.map(|reply| self.send(to, reply));
        sendings.extend(rest.take_while(|sending| sending.settled() != Some(Outcome::Busy)));
    }

    /// Only a sub on this node is sure to come first, so all else waits for the directory.
    fn send_in_cluster(
        self: &Arc<Self>,
        cluster: &Arc<Cluster>,
        to: Address<'_>,
        mut reply: Reply,
    ) -> Sending {
        if !to.psub_only && self.replies.probe(Holder::Sub, to.key, to.token) == Some(true) {
            let copy = reply.kept.then(|| reply.clone());
            match self.replies.deliver_to_sub(to, reply) {
                Ok(delivery) => return self.keep(to, delivery, copy),
                Err(returned) => reply = returned,
            }
        }
        let (replier, outcome) = oneshot::channel();
        let (storer, stored) = self.stores_when_missed(&reply).then(oneshot::channel).unzip();
        let parcel = Parcel::new(reply, Some(replier));
        match Errand::start(self, cluster, to, parcel, Origin::Replier(storer)) {
            Ok(()) => Sending::Reply(Handoff::Pending(outcome), stored),
            Err(Exhausted) => Sending::Reply(Handoff::Settled(Outcome::Busy), None),
        }
    }

    /// Stores the copy of a reply, unless its holder refused it.
    fn keep(&self, to: Address<'_>, delivery: Handoff, copy: Option<Reply>) -> Sending {
        let is_refused = matches!(delivery, Handoff::Settled(outcome) if !outcome.is_success());
        let stored = copy.filter(|_| !is_refused).map(|copy| self.store(to, copy, Fate::Delivered));
        Sending::Reply(delivery, stored)
    }

    /// At shutdown: resolves once no reply is on its way to another node.
    pub async fn finished(&self) {
        self.errands.close();
        self.errands.wait().await;
    }

    /// At shutdown: stops waiting for other nodes, so that what is on its way counts as missed.
    pub fn call_back(&self) {
        tracing::warn!(replies = self.errands.len(), "giving up on replies that no node has taken");
        self.called_back.cancel();
        if let Some(cluster) = &self.cluster {
            cluster.peers.keep_only(&Default::default());
        }
    }

    pub fn sample(&self) -> Sample {
        const HELP: &str = "Accepted replies that were unconfirmed when a pool's last member left";
        Sample::counter("psub.stranded", HELP, self.stranded.load(Relaxed))
    }

    fn stores_when_missed(&self, reply: &Reply) -> bool {
        reply.kept || self.mode != ReplayMode::Off
    }

    fn store(&self, to: Address<'_>, reply: Reply, fate: Fate) -> oneshot::Receiver<Stored> {
        let (done, stored) = oneshot::channel();
        self.replay.put(to, reply, fate, |result| drop(done.send(result)));
        stored
    }

    /// No pool is left for the reply.
    fn strand(&self, to: Address<'_>, mut parcel: Parcel) {
        self.stranded.fetch_add(parcel.replier.is_none().into(), Relaxed);
        if !self.stores_when_missed(&parcel.reply) {
            return parcel.answer(Outcome::NoListeners);
        }
        let fate = Fate::Stranded(parcel.charge.take());
        self.replay.put(to, parcel.reply.clone(), fate, move |stored| {
            parcel.answer(if stored.is_ok() { Outcome::Stranded } else { Outcome::NoListeners });
        });
    }

    /// A live call is only on the node that its key names.
    fn answer_live(&self, node: NodeId, to: Address<'_>, mut reply: Reply) -> Sending {
        let elsewhere = self.cluster.as_ref().filter(|cluster| cluster.id != node);
        let Some((cluster, member)) = elsewhere.and_then(|it| Some((it, it.member(node)?))) else {
            // The caller keeps it until it has been read.
            reply.payload = match reply.payload.into_whole(&self.budget) {
                Ok(whole) => whole.into(),
                Err(Exhausted) => return Sending::Reply(Handoff::Settled(Outcome::Busy), None),
            };
            let outcome = match self.queues.answer_live(to.token, (&reply).into()) {
                Answered::Done => Outcome::Delivered,
                Answered::InvalidToken => Outcome::InvalidToken,
                Answered::UnknownKey | Answered::NoRoom => Outcome::UnknownKey,
            };
            return Sending::Reply(Handoff::Settled(outcome), None);
        };
        let (done, outcome) = oneshot::channel();
        let ask = Ask::Deliver { psub_only: false, kept: false, if_room: false };
        let (key, token) = (to.key.into(), Token::new(to.token));
        let question = Question { ask, key, token, reply: Some(reply) };
        cluster.peers.send(&member, question, |answer| _ = done.send(answer.into()));
        Sending::Reply(Handoff::Pending(outcome), None)
    }

    fn answer_call(&self, to: Address<'_>, reply: Reply) -> Sending {
        if let Some(node) = live::node_of(to.key) {
            return self.answer_live(node, to, reply);
        }
        let (queues, key, token) = (self.queues.clone(), to.key.to_owned(), to.token.to_owned());
        let (done, answered) = oneshot::channel();
        tokio::spawn(async move {
            drop(done.send(match queues.answer(&key, &token, (&reply).into()).await {
                Ok(Answered::Done) => Ok(Outcome::Delivered),
                Ok(Answered::UnknownKey) => Ok(Outcome::UnknownKey),
                Ok(Answered::InvalidToken) => Ok(Outcome::InvalidToken),
                Ok(Answered::NoRoom) => Err(NotStored::Full),
                Err(error) => Err(error.into()),
            }));
        });
        Sending::Answer(answered)
    }
}
