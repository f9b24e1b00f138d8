use futures_util::future::try_join_all;

use super::*;

fn call() -> NewCall {
    let (key, token) = (CallKey::new(&q(), "id"), TokenDigest::of(b"token"));
    NewCall { key, id: "id".into(), token, secret: "secret".into(), job: job("question") }
}

async fn outcome(rig: &Rig) -> Option<CallOutcome> {
    rig.call_state(call().key, call().token).await.unwrap().unwrap().outcome
}

pub async fn an_ack_answers_the_call(rig: &Rig) {
    let NewCall { key, token, .. } = call();
    let first = rig.call(call()).await.unwrap();
    assert_eq!(rig.call(call()).await.as_ref(), Ok(&first));
    let stranger = NewCall { token: TokenDigest::of(b""), ..call() };
    assert_eq!(rig.call(stranger).await, Err(StoreError::WrongToken));
    assert_eq!(rig.info().await.counts.ready, 1);

    let mut watch = rig.signals().watch(key.as_str());
    rig.act(&rig.lease().await, Action::Ack(content("answer"))).await;
    soon(watch.changed()).await;
    assert_eq!(
        rig.call(call()).await.unwrap().outcome,
        Some(CallOutcome::Reply(content("answer")))
    );
    let stored = rig.read_replies(ReadReplies::next(key.as_str().into(), token, 0)).await.unwrap();
    assert_eq!(stored[0].content, content("answer"));

    rig.advance(REPLY_TTL);
    let second = rig.call(call()).await.unwrap();
    assert!(second.job > first.job && second.outcome.is_none());
}

pub async fn a_call_fails_with_its_job(rig: &Rig) {
    rig.set(QueueChange { max_attempts: Some(1), ..Default::default() }).await;
    rig.call(call()).await.unwrap();
    let key = call().key;
    let mut watch = rig.signals().watch(key.as_str());
    let nack = Nack { reason: Some("broken".into()), ..Nack::to(Place::Back) };
    rig.act(&rig.lease().await, Action::Nack(nack)).await;
    soon(watch.changed()).await;
    assert_eq!(outcome(rig).await, Some(CallOutcome::Failed("broken".into())));
    rig.sweep(q(), Sweep::Redrive).await.unwrap();
    assert_eq!(outcome(rig).await, None);
    rig.purge(q()).await.unwrap();
    assert_eq!(outcome(rig).await, Some(CallOutcome::Failed("the job was purged".into())));

    rig.advance(REPLY_TTL);
    rig.call(NewCall { job: NewJob { ttl: Some(secs(1)), ..job("") }, ..call() }).await.unwrap();
    rig.advance(secs(1));
    assert_eq!(outcome(rig).await, Some(CallOutcome::Failed("the job expired".into())));
}

pub async fn a_call_is_answered_by_its_secret(rig: &Rig) {
    for hold in [Hold::Timed(None), Hold::Remove] {
        rig.call(call()).await.unwrap();
        let ReplyTo { key, secret } = rig.one(take(hold)).await.reply_to.unwrap();
        let answer =
            |with: &str| rig.answer(key.clone(), TokenDigest::of(with.as_bytes()), content("a"));
        assert_eq!(answer("token").await, Ok(Answered::InvalidToken));
        assert_eq!(answer(&secret).await, Ok(Answered::Done));
        assert_eq!(answer(&secret).await, Ok(Answered::UnknownKey));
        assert_eq!(outcome(rig).await, Some(CallOutcome::Reply(content("a"))));
        assert_eq!(rig.info().await.counts, Counts::default());
        rig.delete_replies(key.as_str().into(), call().token).await.unwrap();
    }
}

pub async fn a_reply_without_room_keeps_the_lease(rig: &Rig) {
    rig.call(call()).await.unwrap();
    let (job, huge) = (rig.lease().await, content(&"x".repeat(REPLY_MAX_BYTES as usize)));
    assert_eq!(rig.act(&job, Action::Ack(huge)).await, Settled::NoRoomForReply);
    assert_eq!(outcome(rig).await, None);
    assert_eq!(rig.act(&job, ack()).await, Settled::Done);
}

pub async fn a_purge_fails_more_calls_than_a_chunk(rig: &Rig) {
    let keys: Vec<_> = (0..=CHUNK).map(|id| CallKey::new(&q(), &id.to_string())).collect();
    try_join_all(keys.iter().map(|key| rig.call(NewCall { key: key.clone(), ..call() })))
        .await
        .unwrap();
    rig.purge(q()).await.unwrap();
    rig.tick().await.unwrap();
    let states = try_join_all(keys.into_iter().map(|key| rig.call_state(key, call().token)));
    for state in states.await.unwrap() {
        assert_eq!(state.unwrap().outcome, Some(CallOutcome::Failed("the job was purged".into())));
    }
}
