use super::*;

pub async fn a_job_comes_back_as_it_was_pushed(rig: &Rig) {
    let mut ids = vec![rig.add(NewJob::new(name("other"), "")).await];
    for (seq, size) in (1..).zip([0, 100, 300_000]) {
        let body = (0..size).map(|byte| byte as u8).collect();
        let new = NewJob {
            content: Content { content_type: Some("a/b".into()), body },
            priority: u32::MAX,
            label: Some("it's".into()),
            attributes: [("é\"".into(), "\0".into())].into(),
            ..job("")
        };
        let id = rig.add(new.clone()).await;
        assert!(id > 0 && !ids.contains(&id) && ids[1..].iter().all(|&old| old < id));
        ids.push(id);
        let job = rig.lease().await;
        assert_eq!((job.id, job.seq, job.attempts, job.created), (id, seq, 1, START));
        assert_eq!((job.priority, job.due), (u32::MAX, Some(START + 30_000)));
        assert_eq!((job.content, job.label), (new.content, new.label));
        assert_eq!(job.attributes, new.attributes);
        assert_eq!(job.lease.unwrap().to_string().parse(), Ok(job.lease.unwrap()));
    }
}

pub async fn queues_are_tried_in_order_up_to_the_bounds(rig: &Rig) {
    rig.add_all(&["q1", "q2", "q3"]).await;
    rig.add(NewJob::new(name("first"), "f1")).await;
    let queues = vec![name("missing"), name("first"), q()];
    let take = Take { create_queues: false, max_jobs: 2, ..Take::new(queues, Hold::Remove) };
    assert_eq!(bodies(&rig.take(take.clone()).await.unwrap().jobs), ["f1", "q1"]);
    assert_eq!(bodies(&rig.take(Take { max_bytes: 1, ..take }).await.unwrap().jobs), ["q2"]);
    assert!(rig.queue(name("missing")).await.unwrap().is_none());
}

pub async fn an_expired_holder_cannot_touch_redelivered_work(rig: &Rig) {
    rig.add_all(&["a"]).await;
    let first = rig.lease().await;
    rig.advance(secs(30));
    let second = rig.lease().await;
    assert_eq!((second.id, second.attempts), (first.id, 2));
    for action in [ack(), Action::Nack(Nack::to(Place::Back)), Action::Extend(None), Action::Undo] {
        assert_eq!(rig.act(&first, action).await, Settled::NotHeld);
    }
    let elsewhere = Settle { job: JobRef::Lease(second.lease.unwrap()), action: ack() };
    rig.add(NewJob::new(name("other"), "")).await;
    assert_eq!(rig.settle(name("other"), vec![elsewhere]).await.unwrap(), [Settled::NotHeld]);
    assert_eq!(rig.act(&second, ack()).await, Settled::Done);
    assert_eq!(rig.act_on(JobRef::Id(u64::MAX), ack()).await, Settled::NotHeld);
}

pub async fn a_connection_lease_has_no_deadline(rig: &Rig) {
    rig.add_all(&["a", "b"]).await;
    let held = rig.one(take(Hold::Connection)).await;
    assert_eq!(rig.act(&held, Action::Extend(Some(secs(1)))).await, Settled::Done);
    rig.advance(secs(1_000_000));
    assert_eq!(rig.info().await.counts.leased, 1);
    assert_eq!(rig.act(&held, Action::Abandon { counts: true }).await, Settled::Done);
    assert_eq!(rig.drain().await, ["a", "b"]);
}

pub async fn a_removed_job_is_restored_to_its_place(rig: &Rig) {
    rig.add_all(&["a", "b", "c"]).await;
    let (a, b) = (rig.one(take(Hold::Remove)).await, rig.one(take(Hold::Remove)).await);
    for job in [&a, &b, &a] {
        rig.restore(job.clone()).await.unwrap();
    }
    assert_eq!(rig.info().await.totals, Totals { pushed: 3, ..Totals::default() });
    let again = rig.one(take(Hold::Remove)).await;
    assert_eq!((again.id, again.attempts), (a.id, 1));
    assert_eq!(rig.drain().await, ["b", "c"]);
    rig.purge(q()).await.unwrap();
    rig.restore(again).await.unwrap();
    assert!(rig.drain().await.is_empty());
}

