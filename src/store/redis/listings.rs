//! Lists and sums over all parts. Each part is read at an instant of its own, and one that is
//! down fails the whole.

use std::collections::BTreeMap;

use ::redis::ToRedisArgs;

use super::Shared;
use super::operation::Effect::Passing;
use super::operation::{Family, Operation, exact};
use super::wire::{self, QueueReply, WorkerReply};
use crate::store::{QueueInfo, Result, Summary, Worker};

impl Shared {
    pub(super) fn describe(&self, reply: QueueReply) -> Result<QueueInfo> {
        let mut info = wire::queue(reply)?;
        info.waiting = self.signals.waiting(&info.name) + self.others_waiting.lock().on(&info.name);
        Ok(info)
    }

    pub(super) async fn queues(
        &self,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<QueueInfo>> {
        let from = wire::names_after(after);
        let page = |name, part, to: &str| {
            Operation::new(part, Family::Queues, name, Passing).arg((&from, to, exact(limit)))
        };
        // Finding the page's last name first spares describing a page's worth in every part.
        let mut to = "+".to_owned();
        if self.part_keys.len() > 1 {
            let names = self.everywhere::<Vec<String>>(|part| page("queue_names", part, "+"));
            let mut names = names.await?.concat();
            names.sort_unstable();
            if let Some(last) = names.get(limit.saturating_sub(1)) {
                to = format!("[{last}");
            }
        }
        let pages = self.everywhere::<Vec<QueueReply>>(|part| page("queues", part, &to)).await?;
        let mut queues: Vec<_> = pages.into_iter().flatten().collect();
        queues.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        queues.into_iter().take(limit).map(|reply| self.describe(reply)).collect()
    }

    /// Adds up what each part knows of each worker that `operation` finds.
    pub(super) async fn workers(
        &self,
        operation: &str,
        args: impl ToRedisArgs,
        limit: usize,
    ) -> Result<Vec<Worker>> {
        let ask = |part| Operation::new(part, Family::Workers, operation, Passing).arg(&args);
        let mut workers = BTreeMap::<String, Worker>::new();
        for reply in self.everywhere::<Vec<WorkerReply>>(ask).await?.into_iter().flatten() {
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
        Ok(workers.into_values().take(limit).collect())
    }

    pub(super) async fn summary(&self) -> Result<Summary> {
        let counts = self
            .everywhere(|part| Operation::new(part, Family::Upkeep, "summary", Passing))
            .await?;
        let mut summary = self.figures.lock().clone();
        counts.into_iter().for_each(|counts| summary.counts += wire::counts(counts));
        for usage in self.usage.lock().iter() {
            summary.queues += usage.queues;
            summary.reply_bytes += usage.reply_bytes;
        }
        Ok(summary)
    }
}
