use super::*;

pub async fn a_push_is_all_or_nothing(rig: &Rig) {
    rig.set(QueueChange { max_jobs: Some(1), ..Default::default() }).await;
    let refused = rig.push(vec![NewJob::new(name("other"), "x"), job("a"), job("b")]).await;
    assert_eq!(refused, Err(StoreError::QueueFull { queue: q(), max_jobs: 1 }));
    let many = (0..MAX_QUEUES).map(|n| NewJob::new(name(&n.to_string()), "x")).collect();
    assert_eq!(rig.push(many).await, Err(StoreError::TooManyQueues(MAX_QUEUES)));
    let summary = rig.summary().await.unwrap();
    assert_eq!((summary.queues, summary.counts.ready), (1, 0));

    let keyed = NewJob { unique: Some("key".into()), ..job("a") };
    let pushed = rig.push(vec![keyed.clone(), keyed]).await.unwrap();
    let id = rig.lease().await.id;
    assert_eq!(pushed, [Pushed { id, created: true }, Pushed { id, created: false }]);
}

pub async fn settings_are_created_and_changed_on_conditions(rig: &Rig) {
    let create =
        QueueChange { must_exist: Some(false), delay: Some(secs(2)), ..Default::default() };
    let update =
        QueueChange { must_exist: Some(true), retention: Some(secs(5)), ..Default::default() };
    assert_eq!(rig.configure(q(), update).await.unwrap_err(), StoreError::NoSuchQueue(q()));
    rig.set(create).await;
    assert_eq!(rig.configure(q(), create).await.unwrap_err(), StoreError::QueueExists(q()));
    rig.advance(secs(1));
    let info = rig.configure(q(), update).await.unwrap();
    assert_eq!((info.created, info.updated, info.settings.delay), (START, START + 1000, secs(2)));

    rig.add(job("a")).await;
    let delayed = &rig.peek(Peek::new(q(), JobState::Delayed)).await.unwrap().jobs[0];
    assert_eq!((delayed.due, delayed.expires), (Some(START + 3000), Some(START + 6000)));

    for other in ["r", "p"] {
        rig.configure(name(other), create).await.unwrap();
    }
    let page = rig.queues(Some("p".into()), 1).await.unwrap();
    assert_eq!(page.iter().map(|info| &*info.name).collect::<Vec<_>>(), ["q"]);
}

pub async fn a_large_purge_takes_effect_at_once(rig: &Rig) {
    rig.push(vec![job("old"); 2 * CHUNK + 10]).await.unwrap();
    rig.add(NewJob::new(name("q2"), "kept")).await;
    let leased = rig.lease().await;
    rig.purge(q()).await.unwrap();
    assert_eq!(rig.info().await.counts, Counts::default());
    assert_eq!(rig.act(&leased, ack()).await, Settled::NotHeld);
    rig.add(job("new")).await;
    rig.tick().await.unwrap();
    assert_eq!(rig.drain().await, ["new"]);

    rig.delete_queue(q()).await.unwrap();
    assert_eq!(rig.delete_queue(q()).await, Err(StoreError::NoSuchQueue(q())));
    let summary = rig.summary().await.unwrap();
    assert_eq!((summary.counts.ready, summary.totals.pushed), (1, 2 * CHUNK as u64 + 12));
}

pub async fn figures_follow_the_traffic(rig: &Rig) {
    rig.add_all(&["a", "b"]).await;
    rig.advance(secs(2));
    rig.add(NewJob { priority: 0, ..job("urgent") }).await;
    assert_eq!(rig.info().await.oldest_age, Some(secs(2)));
    rig.drain().await;
    rig.advance(secs(1));
    let (info, busy) = (rig.info().await, Traffic { pushed: 1, taken: 3, acked: 3 });
    assert_eq!((info.rates, info.oldest_age), (busy, None));
    let first = Traffic { pushed: 2, ..Traffic::default() };
    assert_eq!(rig.history(q()).await.unwrap(), [first, Traffic::default(), busy]);
    rig.advance(secs(1000));
    assert_eq!(rig.history(q()).await.unwrap(), [Traffic::default(); 300]);
}

