//! Seeded random operations on a store and on a reference made of lists, compared as they go.

use fastrand::Rng;

use super::reference::{Entry, Reference};
use super::*;

const SEEDS: u64 = 16;
const STEPS: usize = 250;
const MAX_ATTEMPTS: u32 = 3;

struct Run<'a> {
    rig: &'a Rig,
    rng: Rng,
    model: Reference,
    /// Recent leases, current or not.
    leases: Vec<Lease>,
    /// Whether groups and limits are used.
    is_fleet: bool,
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
            max_attempts: self.rng.choice([None, None, None, Some(0), Some(1)]).flatten(),
            timeout: Some(secs(self.seconds(3))).filter(|timeout| !timeout.is_zero()),
            group: self
                .rng
                .choice(["a", "b", "c", ""])
                .filter(|name| self.is_fleet && !name.is_empty())
                .map(Into::into),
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
                state: JobState::Delayed,
                priority: new.priority,
                place,
                due: now + delay as i64 * 1000,
                to_front: new.when_due == Place::Front,
                limited: true,
                timed: false,
                attempts: 0,
                max_attempts: new.max_attempts.unwrap_or(MAX_ATTEMPTS),
                timeout: new.timeout,
                cutoff: Millis::MAX,
                created: now,
                expires: if ttl > 0 { now + ttl as i64 * 1000 } else { Millis::MAX },
                label: new.label,
                unique: new.unique,
                lease: None,
                group: new.group,
                started: false,
            });
            if delay == 0 {
                self.model.put(self.model.jobs.len() - 1, JobState::Ready, place);
            }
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
        for job in &taken {
            let i = model.serve(&take.label).expect("a job too many was taken");
            let entry = &mut model.jobs[i];
            entry.attempts += 1;
            assert_eq!((job.id, job.attempts), (entry.id, entry.attempts));
            (entry.state, entry.lease) = (JobState::Leased, job.lease);
            entry.due = if hold.is_some() { Millis::MAX } else { model.now + span as i64 * 1000 };
            entry.cutoff = entry.timeout.map_or(Millis::MAX, |span| time::after(model.now, span));
            (entry.due, entry.timed) = (entry.due.min(entry.cutoff), hold.is_none());
            (entry.to_front, entry.limited) = (take.on_expiry == Place::Front, take.limit_attempts);
            self.leases.extend(job.lease);
            if job.lease.is_none() {
                model.jobs.remove(i);
            }
        }
        assert!(taken.len() == take.max_jobs || model.serve(&take.label).is_none());
        self.leases.drain(..self.leases.len().saturating_sub(5));
    }

    async fn settle(&mut self) {
        let Some(&lease) = self.rng.choice(&self.leases) else { return };
        let (to, delay, span) = (self.place(), self.seconds(2), self.seconds(0));
        let (counts, is_final) = (self.rng.u8(..4) > 0, self.rng.u8(..8) == 0);
        let action = match self.rng.u8(..7) {
            0 | 1 => ack(),
            2 => Action::Extend(Some(secs(span))),
            3 => Action::Undo,
            4 => Action::Abandon { counts },
            _ => Action::Nack(Nack { delay: secs(delay), counts, is_final, ..Nack::to(to) }),
        };
        let settled = self.rig.act_on(JobRef::Lease(lease), action.clone()).await;
        let model = &mut self.model;
        let held = model.jobs.iter().position(|job| job.lease == Some(lease));
        let stale =
            if model.cancelled.contains(&lease) { Settled::Cancelled } else { Settled::NotHeld };
        assert_eq!(settled, if held.is_some() { Settled::Done } else { stale });
        let Some(i) = held else { return };
        let (own, back) = (model.jobs[i].place, model.back());
        match action {
            Action::Ack(_) => drop(model.jobs.remove(i)),
            Action::Extend(_) if !model.jobs[i].timed => {}
            Action::Extend(_) => {
                model.jobs[i].due = model.jobs[i].cutoff.min(model.now + span as i64 * 1000)
            }
            Action::Undo => model.end_delivery(i, false, JobState::Ready, own),
            Action::Abandon { .. } => model.end_delivery(i, counts, JobState::Ready, own),
            Action::Nack(_) if counts && is_final => model.bury(i),
            Action::Nack(_) if delay > 0 => {
                model.jobs[i].due = model.now + delay as i64 * 1000;
                model.jobs[i].to_front = to == Place::Front;
                model.end_delivery(i, counts, JobState::Delayed, back);
            }
            Action::Nack(_) if to == Place::Front => {
                model.end_delivery(i, counts, JobState::Ready, -1_000_000 - back)
            }
            Action::Nack(_) => model.end_delivery(i, counts, JobState::Ready, back),
        }
    }

    /// Looks at some job, and then cancels or retries it.
    async fn single_out(&mut self) {
        let model = &mut self.model;
        let Some(i) = self.rng.choice(0..model.jobs.len()) else { return };
        let Entry { id, state, attempts, lease, .. } = model.jobs[i];
        let ahead = model.line(&model.jobs[i].group).iter().position(|&other| other == i);
        let status = self.rig.status(id).await;
        assert_eq!((status.state, status.job.attempts), (state, attempts));
        assert_eq!(status.ahead, ahead.map(|ahead| ahead as u32));
        if self.rng.bool() {
            assert_eq!(self.rig.cancel(q(), id).await, Ok(true));
            model.jobs.remove(i);
            return model.cancelled.extend(lease);
        }
        let retried = self.rig.retry(q(), id).await.unwrap();
        match state {
            JobState::Dead => model.redrive(i),
            JobState::Delayed => model.end_delay(i),
            _ => return assert_eq!(retried, Retried::NotWaiting),
        }
        assert_eq!(retried, Retried::Done);
    }

    async fn configure(&mut self) {
        let mut change = QueueChange { paused: Some(self.rng.u8(..4) == 0), ..Default::default() };
        if self.is_fleet {
            let rates = [(1, 2), (2, 6)].map(|(jobs, per)| Some(Rate { jobs, per: secs(per) }));
            change.rate = self.rng.choice([None, None, rates[0], rates[1]]);
            change.concurrency = self.rng.choice([0, 0, 2, 3]);
            change.group_concurrency = self.rng.choice([0, 1, 1, 2]);
        }
        self.rig.set(change).await;
        if change.rate.is_some_and(|rate| rate != self.model.settings.rate) {
            self.model.full_at = 0;
        }
        self.model.settings = change.applied_to(self.model.settings);
    }

    async fn step(&mut self) {
        match self.rng.u8(..100) {
            0..22 => self.push().await,
            22..50 => self.take().await,
            50..73 => self.settle().await,
            73..80 => self.single_out().await,
            80..82 => {
                self.rig.sweep(q(), Sweep::Redrive).await.unwrap();
                for i in self.model.list(JobState::Dead) {
                    self.model.redrive(i);
                }
            }
            82..86 => self.configure().await,
            86..88 => self.rig.tick().await.unwrap(),
            _ => {
                let seconds = self.rng.u64(1..4);
                self.rig.advance(secs(seconds));
                self.model.now += seconds as i64 * 1000;
            }
        }
        self.model.catch_up();
    }

    /// Returns why jobs are held back.
    async fn compare(&self) -> Option<HeldBack> {
        let (model, info) = (&self.model, self.rig.info().await);
        let Counts { ready, delayed, leased, dead } = info.counts;
        let states = [JobState::Ready, JobState::Delayed, JobState::Leased, JobState::Dead];
        for (state, count) in states.into_iter().zip([ready, delayed, leased, dead]) {
            let mut listed = self.rig.peek(Peek::new(q(), state)).await.unwrap().jobs;
            if state == JobState::Ready {
                listed.sort_by_key(|job| job.group.clone());
            }
            let expected: Vec<_> = model.list(state).iter().map(|&i| model.jobs[i].id).collect();
            assert_eq!(listed.iter().map(|job| job.id).collect::<Vec<_>>(), expected, "{state:?}");
            assert_eq!(count, expected.len() as u64, "{state:?}");
        }
        let oldest = model.list(JobState::Ready).iter().map(|&i| model.jobs[i].created).min();
        assert_eq!(info.oldest_age, oldest.map(|created| time::until(created, model.now)));
        assert_eq!(info.held_back, model.held_back());
        info.held_back
    }
}

