use super::*;

fn grouped(group: &str, body: &str) -> NewJob {
    NewJob { group: Some(group.into()), ..job(body) }
}

async fn finds_nothing(rig: &Rig) -> bool {
    let taken = rig.take(take(Hold::Connection)).await.unwrap();
    taken.jobs.is_empty() && !taken.unfinished
}

pub async fn groups_take_turns_and_are_listed(rig: &Rig) {
    let jobs = ["a1", "a2", "a3", "b1", "b2"].map(|body| grouped(&body[..1], body));
    rig.push([&jobs[..], &[job("x1"), job("x2"), job("x3")]].concat()).await.unwrap();
    let (mut peek, mut listed) = (Peek { max_jobs: 2, ..Peek::new(q(), JobState::Ready) }, vec![]);
    loop {
        let page = rig.peek(peek.clone()).await.unwrap();
        listed.extend(bodies(&page.jobs));
        let Some(next) = page.next else { break };
        peek.after = Some(next);
    }
    assert_eq!(listed, ["x1", "x2", "x3", "a1", "a2", "a3", "b1", "b2"]);
    assert_eq!(rig.drain().await, ["x1", "a1", "b1", "x2", "a2", "b2", "x3", "a3"]);
}

pub async fn a_failed_job_holds_its_group(rig: &Rig) {
    rig.push(vec![grouped("g", "first"), NewJob { priority: 0, ..grouped("g", "second") }])
        .await
        .unwrap();
    let later = Nack { delay: secs(5), ..Nack::to(Place::Back) };
    rig.act(&rig.lease().await, Action::Nack(later)).await;
    assert!(finds_nothing(rig).await);
    assert_eq!(rig.info().await.held_back, Some(HeldBack::Groups));
    rig.advance(secs(5));
    let again = rig.lease().await;
    assert_eq!(again.content.body, "first");

    let mut taker = rig.signals().join(&[q()], &None);
    rig.act(&again, Action::Nack(Nack { is_final: true, ..Nack::to(Place::Back) })).await;
    soon(taker.woken()).await;
    assert_eq!(rig.drain().await, ["second"]);
}

pub async fn a_group_and_a_trace_are_carried(rig: &Rig) {
    let trace = Some(Trace { parent: "00-1-2-01".into(), state: Some("a=b".into()) });
    rig.push(vec![NewJob { trace: trace.clone(), ..grouped("é g", "1") }, grouped("é g", "2")])
        .await
        .unwrap();
    rig.restore(rig.one(take(Hold::Remove)).await).await.unwrap();
    let first = rig.lease().await;
    assert_eq!((first.group.as_deref(), &first.trace), (Some("é g"), &trace));
    assert_eq!(rig.status(first.id).await.job.trace, trace);
}

pub async fn a_purge_or_a_sweep_frees_a_group(rig: &Rig) {
    rig.push(vec![grouped("g", "old"); 3]).await.unwrap();
    rig.lease().await;
    rig.purge(q()).await.unwrap();
    rig.push(vec![grouped("g", "new"), grouped("g", "swept"), job("swept")]).await.unwrap();
    rig.tick().await.unwrap();
    let both = Take { max_jobs: 3, ..take(Hold::Connection) };
    assert_eq!(bodies(&rig.take(both).await.unwrap().jobs), ["swept", "new"]);
    let swept = rig.sweep(q(), Sweep::Remove(JobState::Ready)).await;
    assert_eq!(swept, Ok(Swept { jobs: 1, left: 0 }));
    rig.add(grouped("g", "last")).await;
    assert!(finds_nothing(rig).await);
    rig.sweep(q(), Sweep::Remove(JobState::Leased)).await.unwrap();
    assert_eq!(rig.drain().await, ["last"]);
}

pub async fn a_new_group_concurrency_reaches_more_groups_than_a_chunk(rig: &Rig) {
    const GROUPS: usize = CHUNK + 200;
    let take_all = async || {
        let mut count = 0;
        loop {
            let taken = rig.take(Take { max_jobs: 500, ..take(Hold::Connection) }).await.unwrap();
            count += taken.jobs.len();
            if taken.jobs.is_empty() && !taken.unfinished {
                return count;
            }
        }
    };
    let allow = |jobs| rig.set(QueueChange { group_concurrency: Some(jobs), ..Default::default() });
    for _ in 0..3 {
        rig.push((0..GROUPS).map(|group| grouped(&group.to_string(), "")).collect()).await.unwrap();
    }
    assert_eq!(take_all().await, GROUPS);
    allow(2).await;
    assert_eq!(take_all().await, GROUPS);
    allow(0).await;
    allow(2).await;
    assert_eq!(take_all().await, 0);
}

pub async fn room_under_the_concurrency_wakes_takers_of_any_label(rig: &Rig) {
    rig.set(QueueChange { concurrency: Some(1), ..Default::default() }).await;
    let label = Some("x".to_owned());
    rig.push(vec![NewJob { label: label.clone(), ..job("") }; 4]).await.unwrap();
    for way in ["ack", "cancel", "expiry"] {
        let held = rig.lease().await;
        assert!(finds_nothing(rig).await);
        assert_eq!(rig.info().await.held_back, Some(HeldBack::Concurrency));
        let mut taker = rig.signals().join(&[q()], &label);
        match way {
            "ack" => assert_eq!(rig.act(&held, ack()).await, Settled::Done),
            "cancel" => assert_eq!(rig.cancel(q(), held.id).await, Ok(true)),
            _ => {
                rig.advance(secs(30));
                rig.tick().await.unwrap();
            }
        }
        soon(taker.woken()).await;
    }
}

pub async fn a_rate_allows_its_burst_and_then_its_pace(rig: &Rig) {
    let rate = Some(Some(Rate { jobs: 3, per: secs(1) }));
    rig.set(QueueChange { rate, ..Default::default() }).await;
    rig.add_all(&[""; 20]).await;
    assert_eq!(rig.drain().await.len(), 3);
    assert_eq!(rig.info().await.held_back, Some(HeldBack::Rate));
    for (millis, jobs) in [(333, 0), (1, 1), (666, 2), (60_000, 3)] {
        rig.advance(Duration::from_millis(millis));
        assert_eq!(rig.drain().await.len(), jobs, "after {millis} ms");
    }

    // Nobody looks, so the timer must wake a taker, and that one's take the next.
    let mut first = rig.signals().join(&[q()], &None);
    soon(rig.signals().timer_due()).await;
    rig.advance(secs(1));
    rig.tick().await.unwrap();
    soon(first.woken()).await;
    first.took(&q(), &None);
    drop(first);
    let mut second = rig.signals().join(&[q()], &None);
    rig.lease().await;
    soon(second.woken()).await;

    rig.set(QueueChange { rate: Some(None), ..Default::default() }).await;
    assert_eq!(rig.drain().await.len(), 10);
}
