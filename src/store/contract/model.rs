//! Seeded random operations on a store and on a reference made of lists, compared at every step.

use fastrand::Rng;

use super::*;

const SEEDS: u64 = 8;
const STEPS: usize = 250;
const MAX_ATTEMPTS: u32 = 3;

#[derive(Clone, Debug)]
struct Entry {
    id: JobId,
    state: JobState,
    priority: u32,
    /// Order among equals.
    place: i64,
    /// When the delay or the lease ends.
    due: Millis,
    to_front: bool,
    limited: bool,
    attempts: u32,
    created: Millis,
    expires: Millis,
    label: Option<String>,
    unique: Option<String>,
    lease: Option<Lease>,
}

#[derive(Default)]
struct Reference {
    jobs: Vec<Entry>,
    now: Millis,
    turn: i64,
    paused: bool,
}

impl Reference {
    fn back(&mut self) -> i64 {
        self.turn += 1;
        self.turn
    }

    /// Indexes of the jobs in `state`, in the order of a peek.
    fn list(&self, state: JobState) -> Vec<usize> {
        let mut list: Vec<_> =
            (0..self.jobs.len()).filter(|&i| self.jobs[i].state == state).collect();
        list.sort_by_key(|&i| match (state, &self.jobs[i]) {
            (JobState::Ready, job) => (job.priority.into(), job.place),
            (JobState::Dead, job) => (0, job.place),
            (_, job) => (job.due, job.place),
        });
        list
    }

    fn put(&mut self, i: usize, state: JobState, place: i64) {
        let job = &mut self.jobs[i];
        (job.state, job.place, job.lease) = (state, place, None);
    }

    fn fail(&mut self, i: usize, state: JobState, place: i64) {
        if self.jobs[i].limited && self.jobs[i].attempts >= MAX_ATTEMPTS {
            self.jobs[i].unique = None;
            let place = self.back();
            self.put(i, JobState::Dead, place);
        } else {
            self.put(i, state, place);
        }
    }

    fn catch_up(&mut self) {
        let mut due = [self.list(JobState::Delayed), self.list(JobState::Leased)].concat();
        due.retain(|&i| self.jobs[i].due <= self.now);
        due.sort_by_key(|&i| (self.jobs[i].due, self.jobs[i].place));
        for i in due {
            let back = self.back();
            match (self.jobs[i].state, self.jobs[i].to_front) {
                (JobState::Delayed, true) => self.put(i, JobState::Ready, back - 1_000_000),
                (JobState::Delayed, false) => self.put(i, JobState::Ready, back),
                (_, true) => self.fail(i, JobState::Ready, self.jobs[i].place),
                (_, false) => self.fail(i, JobState::Ready, back),
            }
        }
        self.jobs.retain(|job| job.state == JobState::Leased || job.expires > self.now);
    }
}

struct Run<'a> {
    rig: &'a Rig,
    rng: Rng,
    model: Reference,
    /// Recent leases, current or not.
    leases: Vec<Lease>,
}