pub async fn workers_are_listed_and_credited(rig: &Rig) {
    rig.add_all(&["a", "b"]).await;
    let by_ada = Take { worker: Some("ada".into()), ..take(Hold::Timed(None)) };
    rig.act(&rig.one(by_ada.clone()).await, ack()).await;
    rig.act(&rig.one(by_ada).await, Action::Nack(Nack::to(Place::Back))).await;
    rig.register_worker("ben".into(), q()).await.unwrap();
    rig.count_failure(q(), Some("ben".into())).await.unwrap();
    let workers = rig.workers(None, 10).await.unwrap();
    let counts: Vec<_> = workers.iter().map(|w| (&*w.name, w.processed, w.failed)).collect();
    assert_eq!(counts, [("ada", 1, 1), ("ben", 0, 1)]);
    assert_eq!((&workers[0].queues[0][..], rig.info().await.totals.failed), ("q", 2));
    assert_eq!(rig.workers(Some("ada".into()), 10).await.unwrap(), workers[1..]);

    rig.advance(secs(2 * 24 * 3600));
    assert_eq!(rig.workers(None, 10).await.unwrap(), workers[1..]);
    rig.unregister_worker("ben".into(), q()).await.unwrap();
    assert_eq!(rig.worker("ben".into()).await, Ok(None));
}

pub async fn records_are_written_on_conditions(rig: &Rig) {
    let record =
        |name: &str, value: &'static str| Record { name: name.into(), value: value.into() };
    for (value, expect, written) in [
        ("1", Expect::Absent, true),
        ("2", Expect::Absent, false),
        ("3", Expect::Value("2".into()), false),
        ("4", Expect::Value("1".into()), true),
    ] {
        assert_eq!(rig.put_record("kind", record("a", value), expect).await, Ok(written));
    }
    rig.put_record("kind", record("b", ""), Expect::Anything).await.unwrap();
    rig.put_record("other", record("c", ""), Expect::Anything).await.unwrap();
    assert_eq!(rig.records("kind", None, 9).await.unwrap(), [record("a", "4"), record("b", "")]);
    assert_eq!(rig.records("kind", Some("a".into()), 9).await.unwrap(), [record("b", "")]);
    assert_eq!(rig.delete_record("kind", "a".into()).await, Ok(true));
    assert_eq!(rig.record("kind", "a".into()).await, Ok(None));
}

pub async fn a_tally_counts_what_was_never_stored(rig: &Rig) {
    let added =
        Totals { pushed: 5, taken: 4, acked: 3, failed: 1, cancelled: 1, died: 0, expired: 0 };
    let tally = |queue| rig.tally(queue, added, vec![("ada".into(), 3, 1)]);
    tally(q()).await.unwrap();
    assert!(rig.queue(q()).await.unwrap().is_none());
    rig.set(QueueChange::default()).await;
    let commits = rig.summary().await.unwrap().commits;
    tally(q()).await.unwrap();
    let summary = rig.summary().await.unwrap();
    assert_eq!((summary.totals, summary.commits), (added, commits));
    rig.advance(secs(1));
    let info = rig.info().await;
    assert_eq!((info.totals, info.counts), (added, Counts::default()));
    assert_eq!(info.rates, Traffic { pushed: 5, taken: 4, acked: 3 });
    let ada = rig.worker("ada".into()).await.unwrap().unwrap();
    assert_eq!((ada.processed, ada.failed, ada.queues), (3, 1, vec!["q".to_owned()]));
}

pub async fn a_change_of_settings_outdates_what_was_read(rig: &Rig) {
    let outdated = async |epoch| {
        while rig.signals().settings_epoch() == epoch {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    rig.set(QueueChange::default()).await;
    let epoch = rig.signals().settings_epoch();
    rig.set(QueueChange { timeout: Some(secs(1)), ..Default::default() }).await;
    soon(outdated(epoch)).await;
    assert_eq!(rig.info().await.settings.timeout, secs(1));
    let epoch = rig.signals().settings_epoch();
    rig.delete_queue(q()).await.unwrap();
    soon(outdated(epoch)).await;
}

pub async fn a_sweep_of_large_jobs_goes_in_steps(rig: &Rig) {
    for _ in 0..5 {
        rig.add(NewJob::new(q(), vec![0; CHUNK_BYTES / 2])).await;
    }
    let mut left = 5;
    while left > 0 {
        let swept = rig.sweep(q(), Sweep::Remove(JobState::Ready)).await.unwrap();
        assert!((1..=2).contains(&swept.jobs) && swept.left == left - swept.jobs, "{swept:?}");
        left = swept.left;
    }
}
