//! Schedules. Each lies in the part of its queue.

use std::collections::HashSet;
use std::sync::Arc;

use super::Shared;
use super::operation::Effect::{Lasting, Passing};
use super::operation::{Family, Operation, exact};
use super::wire::{self, Body, ScheduleReply};
use crate::store::*;

/// The parts that are known to have no schedule, and so need not be asked every second.
#[derive(Default)]
pub struct Unscheduled {
    parts: HashSet<usize>,
    /// Counts the times that this was forgotten.
    epoch: u64,
}

impl Unscheduled {
    pub fn forget(&mut self) {
        *self = Self { parts: HashSet::new(), epoch: self.epoch + 1 };
    }
}

/// The time, what is due with its queue's name, and whether the part has any schedule.
type DueReply = (Millis, Vec<(String, ScheduleReply)>, bool);

impl Shared {
    pub(super) async fn put_schedule(
        self: &Arc<Self>,
        queue: &str,
        schedule: &Schedule,
    ) -> Result<()> {
        let mut operation = self.on(queue, Family::Schedules, "put_schedule", Lasting);
        wire::add_schedule(&mut operation, schedule);
        let stored = self.run(operation.arg(MAX_SCHEDULES)).await;
        self.unscheduled.lock().forget();
        stored
    }

    /// A part that is down does not hold up the schedules of the others.
    pub(super) async fn due_schedules(self: &Arc<Self>, limit: usize) -> Result<DueSchedules> {
        // Some part has to tell the time.
        let any = fastrand::usize(self.parts());
        let (parts, epoch): (Vec<_>, _) = {
            let known = self.unscheduled.lock();
            (
                self.parts().filter(|part| *part == any || !known.parts.contains(part)).collect(),
                known.epoch,
            )
        };
        let ask = |part| {
            Operation::new(part, Family::Schedules, "due_schedules", Passing)
                .arg(exact(limit.min(CHUNK)))
                .arg(fastrand::u32(..))
        };
        let (answers, _) = self.ask_those_up::<DueReply>(parts.into_iter(), ask).await?;
        let (mut found, mut known) =
            (DueSchedules { now: 0, due: Vec::new() }, self.unscheduled.lock());
        for (part, (now, due, has_any)) in answers {
            if has_any {
                known.parts.remove(&part);
            } else if known.epoch == epoch {
                known.parts.insert(part);
            }
            found.now = found.now.max(now);
            for (queue, schedule) in due {
                let queue = QueueName::new(&queue).map_err(|_| wire::damaged("queue name"))?;
                found.due.push((queue, wire::schedule(schedule)));
            }
        }
        fastrand::shuffle(&mut found.due);
        found.due.truncate(limit);
        found.due.sort_by_key(|(_, schedule)| schedule.next);
        Ok(found)
    }

    pub(super) async fn fire_schedule(
        self: &Arc<Self>,
        queue: &str,
        seen: &Schedule,
        job: &NewJob,
        next: Millis,
    ) -> Result<bool> {
        let mut operation = self.on(queue, Family::Schedules, "fire_schedule", Lasting);
        wire::add_schedule(&mut operation, seen);
        wire::add_job(operation.push(wire::time(next)), job, Body::Own);
        self.run(operation).await
    }
}