pub async fn jobs_due_at_the_front_keep_their_order(rig: &Rig) {
    rig.add_all(&["deferred", "plain"]).await;
    let nack = Nack { delay: secs(3), deferral: true, ..Nack::to(Place::Front) };
    rig.act(&rig.lease().await, Action::Nack(nack)).await;
    for (body, at) in [("second", 2000), ("first", 1000)] {
        let start = Some(Start::At(START + at));
        rig.add(NewJob { start, when_due: Place::Front, ..job(body) }).await;
    }
    rig.advance(secs(3));
    let page = rig.peek(Peek::new(q(), JobState::Ready)).await.unwrap();
    assert_eq!(page.jobs.iter().map(|job| job.deferrals).collect::<Vec<_>>(), [0, 0, 1, 0]);
    assert_eq!(rig.drain().await, ["first", "second", "deferred", "plain"]);
}

pub async fn finished_ids_are_remembered_until_forgotten(rig: &Rig) {
    let acked = JobRef::Id(rig.add(job("acked")).await);
    let expired = NewJob { ttl: Some(secs(1)), remember: true, ..job("expired") };
    let expired = JobRef::Id(rig.add(expired).await);
    assert_eq!(rig.act_on(acked, ack()).await, Settled::Done);
    rig.advance(secs(1));
    for id in [acked, expired] {
        assert_eq!(rig.act_on(id, ack()).await, Settled::Done);
        assert_eq!(rig.act_on(id, Action::Nack(Nack::to(Place::Back))).await, Settled::Done);
    }
    assert_eq!(rig.info().await.counts, Counts::default());
    assert_eq!(rig.sweep(q(), Sweep::Forget).await.unwrap().left, 0);
    assert_eq!(rig.act_on(acked, ack()).await, Settled::NotHeld);

    let late = JobRef::Id(rig.add(job("late")).await);
    rig.act_on(late, ack()).await;
    rig.advance(REMEMBER_FINISHED);
    assert_eq!(rig.act_on(late, ack()).await, Settled::NotHeld);
}

pub async fn peeking_pages_through_a_state(rig: &Rig) {
    rig.add_all(&["aaa", "bbb", "ccc"]).await;
    let peek = Peek { max_jobs: 2, body_limit: 2, ..Peek::new(q(), JobState::Ready) };
    let first = rig.peek(peek.clone()).await.unwrap();
    assert_eq!((bodies(&first.jobs), first.jobs[0].size), (vec!["aa".into(), "bb".into()], 3));
    let second = rig.peek(Peek { after: first.next, ..peek.clone() }).await.unwrap();
    assert_eq!((bodies(&second.jobs), second.next), (vec!["cc".into()], None));
    let bad = rig.peek(Peek { after: Some("?".into()), ..peek }).await;
    assert_eq!(bad.unwrap_err(), StoreError::BadCursor);
    rig.lease().await;
    assert_eq!(rig.peek(Peek::new(q(), JobState::Leased)).await.unwrap().jobs[0].lease, None);
}

pub async fn more_overdue_jobs_than_a_chunk_hide_nothing(rig: &Rig) {
    let stale = NewJob { ttl: Some(secs(1)), ..job("stale") };
    rig.push(vec![stale; 2 * CHUNK + 1]).await.unwrap();
    rig.add(job("fresh")).await;
    rig.advance(secs(1));
    let mut taken = rig.take(take(Hold::Remove)).await.unwrap();
    while taken.unfinished {
        assert!(taken.jobs.is_empty());
        taken = rig.take(take(Hold::Remove)).await.unwrap();
    }
    assert_eq!(bodies(&taken.jobs), ["fresh"]);
}

pub async fn takers_and_the_timer_are_signalled(rig: &Rig) {
    let mut taker = rig.signals().join(&[q()], &None);
    rig.add(job("now")).await;
    soon(taker.woken()).await;
    assert_eq!(rig.info().await.waiting, 1);

    let delay = Duration::from_millis(5);
    rig.add(NewJob { start: Some(Start::After(delay)), ..job("later") }).await;
    soon(rig.signals().timer_due()).await;
    rig.tick().await.unwrap();
    soon(rig.signals().timer_due()).await;
    rig.advance(delay);
    rig.tick().await.unwrap();
    soon(taker.woken()).await;

    rig.set(QueueChange { paused: Some(true), ..Default::default() }).await;
    rig.set(QueueChange { paused: Some(false), ..Default::default() }).await;
    soon(taker.woken()).await;
}
