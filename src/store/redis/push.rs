//! Adding jobs and replies, which may belong to several parts.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Shared;
use super::operation::Effect::{Adding, Lasting, Passing};
use super::operation::{Effect, Family, Operation, exact, maybe};
use super::wire::{self, marked};
use crate::store::{Job, NewJob, NewReply, Pushed, Result, StoreError};

/// For each part, the indexes of the items that belong there.
type Shares = BTreeMap<usize, Vec<usize>>;

fn share_out<T>(items: &[T], part_of: impl Fn(&T) -> usize) -> Shares {
    let mut shares = Shares::new();
    for (index, item) in items.iter().enumerate() {
        shares.entry(part_of(item)).or_default().push(index);
    }
    shares
}

/// Puts each part's results back in the order of the items.
fn gather<T>(shares: Shares, results: Vec<Vec<T>>) -> Vec<T> {
    let pairs = shares.into_values().zip(results).flat_map(|(at, it)| at.into_iter().zip(it));
    pairs.collect::<BTreeMap<_, _>>().into_values().collect()
}

impl Shared {
    /// Across parts, every part is asked first, so a refusal or a part that is down adds nothing.
    /// A fault between the two steps can leave some parts with their jobs, and pushes that race
    /// there can together pass a limit.
    pub(super) async fn push(self: &Arc<Self>, jobs: &[NewJob]) -> Result<Vec<Pushed>> {
        let shares = share_out(jobs, |job| self.part_of(&job.queue));
        let step = |name: &str, effect: Effect, with_bodies: bool| -> Vec<Operation> {
            let operation = |(&part, share): (&usize, &Vec<usize>)| {
                let mut operation = Operation::new(part, Family::Push, name, effect);
                for job in share.iter().filter_map(|&index| jobs.get(index)) {
                    if with_bodies {
                        wire::add_job(&mut operation, job);
                    } else {
                        let (queue, unique) = (job.queue.clone(), job.unique.clone());
                        wire::add_job(&mut operation, &NewJob { unique, ..NewJob::new(queue, "") });
                    }
                }
                operation
            };
            shares.iter().map(operation).collect()
        };
        let operations = if shares.len() <= 1 {
            step("push", Adding, true)
        } else {
            let checks = self.run_joined::<u64>(step("check_push", Adding, false)).await;
            let new_queues = checks.into_iter().sum::<Result<u64>>()?;
            let queues: u64 = self.usage.lock().iter().map(|usage| usage.queues).sum();
            if new_queues > 0 && queues + new_queues > exact(self.options.max_queues) {
                return Err(StoreError::TooManyQueues(self.options.max_queues));
            }
            step("push_checked", Lasting, true)
        };
        let pushed = self.run_joined::<Vec<(u64, bool)>>(operations).await;
        let pushed = pushed.into_iter().collect::<Result<_>>()?;
        Ok(gather(shares, pushed).into_iter().map(|(id, created)| Pushed { id, created }).collect())
    }

    pub(super) async fn restore(self: &Arc<Self>, job: &Job) -> Result<()> {
        // The step that removes the job may not have got through yet.
        let pending = self.holds.lock().nonce_of(job.id);
        let call = job.reply_to.as_ref().map_or("", |reply_to| reply_to.key.as_str());
        let operation = (self.on(&job.queue, Family::Push, "restore", Passing))
            .arg((job.origin.generation, pending.map(wire::nonce).unwrap_or_default(), job.id))
            .arg((job.priority, job.origin.position, job.origin.remember))
            .arg((job.attempts.saturating_sub(1), job.deferrals, job.seq, job.created))
            .arg((maybe(job.expires), marked(&job.label), marked(&job.unique), marked(&job.reason)))
            .arg((call, job.content.body.len(), marked(&job.worker)))
            .arg(wire::pack(&job.content, &job.attributes));
        // Without replicas, since a restore that is repeated could revive a job finished since.
        self.run::<()>(operation).await?;
        if let Some(nonce) = pending {
            self.holds.lock().release(job.id, nonce);
        }
        Ok(())
    }

    /// Across parts, a fault can leave some parts with their replies. Each part counts the others'
    /// bytes as this node last heard of them, so replies that race can together pass the cap.
    pub(super) async fn put_replies(
        self: &Arc<Self>,
        replies: &[NewReply],
    ) -> Result<Vec<Option<u64>>> {
        let shares = share_out(replies, |reply| self.part_of_key(&reply.key));
        let operation = |(&part, share): (&usize, &Vec<usize>)| {
            let mut operation = Operation::new(part, Family::Replies, "put_replies", Adding);
            for reply in share.iter().filter_map(|&index| replies.get(index)) {
                operation.push(&reply.key).push(&reply.token.0[..]);
                operation.push((reply.missed, reply.size())).push(wire::pack_reply(&reply.content));
            }
            operation
        };
        let results = self.run_joined(shares.iter().map(operation).collect()).await;
        let seqs = shares.values().zip(results).map(|(share, result)| match result {
            Err(StoreError::StoreFull) => Ok(vec![None; share.len()]),
            result => result,
        });
        let seqs = seqs.collect::<Result<_>>()?;
        Ok(gather(shares, seqs))
    }
}
