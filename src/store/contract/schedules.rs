use futures_util::future::try_join_all;

use super::*;

fn schedule(name: &str, next: Millis) -> Schedule {
    Schedule { name: name.into(), spec: Bytes::from_static(b"\0spec\xff"), next }
}

pub async fn schedules_live_with_their_queue(rig: &Rig) {
    let names: Vec<_> = (0..MAX_SCHEDULES).map(|number| format!("{number:04}")).collect();
    try_join_all(names.iter().map(|name| rig.put_schedule(q(), schedule(name, 0)))).await.unwrap();
    let refused = rig.put_schedule(q(), schedule("more", 0)).await;
    assert_eq!(refused, Err(StoreError::TooManySchedules(MAX_SCHEDULES)));
    rig.put_schedule(q(), schedule("0001", 7)).await.unwrap();
    assert_eq!(rig.delete_schedule(q(), "0002".into()).await, Ok(true));
    assert_eq!(rig.delete_schedule(q(), "0002".into()).await, Ok(false));
    rig.purge(q()).await.unwrap();
    let page = rig.schedules(q(), Some("0000".into()), 2).await;
    assert_eq!(page, Ok(vec![schedule("0001", 7), schedule("0003", 0)]));
    assert_eq!(rig.schedule(name("other"), "0001".into()).await, Ok(None));
    let mut pages = std::collections::BTreeSet::new();
    for _ in 0..10 {
        let due = rig.due_schedules(5).await.unwrap().due;
        assert_eq!(due.len(), 5);
        pages.extend(due.into_iter().map(|(_, schedule)| schedule.name));
    }
    assert!(pages.len() > 5, "the same few would keep out the rest");

    rig.delete_queue(q()).await.unwrap();
    rig.add(job("")).await;
    assert_eq!(rig.schedules(q(), None, 10).await, Ok(vec![]));
    assert_eq!(rig.due_schedules(5).await.unwrap().due, []);
}

pub async fn an_instant_gives_one_job(rig: &Rig) {
    let first = schedule("nightly", START + 1000);
    rig.put_schedule(q(), first.clone()).await.unwrap();
    let commits = rig.summary().await.unwrap().commits;
    assert_eq!(rig.due_schedules(10).await.unwrap().due, []);
    assert_eq!(rig.summary().await.unwrap().commits, commits);
    rig.advance(secs(1));
    let DueSchedules { now, due } = rig.due_schedules(10).await.unwrap();
    assert_eq!((now, due), (START + 1000, vec![(q(), first.clone())]));

    let fire = |seen: &Schedule| rig.fire_schedule(q(), seen.clone(), job("run"), seen.next + 1000);
    assert_eq!(fire(&Schedule { spec: "other".into(), ..first.clone() }).await, Ok(false));
    let fired = try_join_all([fire(&first), fire(&first), fire(&first)]).await.unwrap();
    assert_eq!(fired.into_iter().filter(|fired| *fired).count(), 1);
    assert_eq!(rig.due_schedules(10).await.unwrap().due, []);

    let second = schedule("nightly", START + 2000);
    rig.set(QueueChange { max_jobs: Some(1), ..Default::default() }).await;
    assert_eq!(fire(&second).await, Err(StoreError::QueueFull { queue: q(), max_jobs: 1 }));
    assert_eq!(rig.schedule(q(), "nightly".into()).await, Ok(Some(second)));
    assert_eq!(rig.drain().await, ["run"]);
}
