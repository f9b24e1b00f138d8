//! Takes a reply wherever it belongs: to a sub or a pool, to the call that it answers, or into the
//! store.

mod sending;

use std::sync::Arc;

use tokio::sync::oneshot;

use crate::config::ReplayMode;
use crate::queues::{Queues, is_answer_key};
use crate::replay::{Fate, NotStored, Replay, Stored};
use crate::replies::{Address, Delivery, Outcome, Parcel, Replies, Reply};
use crate::store::Answered;
pub use sending::{Report, Sending};

pub struct Courier {
    replies: Arc<Replies>,
    replay: Arc<Replay>,
    queues: Queues,
    mode: ReplayMode,
}

impl Courier {
    pub fn new(
        replies: &Arc<Replies>,
        replay: &Arc<Replay>,
        queues: &Queues,
        mode: ReplayMode,
    ) -> Arc<Self> {
        let (replies, replay) = (Arc::clone(replies), Arc::clone(replay));
        let courier = Arc::new(Self { replies, replay, queues: queues.clone(), mode });
        let rescuer = Arc::clone(&courier);
        courier.replies.on_stranded(move |to, parcel| rescuer.rescue(to, parcel));
        courier
    }

    /// Acts at once, so replies are delivered and stored in the order of the calls.
    pub fn send(&self, to: Address<'_>, mut reply: Reply) -> Sending {
        if is_answer_key(to.key) {
            return self.answer_call(to, reply);
        }
        reply.kept |= self.mode == ReplayMode::All;
        if !self.stores_when_missed(&reply) {
            let delivery = self.replies.deliver(to, reply);
            let unknown = |_| Delivery::Settled(self.replies.unknown_key());
            return Sending::Reply(delivery.unwrap_or_else(unknown), None);
        }
        let copy = reply.kept.then(|| reply.clone());
        match self.replies.deliver_or(to, reply, |reply| self.store(to, reply, Fate::Missed)) {
            Err(stored) => Sending::Reply(Delivery::Settled(Outcome::UnknownKey), Some(stored)),
            Ok(refused @ Delivery::Settled(outcome)) if !outcome.is_success() => {
                Sending::Reply(refused, None)
            }
            Ok(delivery) => {
                Sending::Reply(delivery, copy.map(|copy| self.store(to, copy, Fate::Delivered)))
            }
        }
    }

    fn stores_when_missed(&self, reply: &Reply) -> bool {
        reply.kept || self.mode != ReplayMode::Off
    }

    fn store(&self, to: Address<'_>, reply: Reply, fate: Fate) -> oneshot::Receiver<Stored> {
        let (done, stored) = oneshot::channel();
        self.replay.put(to, reply, fate, |result| drop(done.send(result)));
        stored
    }

    fn rescue(&self, to: Address<'_>, mut parcel: Parcel) {
        if !self.stores_when_missed(&parcel.reply) {
            return parcel.answer(Outcome::NoListeners);
        }
        self.replay.put(to, parcel.reply.clone(), Fate::Stranded, move |stored| {
            parcel.answer(if stored.is_ok() { Outcome::Stranded } else { Outcome::NoListeners });
        });
    }

    fn answer_call(&self, to: Address<'_>, reply: Reply) -> Sending {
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