impl Run<'_> {
    fn sometimes(&mut self, words: &[&str]) -> Option<String> {
        words.get(self.rng.usize(..words.len() * 3)).map(|word| word.to_string())
    }

    fn place(&mut self) -> Place {
        if self.rng.bool() { Place::Front } else { Place::Back }
    }

    fn seconds(&mut self, zero_in: u8) -> u64 {
        if self.rng.u8(..4) < zero_in { 0 } else { self.rng.u64(1..8) }
    }

    async fn push(&mut self) {
        let (delay, ttl, now) = (self.seconds(3), self.seconds(3) * 3, self.model.now);
        let new = NewJob {
            priority: self.rng.u32(..3),
            start: (delay > 0).then_some(Start::After(secs(delay))),
            when_due: self.place(),
            ttl: (ttl > 0).then_some(secs(ttl)),
            label: self.sometimes(&["x", "y"]),
            unique: self.sometimes(&["k", "l"]),
            ..job("")
        };
        let pushed = self.rig.push(vec![new.clone()]).await.unwrap()[0];
        let holder =
            self.model.jobs.iter().find(|job| new.unique.is_some() && job.unique == new.unique);
        assert_eq!(holder.map(|job| job.id), (!pushed.created).then_some(pushed.id));
        if pushed.created {
            let place = self.model.back();
            self.model.jobs.push(Entry {
                id: pushed.id,
                state: if delay > 0 { JobState::Delayed } else { JobState::Ready },
                priority: new.priority,
                place,
                due: now + delay as i64 * 1000,
                to_front: new.when_due == Place::Front,
                limited: true,
                attempts: 0,
                created: now,
                expires: if ttl > 0 { now + ttl as i64 * 1000 } else { Millis::MAX },
                label: new.label,
                unique: new.unique,
                lease: None,
            });
        }
    }

    async fn take(&mut self) {
        let span = self.seconds(0);
        let hold = [Hold::Remove, Hold::Connection].get(self.rng.usize(..10)).copied();
        let take = Take {
            label: self.sometimes(&["x"]),
            on_expiry: self.place(),
            limit_attempts: self.rng.u8(..5) > 0,
            max_jobs: self.rng.usize(1..3),
            ..take(hold.unwrap_or(Hold::Timed(Some(secs(span)))))
        };
        let taken = self.rig.take(take.clone()).await.unwrap().jobs;
        let model = &mut self.model;
        let mut expected = model.list(JobState::Ready);
        expected.retain(|&i| take.label.is_none() || model.jobs[i].label == take.label);
        expected.truncate(if model.paused { 0 } else { take.max_jobs });
        assert_eq!(taken.len(), expected.len());
        for (job, i) in taken.iter().zip(expected) {
            let entry = &mut model.jobs[i];
            entry.attempts += 1;
            assert_eq!((job.id, job.attempts), (entry.id, entry.attempts));
            (entry.state, entry.lease) = (JobState::Leased, job.lease);
            entry.due = if hold.is_some() { Millis::MAX } else { model.now + span as i64 * 1000 };
            (entry.to_front, entry.limited) = (take.on_expiry == Place::Front, take.limit_attempts);
            self.leases.extend(job.lease);
        }
        model.jobs.retain(|job| job.state != JobState::Leased || job.lease.is_some());
        self.leases.drain(..self.leases.len().saturating_sub(5));
    }

    async fn settle(&mut self) {
        let Some(&lease) = self.rng.choice(&self.leases) else { return };
        let (to, delay, span) = (self.place(), self.seconds(2), self.seconds(0));
        let action = match self.rng.u8(..7) {
            0 | 1 => ack(),
            2 => Action::Extend(Some(secs(span))),
            3 => Action::Undo,
            4 => Action::Abandon { counts: true },
            _ => Action::Nack(Nack { delay: secs(delay), ..Nack::to(to) }),
        };
        let settled = self.rig.act_on(JobRef::Lease(lease), action.clone()).await;
        let model = &mut self.model;
        let held = model.jobs.iter().position(|job| job.lease == Some(lease));
        assert_eq!(settled, if held.is_some() { Settled::Done } else { Settled::NotHeld });
        let Some(i) = held else { return };
        let (own, back) = (model.jobs[i].place, model.back());
        match action {
            Action::Ack(_) => drop(model.jobs.remove(i)),
            Action::Extend(_) if model.jobs[i].due == Millis::MAX => {}
            Action::Extend(_) => model.jobs[i].due = model.now + span as i64 * 1000,
            Action::Undo => {
                model.jobs[i].attempts -= 1;
                model.put(i, JobState::Ready, own);
            }
            Action::Abandon { .. } => model.fail(i, JobState::Ready, own),
            Action::Nack(_) if delay > 0 => {
                model.jobs[i].due = model.now + delay as i64 * 1000;
                model.jobs[i].to_front = to == Place::Front;
                model.fail(i, JobState::Delayed, back);
            }
            Action::Nack(_) if to == Place::Front => {
                model.fail(i, JobState::Ready, -1_000_000 - back)
            }
            Action::Nack(_) => model.fail(i, JobState::Ready, back),
        }
    }

    async fn step(&mut self) {
        match self.rng.u8(..100) {
            0..22 => self.push().await,
            22..50 => self.take().await,
            50..80 => self.settle().await,
            80..82 => {
                self.rig.sweep(q(), Sweep::Redrive).await.unwrap();
                for i in self.model.list(JobState::Dead) {
                    let back = self.model.back();
                    self.model.jobs[i].attempts = 0;
                    self.model.put(i, JobState::Ready, back);
                }
            }
            82..86 => {
                self.model.paused = self.rng.u8(..4) == 0;
                self.rig
                    .set(QueueChange { paused: Some(self.model.paused), ..Default::default() })
                    .await;
            }
            86..88 => self.rig.tick().await.unwrap(),
            _ => {
                let seconds = self.rng.u64(1..4);
                self.rig.advance(secs(seconds));
                self.model.now += seconds as i64 * 1000;
            }
        }
        self.model.catch_up();
    }

    async fn compare(&self) {
        let (model, info) = (&self.model, self.rig.info().await);
        let Counts { ready, delayed, leased, dead } = info.counts;
        let states = [JobState::Ready, JobState::Delayed, JobState::Leased, JobState::Dead];
        for (state, count) in states.into_iter().zip([ready, delayed, leased, dead]) {
            let listed = self.rig.peek(Peek::new(q(), state)).await.unwrap().jobs;
            let expected: Vec<_> = model.list(state).iter().map(|&i| model.jobs[i].id).collect();
            assert_eq!(listed.iter().map(|job| job.id).collect::<Vec<_>>(), expected, "{state:?}");
            assert_eq!(count, expected.len() as u64, "{state:?}");
        }
        let oldest = model.list(JobState::Ready).iter().map(|&i| model.jobs[i].created).min();
        assert_eq!(info.oldest_age, oldest.map(|created| time::until(created, model.now)));
    }
}

pub async fn random_histories_match_the_reference(rig: &Rig) {
    let mut totals = Totals::default();
    for seed in 0..SEEDS {
        println!("seed {seed}");
        rig.set(QueueChange { max_attempts: Some(MAX_ATTEMPTS), ..Default::default() }).await;
        let model = Reference { now: rig.now.load(Ordering::SeqCst), ..Reference::default() };
        let mut run = Run { rig, rng: Rng::with_seed(seed), model, leases: Vec::new() };
        for _ in 0..STEPS {
            run.step().await;
            run.compare().await;
        }
        totals += rig.info().await.totals;
        rig.delete_queue(q()).await.unwrap();
    }
    assert!(totals.acked > 0 && totals.died > 0 && totals.expired > 0, "{totals:?}");
}
