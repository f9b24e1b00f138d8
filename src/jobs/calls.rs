//! Calls: a job whose pusher waits for the reply.

use tokio::time::Instant;
use uuid::Uuid;

use super::{Queues, before};
use crate::store::{
    Answered, CallKey, CallOutcome, CallState, Content, NewCall, NewJob, Result, TokenDigest,
};

/// Whether a reply to `key` belongs to [`Queues::answer`].
pub fn is_answer_key(key: &str) -> bool {
    key.starts_with(CallKey::PREFIX)
}

pub struct Call {
    /// Made from the job's queue and the caller's id for the call.
    pub key: CallKey,
    pub id: String,
    pub token: TokenDigest,
    pub job: NewJob,
}

impl Queues {
    /// Makes the call, or joins the one that has its key.
    pub async fn begin_call(&self, Call { key, id, token, job }: Call) -> Result<CallState> {
        let secret = Uuid::new_v4().simple().to_string();
        self.store().call(NewCall { key, id, token, secret, job }).await
    }

    /// Waits until the call that was last seen in `state` has an outcome, or until `deadline`.
    /// The job goes on when the wait ends or is cancelled.
    pub async fn wait_for_call(
        &self,
        key: &CallKey,
        token: TokenDigest,
        mut state: CallState,
        deadline: Option<Instant>,
    ) -> Result<CallState> {
        let mut watch = self.store().signals().watch(key.as_str());
        while state.outcome.is_none() {
            match self.store().call_state(key.clone(), token).await? {
                Some(current) => state = current,
                None => state.outcome = Some(CallOutcome::Failed("the reply was dropped".into())),
            }
            if state.outcome.is_none() && !before(deadline, watch.changed()).await {
                break;
            }
        }
        Ok(state)
    }

    /// Answers a call by the key and token of its `Esub-Reply-To`, and acks its job.
    pub async fn answer(&self, key: &str, token: &[u8], reply: Content) -> Result<Answered> {
        let Some(key) = CallKey::parse(key) else { return Ok(Answered::UnknownKey) };
        self.store().answer(key, TokenDigest::of(token), reply).await
    }
}
