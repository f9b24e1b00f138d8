//! A queue made of lists, for the model to compare a store with.

use std::collections::HashMap;

use super::*;

#[derive(Clone, Debug)]
pub struct Entry {
    pub id: JobId,
    pub state: JobState,
    pub priority: u32,
    /// Order among equals.
    pub place: i64,
    /// When the delay or the lease ends.
    pub due: Millis,
    pub to_front: bool,
    pub limited: bool,
    pub timed: bool,
    pub attempts: u32,
    pub max_attempts: u32,
    pub timeout: Option<Duration>,
    /// When the delivery times out.
    pub cutoff: Millis,
    pub created: Millis,
    pub expires: Millis,
    pub label: Option<String>,
    pub unique: Option<String>,
    pub lease: Option<Lease>,
    pub group: Option<String>,
    /// Delivered since its push or its death.
    pub started: bool,
}

#[derive(Default)]
pub struct Reference {
    pub jobs: Vec<Entry>,
    pub now: Millis,
    pub turn: i64,
    pub settings: QueueSettings,
    /// Each group's turn. The lowest is next.
    pub turns: HashMap<Option<String>, i64>,
    /// When the rate's bucket is full again.
    pub full_at: Millis,
    /// The leases under which jobs were cancelled.
    pub cancelled: Vec<Lease>,
}

impl Reference {
    pub fn back(&mut self) -> i64 {
        self.turn += 1;
        self.turn
    }

    /// Indexes of the jobs in `state`, in the order of a peek, but with the groups by name.
    pub fn list(&self, state: JobState) -> Vec<usize> {
        let mut list: Vec<_> =
            (0..self.jobs.len()).filter(|&i| self.jobs[i].state == state).collect();
        list.sort_by_key(|&i| match (state, &self.jobs[i]) {
            (JobState::Ready, job) if job.group.is_some() => {
                (job.group.clone(), (!job.started).into(), job.id as i64)
            }
            (JobState::Ready, job) => (None, job.priority.into(), job.place),
            (JobState::Dead, job) => (None, 0, job.place),
            (_, job) => (None, job.due, job.place),
        });
        list
    }

    /// The ready jobs of a group, in order.
    pub fn line(&self, group: &Option<String>) -> Vec<usize> {
        self.list(JobState::Ready).into_iter().filter(|&i| self.jobs[i].group == *group).collect()
    }

    fn group_has_room(&self, group: &Option<String>) -> bool {
        let limit = self.settings.group_concurrency as usize;
        let takes_room = |job: &&Entry| match job.state {
            JobState::Leased => true,
            JobState::Delayed => job.started && limit == 1,
            _ => false,
        };
        let busy = self.jobs.iter().filter(|job| job.group == *group).filter(takes_room).count();
        limit == 0 || busy < limit
    }

    /// The job that a take gets if the queue has room.
    fn offered(&self, label: &Option<String>) -> Option<usize> {
        let is_offered = |&i: &usize| {
            let Entry { group, label: its_label, .. } = &self.jobs[i];
            (label.is_none() || its_label == label)
                && (group.is_none() || self.line(group)[0] == i && self.group_has_room(group))
        };
        let precedence = |&i: &usize| (self.jobs[i].priority, self.turns.get(&self.jobs[i].group));
        self.list(JobState::Ready).into_iter().filter(is_offered).min_by_key(precedence)
    }

    /// The time that the rate allows for each job.
    fn interval(&self) -> Millis {
        self.settings.rate.map_or(0, |rate| time::after(0, rate.per / rate.jobs))
    }

    pub fn held_back(&self) -> Option<HeldBack> {
        let QueueSettings { paused, concurrency, rate, .. } = self.settings;
        let is_over = |rate: Rate| self.full_at + self.interval() > time::after(self.now, rate.per);
        let reasons = [
            (paused, HeldBack::Paused),
            (
                (1..=self.list(JobState::Leased).len()).contains(&(concurrency as usize)),
                HeldBack::Concurrency,
            ),
            (rate.is_some_and(is_over), HeldBack::Rate),
            (self.offered(&None).is_none(), HeldBack::Groups),
        ];
        let reason = reasons.into_iter().find_map(|(applies, reason)| applies.then_some(reason));
        reason.filter(|_| !self.list(JobState::Ready).is_empty())
    }

    /// Picks the job for a take, and counts its delivery against the rate and its group's turn.
    pub fn serve(&mut self, label: &Option<String>) -> Option<usize> {
        let i = self.offered(label).filter(|_| self.held_back().is_none())?;
        self.full_at = self.full_at.max(self.now) + self.interval();
        let (back, job) = (self.back(), &mut self.jobs[i]);
        self.turns.insert(job.group.clone(), back);
        job.started = true;
        if job.group.is_some() {
            job.place = back;
        }
        Some(i)
    }

    pub fn put(&mut self, i: usize, state: JobState, place: i64) {
        let group = self.jobs[i].group.clone();
        if state == JobState::Ready && group.is_some() && self.line(&group).is_empty() {
            let back = self.back();
            self.turns.insert(group, back);
        }
        let job = &mut self.jobs[i];
        (job.state, job.place, job.lease) = (state, place, None);
    }

    pub fn fail(&mut self, i: usize, state: JobState, place: i64) {
        let job = &self.jobs[i];
        if job.limited && (1..=job.attempts).contains(&job.max_attempts) {
            self.bury(i);
        } else {
            self.put(i, state, place);
        }
    }

    pub fn bury(&mut self, i: usize) {
        (self.jobs[i].unique, self.jobs[i].started) = (None, false);
        let place = self.back();
        self.put(i, JobState::Dead, place);
    }

    pub fn end_delivery(&mut self, i: usize, counts: bool, state: JobState, place: i64) {
        if counts {
            return self.fail(i, state, place);
        }
        self.jobs[i].attempts -= 1;
        self.put(i, state, place);
    }

    pub fn redrive(&mut self, i: usize) {
        let back = self.back();
        self.jobs[i].attempts = 0;
        self.put(i, JobState::Ready, back);
    }

    pub fn end_delay(&mut self, i: usize) {
        let place = self.back() - if self.jobs[i].to_front { 1_000_000 } else { 0 };
        self.put(i, JobState::Ready, place);
    }

    pub fn catch_up(&mut self) {
        let mut due = [self.list(JobState::Delayed), self.list(JobState::Leased)].concat();
        due.retain(|&i| self.jobs[i].due <= self.now);
        due.sort_by_key(|&i| (self.jobs[i].due, self.jobs[i].place));
        for i in due {
            let back = self.back();
            match (self.jobs[i].state, self.jobs[i].to_front) {
                (JobState::Delayed, _) => self.end_delay(i),
                (_, true) => self.fail(i, JobState::Ready, self.jobs[i].place),
                (_, false) => self.fail(i, JobState::Ready, back),
            }
        }
        self.jobs.retain(|job| job.state == JobState::Leased || job.expires > self.now);
    }
}
