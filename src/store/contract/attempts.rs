use super::*;

fn nack() -> Nack {
    Nack { reason: Some("broken".into()), ..Nack::to(Place::Back) }
}

pub async fn a_jobs_own_limits_replace_the_queues(rig: &Rig) {
    let timeout = Some(secs(60));
    rig.set(QueueChange { max_attempts: Some(1), timeout, ..Default::default() }).await;
    let own = NewJob { max_attempts: Some(4), timeout: Some(secs(0)), attempts: 2, ..job("own") };
    rig.push(vec![job("plain"), own]).await.unwrap();
    let plain = rig.lease().await;
    assert_eq!((plain.max_attempts, plain.timeout), (1, timeout));

    rig.restore(rig.one(take(Hold::Remove)).await).await.unwrap();
    for (attempts, state) in [(3, JobState::Ready), (4, JobState::Dead)] {
        let own = rig.lease().await;
        assert_eq!((own.attempts, own.max_attempts, own.timeout), (attempts, 4, None));
        rig.act(&own, Action::Nack(nack())).await;
        assert_eq!(rig.status(own.id).await.state, state);
    }
}

pub async fn a_timeout_ends_a_delivery_however_it_is_held(rig: &Rig) {
    let id = rig.add(NewJob { timeout: Some(secs(10)), ..job("") }).await;
    let mut revocations = rig.signals().revocations();
    for hold in [Hold::Timed(Some(secs(6))), Hold::Timed(Some(secs(99))), Hold::Connection] {
        let held = rig.one(take(hold)).await;
        rig.advance(secs(5));
        assert_eq!(rig.act(&held, Action::Extend(Some(secs(99)))).await, Settled::Done);
        rig.advance(secs(5) - Duration::from_millis(1));
        assert_eq!(rig.status(id).await.state, JobState::Leased);
        rig.advance(Duration::from_millis(1));
        assert_eq!(rig.act(&held, ack()).await, Settled::NotHeld);
        let JobStatus { job, state, .. } = rig.status(id).await;
        assert_eq!((state, job.reason.as_deref()), (JobState::Ready, Some(reason::TIMED_OUT)));
        assert!(!job.was_lost());
        while soon(revocations.recv()).await.unwrap() != Some(id) {}
    }
    rig.one(take(Hold::Timed(Some(secs(1))))).await;
    rig.advance(secs(20));
    assert!(rig.status(id).await.job.was_lost());
}

pub async fn a_final_nack_kills_and_one_that_does_not_count_cannot(rig: &Rig) {
    let id = rig.add(NewJob { max_attempts: Some(1), ..job("") }).await;
    let ada = Take { worker: Some("ada".into()), ..take(Hold::Connection) };
    let snooze = Nack { counts: false, is_final: true, ..nack() };
    for snooze in [snooze.clone(), Nack { reason: None, ..snooze }] {
        rig.act(&rig.one(ada.clone()).await, Action::Nack(snooze)).await;
        let Job { attempts, reason, failed, .. } = rig.status(id).await.job;
        assert_eq!((attempts, reason.as_deref(), failed), (0, Some("broken"), None));
    }

    rig.act(&rig.one(ada).await, Action::Abandon { counts: false }).await;
    let again = rig.lease().await;
    assert_eq!((again.attempts, again.was_lost(), again.failed), (1, true, Some(START)));
    assert_eq!(rig.info().await.totals.failed, 0);
    assert_eq!(rig.worker("ada".into()).await.unwrap().unwrap().failed, 0);

    let id = rig.add(job("")).await;
    rig.advance(secs(1));
    let unlimited = rig.one(Take { limit_attempts: false, ..take(Hold::Connection) }).await;
    rig.act(&unlimited, Action::Nack(Nack { is_final: true, ..nack() })).await;
    let JobStatus { job, state, .. } = rig.status(id).await;
    assert_eq!((state, job.attempts, job.failed), (JobState::Dead, 1, Some(START + 1000)));
    assert_eq!(job.reason.as_deref(), Some("broken"));
}

pub async fn a_backoff_doubles_up_to_its_cap(rig: &Rig) {
    let (backoff, max_backoff) = (Some(secs(4)), Some(secs(30)));
    rig.set(QueueChange { backoff, max_backoff, ..Default::default() }).await;
    let back_off = Action::Nack(Nack { backoff: true, ..nack() });
    let id = rig.add(job("")).await;
    for (least, most) in [(4, 5), (8, 10), (16, 20), (30, 30), (30, 30)] {
        rig.act(&rig.lease().await, back_off.clone()).await;
        let job = rig.status(id).await.job;
        let wait = time::until(job.failed.unwrap(), job.due.unwrap());
        assert!((secs(least)..=secs(most)).contains(&wait), "{wait:?}");
        rig.advance(wait);
    }
    rig.drain().await;

    rig.add_all(&[""; 10]).await;
    for _ in 0..10 {
        rig.act(&rig.lease().await, back_off.clone()).await;
    }
    let delayed = rig.peek(Peek::new(q(), JobState::Delayed)).await.unwrap().jobs;
    assert_ne!(delayed[0].due, delayed[9].due, "there is no jitter");
}
