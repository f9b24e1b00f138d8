//! Lists and sums over all parts. Each part is read at an instant of its own. One that is down
//! fails a list, which would mislead without it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ::redis::FromRedisValue;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout_at};

use super::Shared;
use super::envelope::refuses_writes;
use super::operation::Effect::Passing;
use super::operation::{Family, Operation, exact};
use super::wire::{self, QueueReply, WorkerReply};
use crate::store::{QueueInfo, Result, StoreError, Summary, Worker};

/// Once a part has answered, how long the next may take before the rest are left out.
const PATIENCE: Duration = Duration::from_millis(500);

impl Shared {
    /// Up to `limit` items whose names sort after `after`, in as many scripts as they take. `ask`
    /// gets the lower end of the names and the room that is left.
    pub(super) async fn pages<T: FromRedisValue>(
        self: &Arc<Self>,
        mut after: Option<String>,
        limit: usize,
        ask: impl Fn(String, u64) -> Operation,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while items.len() < limit {
            let operation = ask(wire::names_after(after), exact(limit - items.len()));
            let page: Vec<T>;
            (page, after) = self.run(operation).await?;
            items.extend(page);
            if after.is_none() {
                break;
            }
        }
        Ok(items)
    }

    pub(super) fn describe(&self, reply: QueueReply) -> Result<QueueInfo> {
        let mut info = wire::queue(reply)?;
        info.waiting = self.signals.waiting(&info.name) + self.others_waiting.lock().on(&info.name);
        Ok(info)
    }

    pub(super) async fn queues(
        self: &Arc<Self>,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<QueueInfo>> {
        // Finding the page's last name first spares describing a page's worth in every part.
        let mut to = "+".to_owned();
        if self.part_keys.len() > 1 {
            let range = (wire::names_after(after.clone()), "+", exact(limit));
            let ask =
                |part| Operation::new(part, Family::Queues, "queue_names", Passing).arg(&range);
            let mut names = self.everywhere::<Vec<String>>(ask).await?.concat();
            names.sort_unstable();
            if let Some(last) = names.get(limit.saturating_sub(1)) {
                to = format!("[{last}");
            }
        }
        let to = &to;
        let list = |part| {
            self.pages::<QueueReply>(after.clone(), limit, move |from, room| {
                Operation::new(part, Family::Queues, "queues", Passing).arg((from, to, room))
            })
        };
        let mut queues = try_join_all(self.parts().map(list)).await?.concat();
        queues.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        queues.into_iter().take(limit).map(|reply| self.describe(reply)).collect()
    }

    pub(super) async fn workers(
        self: &Arc<Self>,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<Worker>> {
        let list = |part| {
            self.pages(after.as_ref().map(|name| format!("={name}")), limit, move |from, room| {
                Operation::new(part, Family::Workers, "workers", Passing).arg((from, room))
            })
        };
        let shares = try_join_all(self.parts().map(list)).await?;
        Ok(add_up(shares.into_iter().flatten()).take(limit).collect())
    }

    pub(super) async fn worker(&self, name: String) -> Result<Option<Worker>> {
        let name = wire::marked(&Some(name));
        let ask = |part| Operation::new(part, Family::Workers, "worker", Passing).arg(&name);
        Ok(add_up(self.everywhere::<Option<WorkerReply>>(ask).await?.into_iter().flatten()).next())
    }

    /// What each of `parts` answers, and why any did not. Fails only if none does.
    pub(super) async fn ask_those_up<T: FromRedisValue>(
        self: &Arc<Self>,
        parts: impl Iterator<Item = usize>,
        operation: impl Fn(usize) -> Operation,
    ) -> Result<(Vec<(usize, T)>, Option<StoreError>)> {
        let ask = |part| self.run(operation(part)).map(move |result| (part, result));
        let mut asked: FuturesUnordered<_> = parts.map(ask).collect();
        let (mut answers, mut deadline, mut lost) = (Vec::new(), None, None);
        loop {
            let next = match deadline {
                None => Ok(asked.next().await),
                Some(deadline) => timeout_at(deadline, asked.next()).await,
            };
            match next {
                Ok(Some((part, Ok(answer)))) => {
                    answers.push((part, answer));
                    deadline = Some(Instant::now() + PATIENCE);
                }
                Ok(Some((_, Err(error)))) => lost = Some(error),
                Ok(None) => break,
                Err(_) => {
                    let silent = format!("{} of its parts do not answer", asked.len());
                    lost.get_or_insert(StoreError::Unavailable(silent));
                    break;
                }
            }
        }
        match lost {
            Some(error) if answers.is_empty() => Err(error),
            lost => Ok((answers, lost)),
        }
    }

    /// A part that is down or silent counts as it was last heard.
    pub(super) async fn summary(self: &Arc<Self>) -> Result<Summary> {
        let ask = |part| Operation::new(part, Family::Upkeep, "summary", Passing);
        let (answers, lost) = self.ask_those_up::<(_, Option<String>)>(self.parts(), ask).await?;
        let mut read_only = Vec::new();
        for (part, (counts, refusal)) in answers {
            read_only.extend(refusal.as_deref().map(refuses_writes));
            if let Some(usage) = self.usage.lock().get_mut(part) {
                usage.counts = wire::counts(counts);
            }
        }
        let mut summary = self.figures.lock().clone();
        if read_only.len() == self.part_keys.len() {
            summary.failing = read_only.pop();
        } else {
            summary.degraded = lost.or(read_only.pop()).map(|error| error.to_string());
        }
        for usage in self.usage.lock().iter() {
            summary.queues += usage.queues;
            summary.reply_bytes += usage.reply_bytes;
            summary.counts += usage.counts;
        }
        Ok(summary)
    }
}

/// Makes one worker, by name, of what each part knows of it.
fn add_up(shares: impl Iterator<Item = WorkerReply>) -> impl Iterator<Item = Worker> {
    let mut workers = BTreeMap::<String, Worker>::new();
    for reply in shares {
        let share = wire::worker(reply);
        let Some(worker) = workers.get_mut(&share.name) else {
            workers.insert(share.name.clone(), share);
            continue;
        };
        worker.queues.extend(share.queues);
        worker.started = worker.started.min(share.started);
        worker.last_seen = worker.last_seen.max(share.last_seen);
        worker.processed += share.processed;
        worker.failed += share.failed;
        worker.registered |= share.registered;
    }
    workers.into_values()
}
