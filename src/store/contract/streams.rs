use super::*;

fn new(name: &str, config: StreamConfig) -> NewStream {
    let config = StreamConfig { content_type: "Text/Plain; charset=utf-8".into(), ..config };
    NewStream { name: name.into(), id: 7, config, chunks: vec![], closed: false, max_streams: 999 }
}

fn chunks(texts: &[&str]) -> Vec<Bytes> {
    texts.iter().map(|text| Bytes::from(text.to_string())).collect()
}

fn adding(texts: &[&str]) -> Append {
    let (name, media_type) = ("s".into(), "text/plain".into());
    Append { name, media_type, chunks: chunks(texts), ..Default::default() }
}

fn named() -> StreamKey {
    StreamKey::Named("s".into())
}

async fn create(rig: &Rig, config: StreamConfig) {
    assert!(matches!(rig.create_stream(new("s", config)).await, Ok(Created::New(_))));
}

async fn append(rig: &Rig, append: Append) -> Appended {
    rig.append(append).await.unwrap().expect("the stream is gone").0
}

async fn read(rig: &Rig, key: StreamKey, from: u64, max_bytes: usize) -> Option<(u64, String)> {
    let read = rig.read_stream(ReadStream { key, from, max_bytes, renews: true }).await.unwrap()?;
    Some((read.start, String::from_utf8(read.data.into()).unwrap()))
}

async fn exists(rig: &Rig) -> bool {
    let read = ReadStream { key: named(), from: 0, max_bytes: 0, renews: false };
    rig.read_stream(read).await.unwrap().is_some()
}

pub async fn a_stream_is_read_in_whole_chunks_from_any_place(rig: &Rig) {
    assert_eq!(rig.append(adding(&["a"])).await, Ok(None));
    create(rig, StreamConfig::default()).await;
    let mut watch = rig.signals().watch("stream:s");
    assert_eq!(append(rig, adding(&["ab", "cde", "f"])).await, Appended::Done);
    soon(watch.changed()).await;
    for (from, max_bytes, start, text) in [
        (0, 99, 0, "abcdef"),
        (0, 2, 0, "ab"),
        (1, 2, 0, "abcde"),
        (2, 1, 2, "cde"),
        (0, 0, 6, ""),
        (6, 99, 6, ""),
        (u64::MAX, 99, 6, ""),
    ] {
        assert_eq!(read(rig, named(), from, max_bytes).await, Some((start, text.into())));
    }
    append(rig, adding(&["x"; CHUNK + 1])).await;
    assert_eq!(read(rig, named(), 6, usize::MAX).await.unwrap().1.len(), CHUNK);
    let again = rig.create_stream(NewStream { id: 8, ..new("s", Default::default()) }).await;
    assert!(matches!(again, Ok(Created::Exists(StreamHead { id: 7, .. }))));

    assert_eq!(rig.delete_stream("s".into()).await, Ok(true));
    assert_eq!(rig.delete_stream("s".into()).await, Ok(false));
    create(rig, StreamConfig::default()).await;
    append(rig, adding(&["new"])).await;
    rig.tick().await.unwrap();
    assert_eq!(read(rig, named(), 0, 99).await, Some((0, "new".into())));
}

pub async fn appends_are_checked_in_the_protocols_order(rig: &Rig) {
    use Appended::*;
    create(rig, StreamConfig::default()).await;
    let by = |epoch, seq| Append {
        producer: Some(Producer { name: "p".into(), epoch, seq }),
        ..adding(&[&format!("{seq}")])
    };
    let ordered = |seq: &str| Append { seq: Some(seq.into()), ..adding(&[seq]) };
    let last = (1 << 53) - 1;
    for (step, (asked, verdict)) in [
        (by(1, 1), Gap(0)),
        (by(1, 0), Done),
        (by(1, 1), Done),
        (by(1, 0), Duplicate(1)),
        (by(1, 3), Gap(2)),
        (by(0, 2), StaleEpoch(1)),
        (by(last, 2), LateStart),
        (by(last, 0), Done),
        (by(last - 1, 0), StaleEpoch(last)),
        (Append { media_type: "text/html".into(), ..by(1, 0) }, WrongType),
        (ordered("Z"), Done),
        (ordered("a"), Done),
        (ordered("a"), StaleSeq),
        (ordered("B"), StaleSeq),
        (Append { closes: true, ..by(last, 1) }, Done),
        (by(last, 1), Duplicate(1)),
        (by(last, 2), Closed),
        (adding(&["x"]), Closed),
        (Append { closes: true, ..adding(&[]) }, Done),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(append(rig, asked).await, verdict, "step {step}");
    }
    assert_eq!(read(rig, named(), 0, 99).await, Some((0, "010Za1".into())));
}

