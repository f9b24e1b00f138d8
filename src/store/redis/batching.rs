//! Operations of one kind that arrive while another is under way share the next script call.
//! Starting a script costs Redis more than a job does, so this is what sets its ceiling.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use ::redis::{Cmd, FromRedisValue};
use foldhash::HashMap;
use futures_util::future::join_all;
use tokio::sync::oneshot;

use super::Shared;
use super::envelope::{Kind, closed};
use super::operation::{Effect, Operation, args_of};
use crate::redis::{self, Value, parse};
use crate::store::Result;

/// A call carries at most this many operations, and after the first at most this many bytes.
const MOST_OPERATIONS: usize = 128;
const MOST_BYTES: usize = 64 << 10;

/// Turns of the runtime: one to send an answer, one to read the next request, and one to spare.
const IDLE_TURNS: u8 = 3;

/// The result, and whether the operation may have run although it failed.
type Returned = (Result<Value>, bool);

struct Pending {
    args: Cmd,
    commits: bool,
    outcome: oneshot::Sender<Returned>,
}

/// A kind is listed for as long as a task works through its line.
#[derive(Default)]
pub struct Lines(HashMap<Kind, VecDeque<Pending>>);

impl Shared {
    pub(super) async fn run<T: FromRedisValue>(
        self: &Arc<Self>,
        operation: Operation,
    ) -> Result<T> {
        self.run_or_doubt(operation).await.0
    }

    pub(super) async fn run_joined<T: FromRedisValue>(
        self: &Arc<Self>,
        operations: Vec<Operation>,
    ) -> Vec<Result<T>> {
        join_all(operations.into_iter().map(|operation| self.run(operation))).await
    }

    /// Also says whether the operation may have run although it failed. Operations of one kind
    /// run in the order of these calls.
    pub(super) async fn run_or_doubt<T: FromRedisValue>(
        self: &Arc<Self>,
        operation: Operation,
    ) -> (Result<T>, bool) {
        if self.closed.is_cancelled() {
            return (Err(closed()), false);
        }
        let (sender, outcome) = oneshot::channel();
        let (kind, commits) = (self.kind_of(&operation), operation.effect == Effect::Lasting);
        let pending = Pending { args: operation.args, commits, outcome: sender };
        match self.lines.lock().0.entry(kind) {
            Entry::Occupied(line) => line.into_mut().push_back(pending),
            Entry::Vacant(line) => {
                line.insert([pending].into());
                tokio::spawn(self.clone().work_through(kind));
            }
        }
        let (result, doubt) = outcome.await.unwrap_or_else(|_| (Err(closed()), true));
        (result.and_then(|value| Ok(parse(value)?)), doubt)
    }

    async fn work_through(self: Arc<Self>, kind: Kind) {
        while let Some(mut batch) = self.next_batch(kind) {
            let request = self.request(kind, batch.iter().map(|pending| &pending.args));
            // The first always runs, and only it can be large.
            if let Some(first) = batch.front_mut() {
                first.args = Cmd::new();
            }
            let reply = self.link.run(request).await;
            let doubt = matches!(reply, Err(redis::Error::Unconfirmed(_)));
            let carried = batch.len();
            let commits = batch.iter().any(|pending| pending.commits);
            let outcomes = match self.open_envelope(kind, commits, reply) {
                Ok(results) => results.into_iter().map(|result| (result, false)).collect(),
                Err(error) => vec![(Err(error), doubt); batch.len()],
            };
            for (outcome, pending) in
                outcomes.into_iter().zip(std::iter::from_fn(|| batch.pop_front()))
            {
                let _ = pending.outcome.send(outcome);
            }
            // The script stops when it has done enough for one go.
            let answered = carried - batch.len();
            if let Some(line) = self.lines.lock().0.get_mut(&kind) {
                batch.into_iter().rev().for_each(|pending| line.push_front(pending));
            }
            if answered > 1 {
                self.gather(kind, answered).await;
            }
        }
    }

    /// Those who were just answered tend to come straight back, and a call that takes them too
    /// saves Redis a script and a sync. This waits for no timer: only while they keep arriving.
    async fn gather(&self, kind: Kind, answered: usize) {
        let waiting = || self.lines.lock().0.get(&kind).map_or(0, VecDeque::len);
        let (mut seen, mut idle_turns) = (waiting(), 0);
        let everyone = (seen + answered).min(MOST_OPERATIONS);
        while seen < everyone && idle_turns < IDLE_TURNS {
            tokio::task::yield_now().await;
            let now = waiting();
            (seen, idle_turns) = (now, if now > seen { 0 } else { idle_turns + 1 });
        }
    }

    fn next_batch(&self, kind: Kind) -> Option<VecDeque<Pending>> {
        let mut lines = self.lines.lock();
        let line = lines.0.get_mut(&kind)?;
        let Some(first) = line.pop_front() else {
            lines.0.remove(&kind);
            return None;
        };
        let (mut batch, mut bytes) = (VecDeque::from([first]), 0);
        let mut fits = |pending: &mut Pending| {
            bytes += args_of(&pending.args).map(<[u8]>::len).sum::<usize>();
            bytes <= MOST_BYTES
        };
        while batch.len() < MOST_OPERATIONS
            && let Some(next) = line.pop_front_if(&mut fits)
        {
            batch.push_back(next);
        }
        Some(batch)
    }
}
