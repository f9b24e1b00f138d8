//! Calls. Each lies in the part of the queue that its key names.

use std::sync::Arc;

use super::Shared;
use super::operation::Effect::{Lasting, Vouching};
use super::operation::{Effect, Family, Operation};
use super::wire::{self, Body, CallReply};
use crate::store::*;

impl Shared {
    /// `None` if the key names no queue.
    fn on_call(
        &self,
        (key, guard): (&CallKey, TokenDigest),
        family: Family,
        name: &str,
        effect: Effect,
    ) -> Option<Operation> {
        Some(self.on(&key.queue()?, family, name, effect).arg(key.as_str()).arg(&guard.0[..]))
    }

    pub(super) async fn call(self: &Arc<Self>, call: NewCall) -> Result<CallState> {
        let NewCall { ticket: CallTicket { key, id, token, .. }, secret, job } = call;
        let mut operation = Operation::new(self.part_of(&job.queue), Family::Flow, "call", Lasting);
        let secret_digest = TokenDigest::of(secret.as_bytes());
        operation.push(key.as_str()).push(&token.0[..]).push(&*secret).push(&secret_digest.0[..]);
        wire::add_job(operation.push(wire::marked(&Some(id))), &job, Body::Own);
        wire::call_state(self.run(operation).await?)
    }

    /// It waits for replicas, or a failover could undo the outcome that a caller was given.
    pub(super) async fn call_state(
        self: &Arc<Self>,
        key: &CallKey,
        token: TokenDigest,
    ) -> Result<Option<CallState>> {
        let operation = self.on_call((key, token), Family::Flow, "call_state", Vouching);
        let Some(operation) = operation else { return Ok(None) };
        self.run::<Option<_>>(operation).await?.map(wire::call_state).transpose()
    }

    /// A caller whose call got no clear answer learns from this that it need not repeat it.
    pub(super) async fn call_status(
        self: &Arc<Self>,
        key: &CallKey,
        token: TokenDigest,
    ) -> Result<Option<CallStatus>> {
        let operation = self.on_call((key, token), Family::Jobs, "call_status", Vouching);
        let Some(operation) = operation else { return Ok(None) };
        let found: Option<(CallReply, Option<_>)> = self.run(operation).await?;
        let Some((call, job)) = found else { return Ok(None) };
        let progress = |(state, ahead, attempts)| {
            wire::state(state).map(|state| CallProgress { state, ahead, attempts })
        };
        Ok(Some(CallStatus { call: wire::call_state(call)?, job: job.map(progress).transpose()? }))
    }

    pub(super) async fn cancel_call(
        self: &Arc<Self>,
        key: &CallKey,
        token: TokenDigest,
    ) -> Result<CallCancel> {
        let operation = self.on_call((key, token), Family::Jobs, "cancel_call", Lasting);
        let Some(operation) = operation else { return Ok(CallCancel::Unknown) };
        Ok(match &*self.run::<String>(operation).await? {
            "done" => CallCancel::Done,
            "has_outcome" => CallCancel::HasOutcome,
            _ => CallCancel::Unknown,
        })
    }

    pub(super) async fn answer(
        self: &Arc<Self>,
        key: &CallKey,
        secret: TokenDigest,
        reply: &Content,
    ) -> Result<Answered> {
        let operation = self.on_call((key, secret), Family::Flow, "answer", Lasting);
        let Some(operation) = operation else { return Ok(Answered::UnknownKey) };
        let operation = operation.arg(wire::answer_size(reply)).arg(wire::pack_reply(reply));
        Ok(match &*self.run::<String>(operation).await? {
            "done" => Answered::Done,
            "invalid_token" => Answered::InvalidToken,
            "no_room" => Answered::NoRoom,
            _ => Answered::UnknownKey,
        })
    }
}
