use super::*;

fn token(text: &str) -> TokenDigest {
    TokenDigest::of(text.as_bytes())
}

fn reply(with: &str, body: &str) -> NewReply {
    NewReply { key: "key".into(), token: token(with), content: content(body), missed: true }
}

fn all() -> ReadReplies {
    ReadReplies { max_count: 100, ..ReadReplies::next("key".into(), token("t"), 0) }
}

async fn read(rig: &Rig, read: ReadReplies) -> Vec<Bytes> {
    rig.read_replies(read).await.unwrap().into_iter().map(|reply| reply.content.body).collect()
}

pub async fn replies_are_kept_by_key_and_token(rig: &Rig) {
    let mut watch = rig.signals().watch("key");
    let replies = vec![reply("t", "a"), reply("other", "x"), reply("t", ""), reply("t", "c")];
    let seqs: Vec<u64> = rig.put_replies(replies).await.unwrap().into_iter().flatten().collect();
    soon(watch.changed()).await;
    assert_eq!(read(rig, all()).await, ["a", "", "c"]);
    assert_eq!(read(rig, ReadReplies { after: seqs[0], max_count: 1, ..all() }).await, [""]);
    assert_eq!(read(rig, ReadReplies { max_bytes: 1, ..all() }).await, ["a"]);
    assert!(read(rig, ReadReplies { after: u64::MAX, ..all() }).await.is_empty());

    rig.mark_delivered("key".into(), token("t"), seqs[..2].to_vec()).await.unwrap();
    assert_eq!(read(rig, ReadReplies { only_missed: true, ..all() }).await, ["", "c"]);
    assert_eq!(rig.delete_replies("key".into(), token("t")).await, Ok(false));
    assert!(read(rig, all()).await.is_empty());
    let others = ReadReplies { token: token("other"), only_missed: true, ..all() };
    assert_eq!(read(rig, others).await, ["x"]);
    assert!(rig.put_replies(vec![reply("t", "d")]).await.unwrap()[0] > Some(seqs[3]));
}

pub async fn the_cap_refuses_and_expiry_makes_room(rig: &Rig) {
    let half = reply("t", &"x".repeat(REPLY_MAX_BYTES as usize / 2));
    let seqs = rig.put_replies(vec![half.clone(), half.clone(), reply("t", "")]).await.unwrap();
    assert_eq!(seqs.iter().map(Option::is_some).collect::<Vec<_>>(), [true, false, true]);
    rig.advance(REPLY_TTL - Duration::from_millis(1));
    assert_eq!(read(rig, all()).await.len(), 2);
    rig.advance(Duration::from_millis(1));
    assert!(read(rig, all()).await.is_empty());
    assert!(rig.put_replies(vec![half]).await.unwrap()[0] > seqs[2]);
    rig.advance(REPLY_TTL);
    rig.tick().await.unwrap();
    assert_eq!(rig.summary().await.unwrap().reply_bytes, 0);
}

pub async fn more_replies_than_a_chunk_are_dropped_in_steps(rig: &Rig) {
    rig.put_replies(vec![reply("t", "a"); CHUNK + 1]).await.unwrap();
    assert_eq!(read(rig, ReadReplies { max_count: usize::MAX, ..all() }).await.len(), CHUNK + 1);
    for more in [true, false] {
        assert_eq!(rig.delete_replies("key".into(), token("t")).await, Ok(more));
    }
    assert_eq!(rig.summary().await.unwrap().reply_bytes, 0);
}