/// Returns every reason for which jobs were held back.
async fn run_histories(rig: &Rig, is_fleet: bool) -> Vec<HeldBack> {
    let (mut totals, mut reasons) = (Totals::default(), Vec::new());
    for seed in 0..SEEDS {
        println!("seed {seed}");
        rig.set(QueueChange { max_attempts: Some(MAX_ATTEMPTS), ..Default::default() }).await;
        let model = Reference { now: rig.now.load(Ordering::SeqCst), ..Reference::default() };
        let mut run = Run { rig, rng: Rng::with_seed(seed), model, leases: Vec::new(), is_fleet };
        // Listing jobs has SQLite's tray filed, so some histories go further between comparisons.
        let stride = if seed < SEEDS / 2 { 1 } else { 25 };
        for step in 1..=STEPS {
            run.step().await;
            if step % stride == 0 {
                reasons.extend(run.compare().await);
            }
        }
        totals += rig.info().await.totals;
        rig.delete_queue(q()).await.unwrap();
    }
    let Totals { acked, died, expired, cancelled, .. } = totals;
    assert!(acked > 0 && died > 0 && expired > 0 && cancelled > 0, "{totals:?}");
    reasons
}

pub async fn random_histories_match_the_reference(rig: &Rig) {
    assert!(run_histories(rig, false).await.contains(&HeldBack::Paused));
}

pub async fn random_histories_of_a_fleet_match_the_reference(rig: &Rig) {
    let reasons = run_histories(rig, true).await;
    for reason in [HeldBack::Concurrency, HeldBack::Rate, HeldBack::Groups] {
        assert!(reasons.contains(&reason), "{reason:?}");
    }
}
