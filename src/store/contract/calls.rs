use futures_util::future::try_join_all;

use super::*;

fn ticket() -> CallTicket {
    CallTicket::new(&q(), "id".into(), b"token")
}

fn call() -> NewCall {
    NewCall { ticket: ticket(), secret: "secret".into(), job: job("question") }
}

async fn outcome(rig: &Rig) -> Option<CallOutcome> {
    rig.call_state(ticket().key, ticket().token).await.unwrap().unwrap().outcome
}

pub async fn an_ack_answers_the_call(rig: &Rig) {
    let CallTicket { key, token, .. } = ticket();
    let first = rig.call(call()).await.unwrap();
    assert_eq!(rig.call(call()).await.as_ref(), Ok(&first));
    let stranger = NewCall { ticket: CallTicket::new(&q(), "id".into(), b""), ..call() };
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
    let key = ticket().key;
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
        rig.delete_replies(key.as_str().into(), ticket().token).await.unwrap();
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
    let tickets: Vec<_> =
        (0..=CHUNK).map(|id| CallTicket::new(&q(), id.to_string(), b"")).collect();
    try_join_all(tickets.iter().map(|it| rig.call(NewCall { ticket: it.clone(), ..call() })))
        .await
        .unwrap();
    rig.purge(q()).await.unwrap();
    rig.tick().await.unwrap();
    let states = try_join_all(tickets.into_iter().map(|it| rig.call_state(it.key, it.token)));
    for state in states.await.unwrap() {
        assert_eq!(state.unwrap().outcome, Some(CallOutcome::Failed("the job was purged".into())));
    }
}

pub async fn a_call_shows_where_its_job_stands(rig: &Rig) {
    let ticket = CallTicket::fresh(&q(), b"token");
    let CallTicket { key, id, token, .. } = ticket.clone();
    let status = async || rig.call_status(key.clone(), token).await.unwrap().unwrap();
    assert_eq!(rig.call_status(key.clone(), token).await, Ok(None));
    assert_eq!(rig.job_of_call(key.clone()).await, Ok(None));
    rig.add(NewJob { label: Some("other".into()), ..job("first") }).await;
    let job = rig.call(NewCall { ticket, ..call() }).await.unwrap().job;
    let waiting = CallProgress { state: JobState::Ready, ahead: Some(1), attempts: 0 };
    assert_eq!(status().await.job, Some(waiting));
    let stranger = rig.call_status(key.clone(), TokenDigest::of(b"")).await;
    assert_eq!(stranger, Err(StoreError::WrongToken));
    assert_eq!(rig.job_of_call(key.clone()).await, Ok(Some(job)));

    assert_eq!(rig.lease().await.call_id, None);
    let held = rig.lease().await;
    assert_eq!([held.call_id.as_ref(), rig.status(job).await.job.call_id.as_ref()], [Some(&id); 2]);
    rig.act(&held, Action::Nack(Nack { is_final: true, ..Nack::to(Place::Back) })).await;
    let dead = CallProgress { state: JobState::Dead, ahead: None, attempts: 1 };
    assert_eq!(status().await.job, Some(dead));
    assert_eq!(rig.cancel_call(key.clone(), token).await, Ok(CallCancel::HasOutcome));

    assert_eq!(rig.retry(q(), job).await, Ok(Retried::Done));
    assert_eq!(status().await.call.outcome, None);
    rig.act(&rig.lease().await, Action::Ack(content("a"))).await;
    let call = CallState { job, outcome: Some(CallOutcome::Reply(content("a"))) };
    assert_eq!(status().await, CallStatus { call, job: None });
    assert_eq!(rig.cancel_call(key, token).await, Ok(CallCancel::HasOutcome));
}

pub async fn a_cancelled_call_takes_no_answer_and_its_job_stays_gone(rig: &Rig) {
    let NewCall { ticket: CallTicket { key, token, .. }, secret, .. } = call();
    let cancel = |token| rig.cancel_call(key.clone(), token);
    for (hold, by_job) in
        [(Hold::Connection, true), (Hold::Connection, false), (Hold::Remove, false)]
    {
        assert_eq!(cancel(token).await, Ok(CallCancel::Unknown));
        rig.call(call()).await.unwrap();
        let (held, mut watch) = (rig.one(take(hold)).await, rig.signals().watch(key.as_str()));
        assert_eq!(cancel(TokenDigest::of(b"")).await, Err(StoreError::WrongToken));
        if by_job {
            assert_eq!(rig.cancel(q(), held.id).await, Ok(true));
        } else {
            assert_eq!(cancel(token).await, Ok(CallCancel::Done));
        }
        soon(watch.changed()).await;
        assert!(watch.outcome(held.id).is_none_or(|heard| heard == CallOutcome::Cancelled));
        assert_eq!(cancel(token).await, Ok(CallCancel::HasOutcome));
        let late = rig.answer(key.clone(), TokenDigest::of(secret.as_bytes()), content("late"));
        assert_eq!(late.await, Ok(Answered::UnknownKey));
        match hold {
            Hold::Remove => rig.restore(held).await.unwrap(),
            _ => assert_eq!(rig.act(&held, ack()).await, Settled::Cancelled),
        }
        assert_eq!(rig.call(call()).await.unwrap().outcome, Some(CallOutcome::Cancelled));
        assert_eq!(rig.info().await.counts, Counts::default());
        rig.advance(REPLY_TTL);
    }
    assert_eq!(rig.info().await.totals.cancelled, 3);
}

pub async fn a_calls_reply_is_a_stored_reply(rig: &Rig) {
    let (key, token) = (ticket().key.0.to_string(), ticket().token);
    let next = ReadReplies::next(key.clone(), token, 0);
    let count = async |read| rig.read_replies(read).await.unwrap().len();
    let answer = async || {
        rig.call(call()).await.unwrap();
        assert_eq!(count(next.clone()).await, 0);
        let reply = Content { content_type: Some("a/b".into()), ..content("answer") };
        rig.act(&rig.lease().await, Action::Ack(reply.clone())).await;
        let stored = rig.read_replies(next.clone()).await.unwrap().pop().unwrap();
        assert_eq!((&stored.content, stored.missed), (&reply, true));
        let size = NewReply { key: key.clone(), token, content: reply, missed: true }.size();
        (stored.seq, size)
    };
    let bytes = async || rig.summary().await.unwrap().reply_bytes;
    let (seq, size) = answer().await;
    assert_eq!(bytes().await, size);
    assert_eq!(count(ReadReplies { after: seq, ..next.clone() }).await, 0);
    assert_eq!(count(ReadReplies { token: TokenDigest::of(b""), ..next.clone() }).await, 0);
    for missed in [1, 0] {
        assert_eq!(count(ReadReplies { only_missed: true, ..next.clone() }).await, missed);
        rig.mark_delivered(key.clone(), token, vec![seq]).await.unwrap();
    }
    rig.delete_replies(key.clone(), TokenDigest::of(b"")).await.unwrap();
    assert_eq!(count(next.clone()).await, 1);
    rig.delete_replies(key.clone(), token).await.unwrap();
    assert_eq!((rig.call_state(ticket().key, token).await, bytes().await), (Ok(None), 0));

    for _ in 0..2 {
        assert!(answer().await.0 > seq);
        rig.advance(REPLY_TTL);
    }
    rig.tick().await.unwrap();
    assert_eq!(bytes().await, 0);
}
