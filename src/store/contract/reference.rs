//! A queue made of lists, for the model to compare a store with.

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
}

#[derive(Default)]
pub struct Reference {
    pub jobs: Vec<Entry>,
    pub now: Millis,
    pub turn: i64,
    pub paused: bool,
    /// The leases under which jobs were cancelled.
    pub cancelled: Vec<Lease>,
}

impl Reference {
    pub fn back(&mut self) -> i64 {
        self.turn += 1;
        self.turn
    }

    /// Indexes of the jobs in `state`, in the order of a peek.
    pub fn list(&self, state: JobState) -> Vec<usize> {
        let mut list: Vec<_> =
            (0..self.jobs.len()).filter(|&i| self.jobs[i].state == state).collect();
        list.sort_by_key(|&i| match (state, &self.jobs[i]) {
            (JobState::Ready, job) => (job.priority.into(), job.place),
            (JobState::Dead, job) => (0, job.place),
            (_, job) => (job.due, job.place),
        });
        list
    }

    pub fn put(&mut self, i: usize, state: JobState, place: i64) {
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
        self.jobs[i].unique = None;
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