pub async fn a_stream_forgets_its_oldest_chunks_and_producers(rig: &Rig) {
    create(rig, StreamConfig { keep: Some(4), ..Default::default() }).await;
    let (_, head) = rig.append(adding(&["ab", "cd", "ef", "g"])).await.unwrap().unwrap();
    assert_eq!((head.first, head.tail), (2, 7));
    assert_eq!(read(rig, named(), 0, 99).await, Some((2, "cdefg".into())));
    let by = |n: u64, seq| {
        let producer = Some(Producer { name: n.to_string(), epoch: 0, seq });
        append(rig, Append { producer, ..adding(&["x"]) })
    };
    by(0, 0).await;
    by(1, 0).await;
    by(0, 1).await;
    for group in (2..=MAX_PRODUCERS).collect::<Vec<_>>().chunks(500) {
        futures_util::future::join_all(group.iter().map(|&n| by(n, 0))).await;
    }
    assert_eq!((by(0, 1).await, by(1, 1).await), (Appended::Duplicate(1), Appended::Gap(0)));
}

pub async fn streams_expire_and_are_capped(rig: &Rig) {
    create(rig, StreamConfig { ttl: Some(secs(16)), ..Default::default() }).await;
    rig.advance(secs(15));
    append(rig, adding(&["a"])).await;
    rig.advance(secs(15));
    assert!(read(rig, named(), 0, 1).await.is_some());
    rig.advance(secs(16));
    assert!(exists(rig).await);
    rig.advance(secs(1));
    assert!(!exists(rig).await);

    create(rig, StreamConfig { expires_at: Some(START + 50_000), ..Default::default() }).await;
    assert_eq!(read(rig, named(), 0, 1).await, Some((0, String::new())));
    // The tag puts it in the same part.
    let other = NewStream { max_streams: 1, ..new("{s}2", Default::default()) };
    assert_eq!(rig.create_stream(other.clone()).await, Ok(Created::TooMany));
    assert_eq!(rig.count_streams().await, Ok(1));
    rig.advance(secs(3));
    rig.tick().await.unwrap();
    assert_eq!(rig.count_streams().await, Ok(0));
    assert!(matches!(rig.create_stream(other).await, Ok(Created::New(_))));
}

pub async fn output_follows_its_lease_and_lasts_as_long_as_its_call(rig: &Rig) {
    let emit = async |job: &Job, seq, events: &[&str]| {
        let output =
            Output { lease: job.lease.unwrap(), seq, events: chunks(events), max_bytes: 50 };
        rig.emit(q(), output).await.unwrap()
    };
    let output = async |job: &Job| Some(read(rig, StreamKey::Output(q(), job.id), 0, 99).await?.1);
    rig.add_all(&["plain"]).await;
    let plain = rig.lease().await;
    assert_eq!((emit(&plain, None, &["1,"]).await, output(&plain).await), (Emitted::Done, None));
    rig.act(&plain, ack()).await;

    rig.call(fresh_call("")).await.unwrap();
    let first = rig.lease().await;
    assert_eq!(emit(&first, Some(1), &["2,"]).await, Emitted::Gap(0));
    assert_eq!(emit(&first, Some(0), &["1,", "2,"]).await, Emitted::Done);
    assert_eq!(emit(&first, Some(1), &["2,", "3,"]).await, Emitted::Done);
    assert_eq!(emit(&first, Some(0), &["1,"]).await, Emitted::Done);
    rig.act(&first, Action::Abandon { counts: true }).await;
    let second = rig.one(take(Hold::Timed(Some(10 * REPLY_TTL)))).await;
    assert_eq!(emit(&first, None, &["4,"]).await, Emitted::NotHeld);
    assert_eq!(emit(&second, Some(0), &["5,"]).await, Emitted::Done);
    assert_eq!(emit(&second, None, &["6,"]).await, Emitted::Done);
    assert_eq!(emit(&second, None, &["1234567890,"]).await, Emitted::TooMuch);
    assert_eq!(rig.count_streams().await, Ok(0));

    let whole = Some(r#"1,2,3,{"type":"retry","attempts":2},5,6,"#.to_owned());
    rig.advance(REPLY_TTL * 3 / 2);
    rig.tick().await.unwrap();
    rig.advance(REPLY_TTL / 2);
    rig.cancel(q(), second.id).await.unwrap();
    assert_eq!(emit(&second, None, &["7,"]).await, Emitted::Cancelled);
    for (span, left) in [(REPLY_TTL - secs(1), whole), (secs(1), None)] {
        rig.advance(span);
        rig.tick().await.unwrap();
        assert_eq!(output(&second).await, left);
    }
}
