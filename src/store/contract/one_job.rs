use super::*;

pub async fn a_job_is_found_with_its_place_in_line(rig: &Rig) {
    let pushed = rig.push(vec![job("a"); MAX_AHEAD as usize + 2]).await.unwrap();
    let urgent = rig.add(NewJob { priority: 0, ..job(&"x".repeat(5000)) }).await;
    for (id, ahead) in [(urgent, 0), (pushed[1].id, 2), (pushed.last().unwrap().id, MAX_AHEAD)] {
        assert_eq!(rig.status(id).await.ahead, Some(ahead));
    }
    let held = rig.lease().await;
    let JobStatus { job, state, ahead } = rig.status(urgent).await;
    assert_eq!((state, ahead, job.lease), (JobState::Leased, None, None));
    assert_eq!(job.content, held.content);

    let elsewhere = rig.add(NewJob::new(name("other"), "")).await;
    rig.act_on(JobRef::Id(urgent), ack()).await;
    for (queue, id) in [(q(), urgent), (q(), elsewhere), (q(), u64::MAX), (name("none"), 1)] {
        assert!(rig.job(queue.clone(), id).await.unwrap().is_none());
        assert_eq!(rig.cancel(queue.clone(), id).await, Ok(false));
        assert_eq!(rig.retry(queue, id).await, Ok(Retried::Unknown));
    }
}

pub async fn a_cancelled_lease_is_revoked_and_remembered(rig: &Rig) {
    let unique = NewJob { unique: Some("key".into()), ..job("") };
    let id = rig.add(unique.clone()).await;
    let stale = rig.lease().await;
    rig.act(&stale, Action::Undo).await;
    let (held, mut revocations) = (rig.lease().await, rig.signals().revocations());
    assert_eq!(rig.cancel(q(), id).await, Ok(true));
    while soon(revocations.recv()).await.unwrap() != Some(id) {}
    for action in [ack(), Action::Extend(None), Action::Undo, Action::Abandon { counts: true }] {
        assert_eq!(rig.act(&held, action).await, Settled::Cancelled);
    }
    assert_eq!(rig.act(&stale, ack()).await, Settled::NotHeld);
    assert_eq!(rig.act_on(JobRef::Id(id), ack()).await, Settled::NotHeld);
    assert_eq!(rig.cancel(q(), id).await, Ok(false));
    let info = rig.info().await;
    assert_eq!((info.counts, info.totals.cancelled, info.totals.acked), (Counts::default(), 1, 0));
    assert_ne!(rig.add(unique).await, id);

    rig.advance(REMEMBER_CANCELLED);
    assert_eq!(rig.act(&held, ack()).await, Settled::NotHeld);
}

pub async fn a_retry_wakes_a_taker(rig: &Rig) {
    let id = rig.add(NewJob { start: Some(Start::After(secs(99))), ..job("later") }).await;
    let mut taker = rig.signals().join(&[q()], &None);
    assert_eq!(rig.retry(q(), id).await, Ok(Retried::Done));
    soon(taker.woken()).await;
    assert_eq!(rig.retry(q(), id).await, Ok(Retried::NotWaiting));
    assert_eq!(rig.drain().await, ["later"]);
}
