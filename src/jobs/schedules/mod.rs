//! Schedules: a job for each instant of a timetable. Every node looks, and the store lets one fire.

#[cfg(test)]
mod tests;
mod timetable;

use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub use self::timetable::Timetable;
use super::{Queues, RETRY};
use crate::store::{CHUNK, Millis, NewJob, QueueName, Result, Schedule, StoreError};

/// A node that has not looked for this long has been down.
const LONGEST_GAP: Millis = 10_000;
/// Runs that are later than this, as behind a full queue, are missed ones.
const LATEST_RUN: Millis = 60_000;

/// Reads the JSON of a job, as a batch has it.
pub type ReadJob = fn(&str, QueueName) -> Option<NewJob>;

/// A schedule as it is stored.
#[derive(Serialize, Deserialize)]
pub struct Spec {
    pub cron: String,
    pub zone: String,
    pub job: Box<RawValue>,
}

impl Spec {
    pub fn of(schedule: &Schedule) -> Result<(Self, Timetable)> {
        let damaged = |how| StoreError::Damaged(format!("the schedule {:?}: {how}", schedule.name));
        let spec: Self =
            serde_json::from_slice(&schedule.spec).map_err(|it| damaged(it.to_string()))?;
        let timetable = Timetable::new(&spec.cron, &spec.zone).map_err(|it| damaged(it.cause))?;
        Ok((spec, timetable))
    }
}

/// Since when, by the store's clock, this node has looked without a break, and when it last did.
#[derive(Default)]
struct Vigil(Option<(Millis, Millis)>);

impl Queues {
    /// Adds or replaces a schedule. `None` if its timetable has no run left. One that is
    /// unchanged keeps its next run, so that a deploy which sets it again neither drops nor
    /// repeats one.
    pub async fn put_schedule(
        &self,
        queue: QueueName,
        name: String,
        spec: &Spec,
        timetable: &Timetable,
    ) -> Result<Option<Schedule>> {
        let old = self.store().schedule(queue.clone(), name.clone()).await?;
        let spec_bytes = serde_json::to_vec(spec).unwrap_or_default();
        if let Some(old) = old.filter(|old| old.spec == spec_bytes) {
            return Ok(Some(old));
        }
        let now = self.store().due_schedules(0).await?.now;
        let Some(next) = timetable.after(now) else { return Ok(None) };
        let schedule = Schedule { name, spec: spec_bytes.into(), next };
        self.store().put_schedule(queue, schedule.clone()).await.map(|()| Some(schedule))
    }

    /// Fires schedules for ever. They fall due on whole seconds.
    pub async fn keep_schedules(&self, read_job: ReadJob) {
        let mut vigil = Vigil::default();
        loop {
            let pause = match self.fire_due(&mut vigil, read_job).await {
                Ok(now) => Duration::from_millis(1000 - now.rem_euclid(1000) as u64),
                Err(_) => RETRY,
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Returns the store's time, once nothing more can be fired.
    async fn fire_due(&self, vigil: &mut Vigil, read_job: ReadJob) -> Result<Millis> {
        loop {
            let due = self.store().due_schedules(CHUNK).await?;
            let unbroken = vigil.0.filter(|(_, last)| due.now - last <= LONGEST_GAP);
            let since = unbroken.map_or(due.now, |(since, _)| since.min(due.now));
            vigil.0 = Some((since, due.now));
            let each = due.due.into_iter().map(|(queue, schedule)| {
                // One run stands for all that were missed.
                let is_late = due.now - schedule.next > LATEST_RUN;
                let covered = if is_late { due.now } else { since.max(schedule.next) };
                self.fire(queue, schedule, covered, read_job)
            });
            let mut fired_any = false;
            for fired in join_all(each).await {
                match fired {
                    Ok(has_fired) => fired_any |= has_fired,
                    Err(error @ StoreError::Damaged(_)) => tracing::error!("{error}"),
                    Err(error) => tracing::debug!(%error, "a schedule waits"),
                }
            }
            if !fired_any {
                return Ok(due.now);
            }
        }
    }

    async fn fire(
        &self,
        queue: QueueName,
        schedule: Schedule,
        covered: Millis,
        read_job: ReadJob,
    ) -> Result<bool> {
        let (spec, timetable) = Spec::of(&schedule)?;
        let unreadable = || StoreError::Damaged(format!("the job of {:?}", schedule.name));
        let mut job = read_job(spec.job.get(), queue.clone()).ok_or_else(unreadable)?;
        job.attributes.entry("scheduled".to_owned()).or_insert((schedule.next / 1000).to_string());
        let next = timetable.after(covered).unwrap_or(crate::store::LATEST);
        self.store().fire_schedule(queue, schedule, job, next).await
    }
}
