//! Taking and settling jobs, such that an answer that Redis never gave loses none.

use std::sync::Arc;

use super::Shared;
use super::operation::Effect::{Lasting, Passing, Vouching};
use super::operation::{Effect, Family, Operation, exact, maybe};
use super::session::RETRY;
use super::wire::{self, JobReply};
use crate::store::*;

/// A take that may have run. Dropped before its jobs are in hand, it is taken back.
struct Attempt<'a> {
    shared: &'a Arc<Shared>,
    part: usize,
    queues: &'a [QueueName],
    nonce: u64,
    /// Whether its leases are the session's.
    bound: bool,
    /// The take's, so that undoing it cannot overtake it.
    effect: Effect,
    in_doubt: bool,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let Self { shared, part, nonce, bound, effect, .. } = *self;
        if self.in_doubt {
            let mut undo = Operation::new(part, Family::Flow, "undo_take", effect);
            undo.push((wire::nonce(nonce), bound));
            for queue in self.queues {
                undo.push(&**queue);
            }
            let shared_too = shared.clone();
            shared.spawn(async move {
                while shared_too.run_until_done::<bool>(&undo).await {}
                shared_too.holds.lock().end_take(nonce);
            });
        } else if bound {
            shared.holds.lock().end_take(nonce);
        }
    }
}

impl Shared {
    /// Across parts, queues are still tried in order, but not at one instant, and the ones after
    /// the last that was needed are not created. A fault after the first job ends the take early.
    pub(super) async fn take(self: &Arc<Self>, take: &Take) -> Result<Taken> {
        let (mut taken, mut bytes) = (Taken::default(), 0);
        for queues in take.queues.chunk_by(|one, next| self.part_of(one) == self.part_of(next)) {
            let room = (take.max_jobs - taken.jobs.len(), take.max_bytes.max(1) - bytes);
            let more = match self.take_in_part(take, queues, room).await {
                Err(_) if !taken.jobs.is_empty() => break,
                more => more?,
            };
            bytes += more.jobs.iter().map(|job| job.content.body.len()).sum::<usize>();
            taken.jobs.extend(more.jobs);
            taken.unfinished = more.unfinished;
            if more.unfinished
                || taken.jobs.len() >= take.max_jobs
                || bytes >= take.max_bytes.max(1)
            {
                break;
            }
        }
        Ok(taken)
    }

    async fn take_in_part(
        self: &Arc<Self>,
        take: &Take,
        queues: &[QueueName],
        (max_jobs, max_bytes): (usize, usize),
    ) -> Result<Taken> {
        let part = queues.first().map_or(0, |queue| self.part_of(queue));
        let nonce = fastrand::u64(..1 << 47);
        // A job that is to be removed is leased first: its only copy must not be on the wire.
        let (session_span, lease) = match take.hold {
            Hold::Timed(span) => (None, span.map(wire::millis)),
            Hold::Connection | Hold::Remove => (Some(self.session_span()), None),
        };
        let removes = take.hold == Hold::Remove;
        let no_limit = !take.limit_attempts || removes;
        // A replica that takes over must know of that lease, or the job would be delivered again.
        let effect = if removes { Vouching } else { Passing };
        let mut operation = (Operation::new(part, Family::Flow, "take", effect))
            .arg((wire::nonce(nonce), maybe(session_span), maybe(lease)))
            .arg((exact(max_jobs), exact(max_bytes)))
            .arg((wire::marked(&take.label), wire::marked(&take.worker)))
            .arg((take.on_expiry == Place::Front, no_limit, removes))
            .arg((take.create_queues, take.ignore_pause));
        for queue in queues {
            operation.push(&**queue);
        }
        let bound = session_span.is_some();
        if bound {
            self.holds.lock().begin_take(nonce, part);
        }
        let mut attempt =
            Attempt { shared: self, part, queues, nonce, bound, effect, in_doubt: true };
        let (reply, in_doubt) = self.run_or_doubt::<(Vec<JobReply>, bool)>(operation).await;
        let (jobs, unfinished) = reply.inspect_err(|_| attempt.in_doubt = in_doubt)?;
        let jobs = jobs.into_iter().map(wire::job).collect::<Result<_>>()?;
        let mut taken = Taken { jobs, unfinished };
        if removes {
            self.remove(part, nonce, &mut taken).await;
        } else {
            for job in &mut taken.jobs {
                job.lease = Some(Lease { job: job.id, nonce });
            }
            if bound {
                self.holds.lock().hold(part, nonce, &taken.jobs);
            }
        }
        attempt.in_doubt = false;
        Ok(taken)
    }

    /// Removes jobs that have just been leased. If Redis is lost now they are delivered all the
    /// same, and removed when it is back.
    async fn remove(self: &Arc<Self>, part: usize, nonce: u64, taken: &mut Taken) {
        if taken.jobs.is_empty() {
            return;
        }
        let mut removal = Operation::new(part, Family::Flow, "settle", Lasting);
        for job in &taken.jobs {
            wire::add_removal(&mut removal, &job.queue, Lease { job: job.id, nonce });
        }
        if let Ok(verdicts) = self.run::<Vec<u8>>(removal.clone()).await {
            // A purge, a cancel or the end of the session can come between the two steps.
            let mut verdicts = verdicts.into_iter().map(verdict);
            taken.jobs.retain(|_| verdicts.next() == Some(Settled::Done));
            taken.unfinished |= taken.jobs.is_empty();
            return;
        }
        self.holds.lock().hold(part, nonce, &taken.jobs);
        let (shared, ids): (_, Vec<_>) =
            (self.clone(), taken.jobs.iter().map(|it| it.id).collect());
        self.spawn(async move {
            shared.run_until_done::<()>(&removal).await;
            ids.into_iter().for_each(|id| shared.holds.lock().release(id, nonce));
        });
    }

    pub(super) async fn settle(
        self: &Arc<Self>,
        queue: &str,
        settles: &[Settle],
    ) -> Result<Vec<Settled>> {
        let is_promise =
            |settle: &Settle| matches!(settle.action, Action::Ack(_) | Action::Nack(_));
        let effect = if settles.iter().any(is_promise) { Lasting } else { Passing };
        let mut operation = Operation::new(self.part_of(queue), Family::Flow, "settle", effect);
        for settle in settles {
            wire::add_settle(&mut operation, queue, settle.job, &settle.action);
        }
        let verdicts: Vec<_> =
            self.run::<Vec<u8>>(operation).await?.into_iter().map(verdict).collect();
        let mut holds = self.holds.lock();
        for (settle, verdict) in settles.iter().zip(&verdicts) {
            holds.note(queue, settle, *verdict);
        }
        Ok(verdicts)
    }

    /// For operations that are harmless to repeat.
    async fn run_until_done<T: ::redis::FromRedisValue>(
        self: &Arc<Self>,
        operation: &Operation,
    ) -> T {
        loop {
            match self.run(operation.clone()).await {
                Ok(result) => return result,
                Err(_) => tokio::time::sleep(RETRY).await,
            }
        }
    }
}

fn verdict(code: u8) -> Settled {
    match code {
        0 => Settled::Done,
        2 => Settled::NoRoomForReply,
        3 => Settled::Cancelled,
        _ => Settled::NotHeld,
    }
}
