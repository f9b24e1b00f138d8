//! Lasting jobs and replies, which may belong to several parts.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Shared;
use super::operation::Effect::{Lasting, Passing};
use super::operation::{Effect, Family, Operation, exact, maybe};
use super::wire::{self, Body, marked};
use crate::store::{Job, NewJob, NewReply, Pushed, Result, StoreError, attribute_bytes};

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

/// Copies of content of this size or more, as a publish makes them, are sent and stored once.
const SHARED_FROM: usize = 4 << 10;

fn add_jobs(operation: &mut Operation, jobs: &[&NewJob]) {
    let is_large_copy = |one: &&NewJob, next: &&NewJob| {
        one.content.body.len() + attribute_bytes(&one.attributes) >= SHARED_FROM
            && std::ptr::eq::<[u8]>(&*one.content.body, &*next.content.body)
            && one.content.content_type == next.content.content_type
            && (&one.attributes, &one.trace) == (&next.attributes, &next.trace)
    };
    for copies in jobs.chunk_by(is_large_copy) {
        let mut body = if copies.len() == 1 { Body::Own } else { Body::Shared };
        for job in copies {
            wire::add_job(operation, job, std::mem::replace(&mut body, Body::AsBefore));
        }
    }
}

impl Shared {
    /// Across parts, every part is asked first, so a refusal or a part that is down adds nothing.
    /// A fault between the two steps can leave some parts with their jobs, and pushes that race
    /// there can together pass a limit.
    pub(super) async fn push(self: &Arc<Self>, jobs: &[NewJob]) -> Result<Vec<Pushed>> {
        let shares = share_out(jobs, |job| self.part_of(&job.queue));
        let step = |name: &str, effect: Effect, with_bodies: bool| -> Vec<Operation> {
            let operation = |(&part, share): (&usize, &Vec<usize>)| {
                let mut operation = Operation::new(part, Family::Flow, name, effect);
                let share: Vec<_> = share.iter().filter_map(|&index| jobs.get(index)).collect();
                if with_bodies {
                    add_jobs(&mut operation, &share);
                } else {
                    for NewJob { queue, unique, .. } in share {
                        let outline =
                            NewJob { unique: unique.clone(), ..NewJob::new(queue.clone(), "") };
                        wire::add_job(&mut operation, &outline, Body::Own);
                    }
                }
                operation
            };
            shares.iter().map(operation).collect()
        };
        let operations = if shares.len() <= 1 {
            step("push", Lasting, true)
        } else {
            let checks = self.run_joined::<u64>(step("check_push", Passing, false)).await;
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
        let mut operation = (self.on(&job.queue, Family::Jobs, "restore", Passing))
            .arg((job.origin.generation, pending.map(wire::nonce).unwrap_or_default(), job.id))
            .arg((job.priority, job.origin.position, job.origin.remember))
            .arg((job.attempts.saturating_sub(1), job.deferrals, job.seq, job.created))
            .arg((maybe(job.expires), marked(&job.label), marked(&job.unique), marked(&job.reason)))
            .arg((call, job.content.body.len()));
        wire::add_rare_fields(&mut operation, job);
        operation.push(marked(&job.worker)).push(wire::pack(
            &job.content,
            &job.attributes,
            &job.trace,
        ));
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
            let mut operation = Operation::new(part, Family::Replies, "put_replies", Lasting);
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
