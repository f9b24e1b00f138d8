//! Jobs going out.

use super::row::{
    self, Carried, NO_DEADLINE, NO_LIMIT, ON_CONNECTION, Row, State, TO_FRONT, select,
};
use super::tx::{Queue, Tx};
use super::workers::Credit;
use crate::store::time::after;
use crate::store::{Hold, Job, Lease, Place, Result, Take, Taken};

impl Tx<'_> {
    pub fn take(&mut self, take: &Take) -> Result<Taken> {
        if take.create_queues {
            self.create_queues(take.queues.iter())?;
        }
        if let Some(worker) = &take.worker {
            self.see_worker(worker, &take.queues)?;
        }
        let (mut taken, mut bytes) = (Taken::default(), 0);
        // Most want one job, and a first push would make room for four.
        taken.jobs.reserve_exact(usize::from(take.max_jobs == 1));
        for name in &take.queues {
            self.with_queue(name, |tx, queue| {
                if queue.state.settings.paused && !take.ignore_pause {
                    return Ok(());
                }
                while taken.jobs.len() < take.max_jobs && bytes < take.max_bytes.max(1) {
                    let has_room = take.ignore_pause || queue.state.limit_reached(tx.now).is_none();
                    let head =
                        if has_room { tx.next_job(queue, take.label.as_deref())? } else { None };
                    let Some((row, carried)) = head.filter(|(row, _)| !row.has_expired(tx.now))
                    else {
                        taken.unfinished = tx.is_behind(queue);
                        break;
                    };
                    let job = tx.hand_out(queue, take, row, carried)?;
                    bytes += job.content.body.len();
                    taken.jobs.push(job);
                }
                Ok(())
            })?;
            if taken.unfinished {
                break;
            }
        }
        Ok(taken)
    }

    /// The job whose turn it is.
    fn next_job(&self, queue: &Queue<'_>, label: Option<&str>) -> Result<Option<(Row, Carried)>> {
        if queue.state.is_unsettled() {
            return Ok(None);
        }
        let plain = self.head(queue, label)?;
        let its_place = plain.as_ref().map(|(row, _)| (row.priority, queue.state.plain_turn));
        match self.offer(queue, label)? {
            Some(offer) if its_place.is_none_or(|place| (offer.priority, offer.turn) < place) => {
                self.first(select!(job "WHERE id = ?1 -- filed only"), [offer.job], Row::read_job)
            }
            _ => Ok(plain),
        }
    }

    fn hand_out(
        &mut self,
        queue: &mut Queue<'_>,
        take: &Take,
        mut row: Row,
        mut carried: Carried,
    ) -> Result<Job> {
        self.load_body(&row, &mut carried)?;
        row.attempts = row.attempts.saturating_add(1);
        row.worker.clone_from(&take.worker);
        queue.state.totals.taken += 1;
        self.end_turn(queue, &mut row)?;
        if !take.ignore_pause {
            queue.state.draw(self.now);
            queue.wake_at(queue.state.refilled);
        }
        let deadline = match take.hold {
            Hold::Timed(span) => Some(after(self.now, span.unwrap_or(queue.state.settings.lease))),
            Hold::Connection => Some(NO_DEADLINE),
            Hold::Remove => None,
        };
        let reply_to = self.reply_to(&row)?;
        if let Some(deadline) = deadline {
            row.lease = Some(fastrand::u64(..1 << 47));
            row.set(TO_FRONT, take.on_expiry == Place::Front);
            row.set(NO_LIMIT, !take.limit_attempts);
            row.set(ON_CONNECTION, take.hold == Hold::Connection);
            row.cutoff = row.time_allowed(&queue.state.settings).map(|span| after(self.now, span));
            let end = row.cut_off(deadline);
            self.shift(queue, &mut row, State::Leased, end)?;
        } else {
            queue.state.totals.acked += 1;
            self.credit(row.worker.as_deref(), Credit::Processed)?;
            if reply_to.is_some() {
                self.detach_call(row.id)?;
            }
            self.finish(queue, &row)?;
        }
        let lease = row.lease.map(|nonce| Lease { job: row.id, nonce });
        Ok(Job { lease, reply_to, ..row::job(queue, row, carried) })
    }
}
