//! The ways in which the delivery of a live call ends, and the call with it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::hub::{Call, Fate, Hub, Line, PATIENCE};
use crate::store::{
    Action, Answered, CallOutcome, Content, JobId, Lease, Nack, Place, QueueName, Settled, Totals,
    reason,
};

/// What a queue's live calls have added to its totals, and to each worker's.
pub type Tally = (QueueName, Totals, Vec<(String, u64, u64)>);

impl Hub {
    pub fn settle(&mut self, lease: Lease, action: Action, now: Instant) -> Settled {
        if self.calls.get(&lease.job).is_none_or(|call| call.job.lease != Some(lease)) {
            return Settled::NotHeld;
        }
        match action {
            Action::Ack(reply) => self.reply(lease.job, reply),
            Action::Nack(nack) => self.nack(lease.job, nack, now),
            Action::Extend(_) => {}
            // Only the store can wait for room in the budget.
            Action::Abandon { .. } | Action::Undo => {
                if let Some((mut call, _)) = self.release(lease.job) {
                    call.job_mut().attempts = call.job.attempts.saturating_sub(1);
                    hand_to_store(call, Duration::ZERO);
                }
            }
        }
        Settled::Done
    }

    /// A reply by way of `reply_to`, for which any lease that the call has had will do.
    pub fn answer(&mut self, lease: Lease, reply: Content) -> Answered {
        match self.calls.get(&lease.job) {
            None => Answered::UnknownKey,
            Some(call) if call.nonce >> 16 != lease.nonce() >> 16 => Answered::InvalidToken,
            Some(_) => {
                self.reply(lease.job, reply);
                Answered::Done
            }
        }
    }

    /// The caller has left.
    pub fn withdraw(&mut self, id: JobId) {
        self.revoke(id);
        if let Some((call, _)) = self.release(id) {
            self.end(call, CallOutcome::Cancelled);
        }
    }

    /// A worker has gone. With `counts`, that is a failed attempt of each call that it had.
    pub(super) fn leave(&mut self, index: usize, counts: bool, now: Instant) {
        for queue in self.seats[index].queues.clone() {
            self.line(&queue).seats.retain(|seat| *seat != index);
        }
        let is_held = |call: &&Call| call.holder.is_some_and(|holder| holder.seat == index);
        let held = self.calls.values().filter(is_held);
        let mut held: Vec<_> = held.map(|call| (call.job.id, call.job.lease.is_some())).collect();
        let had_company = held.iter().filter(|(_, was_sent)| *was_sent).count() > 1;
        held.sort_unstable();
        for (id, was_sent) in held.into_iter().rev() {
            let job = self.calls.get(&id).map(|call| &call.job);
            let last = job.and_then(|job| {
                job.max_attempts.checked_sub(1).filter(|last| job.attempts >= *last)
            });
            // Any of them may be the cause, and only the store sends a last attempt alone.
            if let Some(last) = last.filter(|_| counts && was_sent && had_company)
                && let Some((mut call, worker)) = self.release(id)
            {
                self.count_failure(&call, worker);
                call.job_mut().attempts = last;
                hand_to_store(call, Duration::ZERO);
                continue;
            }
            let reason = Some(reason::CONNECTION_CLOSED.to_owned());
            self.nack(
                id,
                Nack { reason, counts: counts && was_sent, ..Nack::to(Place::Front) },
                now,
            );
        }
        // A node that has no live calls may never tally.
        for queue in self.seats.remove(index).queues {
            if self.lines.get(&queue).is_some_and(Line::is_unused) {
                self.lines.remove(&queue);
            }
        }
    }

    /// Ends the deliveries that have timed out, and hands on the calls that have waited too long.
    pub fn tick(&mut self, now: Instant) {
        while let Some(&(_, id)) = self.cutoffs.first().filter(|(cutoff, _)| *cutoff <= now) {
            self.cutoffs.pop_first();
            let counts = self.revoke(id);
            let reason = Some(reason::TIMED_OUT.to_owned());
            self.nack(id, Nack { reason, counts, ..Nack::to(Place::Front) }, now);
        }
        for line in self.lines.values_mut() {
            line.waiting.retain(|id| {
                let is_fresh = self.calls.get(id).is_some_and(|call| now < call.since + PATIENCE);
                if !is_fresh && let Some(call) = self.calls.remove(id) {
                    hand_to_store(call, Duration::ZERO);
                }
                is_fresh
            });
        }
    }

