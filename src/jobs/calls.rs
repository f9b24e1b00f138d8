//! Durable calls: a job whose pusher waits for the reply.

use tokio::time::Instant;

use super::live::is_live;
use super::{Queues, before};
use crate::base::hex::hex;
use crate::store::{
    Action, Answered, CallKey, CallOutcome, CallState, CallStatus, CallTicket, Content, Emitted,
    JobRef, KeyWatch, NewCall, NewJob, Output, QueueName, Result, Settle, Settled, TokenDigest,
};

/// Whether a reply to `key` answers a call.
pub fn is_answer_key(key: &str) -> bool {
    key.starts_with(CallKey::PREFIX)
}

/// A call that is being watched. Its job goes on when this is dropped.
pub struct Watched<'a> {
    queues: &'a Queues,
    ticket: &'a CallTicket,
    /// Begun before `state` was read, so that no outcome falls in between.
    watch: KeyWatch<'a>,
    pub state: CallState,
}

impl Watched<'_> {
    /// `None` if there is none by `deadline`.
    pub async fn outcome(&mut self, deadline: Instant) -> Result<Option<CallOutcome>> {
        let CallTicket { key, token, .. } = self.ticket;
        while self.state.outcome.is_none() && before(Some(deadline), self.watch.changed()).await {
            self.state.outcome = match self.watch.outcome(self.state.job) {
                Some(outcome) => Some(outcome),
                None => match self.queues.store().call_state(key.clone(), *token).await? {
                    Some(state) => state.outcome,
                    None => Some(CallOutcome::Failed("the reply was dropped".into())),
                },
            };
        }
        Ok(self.state.outcome.take())
    }
}

impl Queues {
    /// Makes the call, or joins the one that has its key.
    pub async fn begin_call<'a>(
        &'a self,
        ticket: &'a CallTicket,
        job: NewJob,
    ) -> Result<Watched<'a>> {
        let secret = hex(&rand::random::<[u8; 16]>()).into();
        let watch = self.store().signals().watch(ticket.key.as_str());
        let state = self.store().call(NewCall { ticket: ticket.clone(), secret, job }).await?;
        Ok(Watched { queues: self, ticket, watch, state })
    }

    /// Where a call stands once it has an outcome, or at `deadline`. It creates nothing.
    pub async fn follow_call(
        &self,
        key: &CallKey,
        token: TokenDigest,
        deadline: Instant,
    ) -> Result<Option<CallStatus>> {
        let mut watch = self.store().signals().watch(key.as_str());
        loop {
            let status = self.store().call_status(key.clone(), token).await?;
            if status.as_ref().is_none_or(|it| it.call.outcome.is_some())
                || deadline <= Instant::now()
            {
                return Ok(status);
            }
            before(Some(deadline), watch.changed()).await;
        }
    }

    /// Adds output to the call of a job that may be in any of `queues`. A live call keeps none.
    pub async fn emit(&self, queues: Vec<QueueName>, output: Output) -> Result<Emitted> {
        if is_live(output.lease.job) {
            let check = Settle { job: JobRef::Lease(output.lease), action: Action::Extend(None) };
            let is_held = self.settle_among(queues, vec![check]).await? == [Settled::Done];
            return Ok(if is_held { Emitted::Done } else { Emitted::NotHeld });
        }
        for queue in queues {
            match self.store().emit(queue, output.clone()).await? {
                Emitted::NotHeld => {}
                verdict => return Ok(verdict),
            }
        }
        Ok(Emitted::NotHeld)
    }

    /// Answers a call by the key and token of its `Esub-Reply-To`, and acks its job.
    pub async fn answer(&self, key: &str, token: &[u8], reply: Content) -> Result<Answered> {
        let Some(key) = CallKey::parse(key) else { return Ok(Answered::UnknownKey) };
        self.store().answer(key, TokenDigest::of(token), reply).await
    }
}