    /// What has happened since the last call.
    pub fn tallies(&mut self) -> Vec<Tally> {
        let mut tallies = Vec::new();
        self.lines.retain(|queue, line| {
            if line.totals != Totals::default() {
                let credits = line.credits.drain();
                let credits =
                    credits.map(|(name, (done, failed))| (name.to_string(), done, failed));
                tallies.push((queue.clone(), std::mem::take(&mut line.totals), credits.collect()));
            }
            !line.is_unused()
        });
        tallies
    }

    /// Tells the call's worker that it is no longer wanted there. False if none has it.
    fn revoke(&mut self, id: JobId) -> bool {
        let held = self.calls.get(&id).and_then(|call| call.holder.zip(call.job.lease));
        let Some((holder, lease)) = held else { return false };
        self.seats[holder.seat].revoked.push(lease);
        self.seats[holder.seat].wake();
        true
    }

    /// Takes a call out, with the name of its worker. A worker that has collected the call keeps
    /// the slot until it settles it.
    fn release(&mut self, id: JobId) -> Option<(Call, Option<Arc<str>>)> {
        let mut call = self.calls.remove(&id)?;
        let Some(holder) = call.holder.take() else { return Some((call, None)) };
        if let Some(cutoff) = holder.cutoff {
            self.cutoffs.remove(&(cutoff, id));
        }
        let seat = &mut self.seats[holder.seat];
        if call.job.lease.is_none() {
            // The seat has been woken, and will be filled again.
            seat.inbox.retain(|waiting| *waiting != id);
            seat.busy = seat.busy.saturating_sub(1);
        }
        Some((call, seat.name.clone()))
    }

    fn reply(&mut self, id: JobId, reply: Content) {
        let Some((call, worker)) = self.release(id) else { return };
        if let Some(worker) = worker {
            self.line(&call.job.queue).credits.entry(worker).or_default().0 += 1;
        }
        self.end(call, CallOutcome::Reply(reply));
    }

    fn nack(&mut self, id: JobId, nack: Nack, now: Instant) {
        let Some((mut call, worker)) = self.release(id) else { return };
        let (was_sent, attempts) = (call.job_mut().lease.take().is_some(), call.job.attempts);
        if nack.counts {
            self.count_failure(&call, worker);
            let reason = nack.reason.unwrap_or_else(|| reason::NONE_GIVEN.to_owned());
            if nack.is_final || call.job.is_last_attempt() {
                return self.end(call, CallOutcome::Failed(reason));
            }
            call.job_mut().reason = Some(reason);
        } else if was_sent {
            call.job_mut().attempts = attempts.saturating_sub(1);
        }
        let queue = call.job.queue.clone();
        if nack.backoff {
            let settings = self.line(&queue).settings.unwrap_or_default().1;
            hand_to_store(call, settings.backoff_after(attempts));
        } else if !nack.delay.is_zero() {
            hand_to_store(call, nack.delay);
        } else {
            self.calls.insert(id, Call { since: now, ..call });
            self.enqueue(&queue, id, nack.to == Place::Front, now);
        }
    }

    fn count_failure(&mut self, call: &Call, worker: Option<Arc<str>>) {
        let line = self.line(&call.job.queue);
        line.totals.failed += 1;
        if let Some(worker) = worker {
            line.credits.entry(worker).or_default().1 += 1;
        }
    }

    /// A call counts as pushed only now, since the store counts those that it is handed.
    fn end(&mut self, call: Call, outcome: CallOutcome) {
        self.change_line(&call.job.queue, |Line { totals, .. }| {
            totals.pushed += 1;
            *match outcome {
                CallOutcome::Reply(_) => &mut totals.acked,
                CallOutcome::Failed(_) => &mut totals.died,
                CallOutcome::Cancelled => &mut totals.cancelled,
            } += 1;
        });
        drop(call.caller.send(Fate::Ended(outcome)));
    }
}

fn hand_to_store(call: Call, delay: Duration) {
    drop(call.caller.send(Fate::Stored(call.job, delay)));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jobs::live::hub::Seat;
    use crate::store::contract::q;

    #[test]
    fn a_queue_is_forgotten_with_its_last_worker() {
        let mut hub = Hub::default();
        let seats = [(); 2].map(|()| hub.join(Seat { queues: vec![q()], ..Seat::default() }));
        let lines_left = seats.map(|seat| {
            hub.leave(seat, true, Instant::now());
            hub.lines.len()
        });
        assert_eq!(lines_left, [1, 0]);
    }
}
