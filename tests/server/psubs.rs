//! `/psub`: frames, pools, receipts and keepalive.

use std::collections::BTreeSet;

use tokio_tungstenite::tungstenite::Message;

use crate::support::{Server, Socket, eventually, noise, soon};

async fn pool<const N: usize>(server: &Server, query: &str) -> [Socket; N] {
    let mut members = Vec::new();
    for _ in 0..N {
        members.push(server.socket(&format!("/psub/k?shared=1{query}")).await);
    }
    members.try_into().unwrap()
}

async fn reply(server: &Server, numbers: std::ops::Range<u32>) {
    for number in numbers {
        assert_eq!(server.post("/rep/k", number.to_string()).await.said(), (200, "OK"));
    }
}

async fn numbers(member: &mut Socket, count: usize) -> Vec<u32> {
    let mut numbers = Vec::new();
    for _ in 0..count {
        numbers.push(member.text().await.parse().unwrap());
    }
    numbers
}

#[tokio::test]
async fn utf8_goes_as_text_and_anything_else_as_binary() {
    let server = Server::start().await;
    let mut plain = server.socket("/psub/plain").await;
    let mut binary = server.socket("/psub/binary?binary=1").await;
    let long_text = "€😀é".repeat(400_000);
    let cut_short = &long_text.as_bytes()[..long_text.len() - 1];
    for text in ["", "héllo", &long_text] {
        assert_eq!(server.post("/rep/plain", text).await.status, 200);
        assert_eq!(server.post("/rep/binary", text).await.status, 200);
        assert!(plain.message().await == Message::text(text));
        assert!(binary.message().await == Message::binary(text.as_bytes().to_vec()));
    }
    for bytes in [b"\xff\xfe", cut_short, &noise(70_000)] {
        assert_eq!(server.post("/rep/plain", bytes).await.status, 200);
        assert!(plain.message().await == Message::binary(bytes.to_vec()));
    }
}

#[tokio::test]
async fn a_sub_comes_before_a_psub_unless_the_reply_says_psub() {
    let server = Server::start().await;
    let (mut psub, sub) = (server.socket("/psub/k").await, server.sub("k").await);
    for (path, body) in [("/rep/k?psub=1", "1"), ("/rep/k", "2"), ("/rep/k", "3")] {
        assert_eq!(server.post(path, body).await.status, 200);
    }
    assert_eq!(sub.await.unwrap().text(), "2");
    assert_eq!(numbers(&mut psub, 2).await, [1, 3]);
    let _sub = server.sub("only").await;
    assert_eq!(server.post("/rep/only?psub=1", "").await.said(), (404, "Unknown key"));
}

#[tokio::test]
async fn members_get_replies_in_strict_round_robin() {
    let server = Server::start().await;
    let mut members: [_; 3] = pool(&server, "").await;
    reply(&server, 0..30).await;
    for (turn, member) in (0..).zip(&mut members) {
        assert_eq!(numbers(member, 10).await, (turn..30).step_by(3).collect::<Vec<_>>());
    }
}

#[tokio::test]
async fn other_terms_are_refused_before_the_upgrade() {
    let server = Server::start().await;
    let _held = (pool::<1>(&server, "&token=t").await, server.socket("/psub/solo?token=t").await);
    let _open = server.socket("/psub/open?shared=1").await;
    for (target, cause) in [
        ("k?shared=1", "token mismatch"),
        ("k?shared=1&token=u", "token mismatch"),
        ("k?token=t", "shared mismatch"),
        ("solo", "token mismatch"),
        ("solo?token=t&shared=1", "shared mismatch"),
        ("open?shared=1&token=t", "token mismatch"),
    ] {
        let refusal = server.try_socket(&format!("/psub/{target}"), &[]).await.unwrap_err();
        assert_eq!(refusal.said(), (403, &*format!("Sub already exists, {cause}")), "{target}");
    }
    assert_eq!(server.post("/rep/k", "").await.said(), (403, "Invalid token"));
}

#[tokio::test]
async fn an_unshared_psub_is_replaced_with_a_close_frame() {
    let server = Server::start().await;
    let mut old = server.socket("/psub/k").await;
    reply(&server, 0..1).await;
    assert_eq!(old.text().await, "0");
    let mut new = server.socket("/psub/k").await;
    assert_eq!(old.closed().await, (4409, "Replaced by a newer psub".to_owned()));
    server.until_metric("esub_psub_connected", 1).await;
    reply(&server, 1..2).await;
    assert_eq!(new.text().await, "1");
}

#[tokio::test]
async fn a_newcomer_inherits_from_a_dead_holder_only_under_the_same_token() {
    let server = Server::start().await;
    let _dead = server.socket("/psub/k").await;
    reply(&server, 0..2).await;
    let mut heir = server.socket("/psub/k").await;
    assert_eq!(BTreeSet::from_iter(numbers(&mut heir, 2).await), BTreeSet::from([0, 1]));

    let mut stranger = server.socket("/psub/k?token=t").await;
    drop(heir);
    server.until_metric("esub_psub_connected", 1).await;
    assert_eq!(server.post("/rep/k?token=t", "yours").await.status, 200);
    assert_eq!(stranger.text().await, "yours");
}

#[tokio::test]
async fn a_pool_outlives_its_first_member_closing() {
    let server = Server::start().await;
    let [mut first, mut second] = pool(&server, "").await;
    reply(&server, 0..2).await;
    assert_eq!(first.text().await, "0");
    first.close().await;
    reply(&server, 2..4).await;
    assert_eq!(numbers(&mut second, 3).await, [1, 2, 3]);
    second.close().await;
    assert_eq!(server.post("/rep/k", "").await.said(), (404, "Unknown key"));
}

#[tokio::test]
async fn a_crashed_member_loses_nothing() {
    let server = Server::start().await;
    let [crashing, mut survivor] = pool(&server, "").await;
    reply(&server, 0..40).await;
    drop(crashing);
    let expected: Vec<_> = (1..40).step_by(2).chain((0..40).step_by(2)).collect();
    assert_eq!(numbers(&mut survivor, 40).await, expected);
    assert_eq!(server.metric("esub_psub_redirected_total").await, 20.0);
}

#[tokio::test]
async fn a_crash_repeats_nothing_that_a_pong_confirmed() {
    let server = Server::start().await;
    let [mut crashing, mut survivor] = pool(&server, "").await;
    reply(&server, 0..1).await;
    assert_eq!(crashing.text().await, "0");
    assert!(crashing.frame().await.is_ping());
    // The first exchange sends the pong; the second is answered after it has been read.
    crashing.sync().await;
    crashing.sync().await;
    drop(crashing);
    server.until_metric("esub_psub_connected", 1).await;
    reply(&server, 1..2).await;
    assert_eq!(survivor.text().await, "1");
}

#[tokio::test]
async fn a_reply_is_answered_only_after_its_receipt() {
    let settings = [("ESUB_CONFIRM_RECEIPT", "1"), ("ESUB_RECEIPT_TIMEOUT", "1m")];
    let server = Server::with(&settings).await;
    let mut member = server.socket("/psub/k").await;
    let first = server.spawn("POST /rep/k", "1");
    assert_eq!(member.text().await, "1");
    let second = server.spawn("POST /rep/k", "2");
    assert_eq!(member.text().await, "2");
    assert!(!first.is_finished());
    member.send(vec![0xff]).await;
    assert_eq!(first.await.unwrap().said(), (200, "OK"));
    member.close().await;
    assert_eq!(second.await.unwrap().said(), (404, "No listeners remain"));

    let _opted_out = server.socket("/psub/k?confirm=0").await;
    reply(&server, 0..1).await;
}

#[tokio::test]
async fn a_missed_first_receipt_sends_the_reply_to_the_next_member() {
    let server = Server::start().await;
    let [mut mute, mut next] = pool(&server, "&confirm=1").await;
    let rep = server.spawn("POST /rep/k", "work");
    assert_eq!(next.text().await, "work");
    next.send("ok").await;
    assert_eq!(rep.await.unwrap().said(), (200, "OK"));
    assert_eq!(mute.text().await, "work");
    let (code, reason) = mute.closed().await;
    assert!(code == 1008 && reason.contains("ESUB_RECEIPT_TIMEOUT"), "{reason}");
    assert_eq!(server.post("/rep/k", "more").await.said(), (404, "No listeners remain"));
}

#[tokio::test]
async fn a_silent_member_is_pruned_and_one_that_answers_pings_stays() {
    let server = Server::with(&[("ESUB_PING_FREQUENCY", "1.5")]).await;
    let mut alive = server.socket("/psub/alive").await;
    let listening = tokio::spawn(async move { alive.text().await });
    let mut ponging = server.socket("/psub/ponging").await;
    let _silent = server.socket("/psub/silent").await;
    eventually("the silent member is pruned", async || {
        ponging.send(Message::Pong("unsolicited".into())).await;
        server.head("/psub/silent").await.status == 404
    })
    .await;
    assert_eq!(server.head("/psub/ponging").await.status, 200);
    assert_eq!(server.post("/rep/alive", "hi").await.status, 200);
    assert_eq!(soon(listening).await.unwrap(), "hi");
    server.until_metric(r#"esub_psub_dropped_total{reason="silent"}"#, 2).await;
}

#[tokio::test]
async fn a_stalled_member_is_skipped_and_holds_only_its_window() {
    let settings = [("ESUB_PSUB_WINDOW_BYTES", "1MiB"), ("ESUB_SLOW_TIMEOUT", "1h")];
    let server = Server::with(&settings).await;
    let [_stalled, mut reader] = pool(&server, "").await;
    let body = noise(256 * 1024);
    let reading = tokio::spawn(async move {
        for _ in 0..96 {
            assert_eq!(reader.message().await.len(), 256 * 1024);
        }
        reader.close().await;
    });
    for _ in 0..100 {
        assert_eq!(server.post("/rep/k", &body).await.status, 200);
    }
    soon(reading).await.unwrap();
    server.until_metric("esub_buffered_bytes", 1 << 20).await;
}

#[tokio::test]
async fn a_member_with_a_full_window_is_closed_as_slow_and_its_replies_move() {
    let server = Server::with(&[("ESUB_PSUB_WINDOW", "4"), ("ESUB_SLOW_TIMEOUT", "1")]).await;
    let [_stalled, mut reader] = pool(&server, "").await;
    let reading = tokio::spawn(async move { numbers(&mut reader, 20).await });
    reply(&server, 0..20).await;
    assert_eq!(BTreeSet::from_iter(soon(reading).await.unwrap()), BTreeSet::from_iter(0..20));
    assert_eq!(server.metric(r#"esub_psub_dropped_total{reason="slow"}"#).await, 1.0);
}

#[tokio::test]
async fn compression_is_declined_and_any_origin_accepted() {
    let server = Server::start().await;
    let mut raw = server.raw().await;
    raw.write(
        "GET /psub/k HTTP/1.1\r\nHost: x\r\nOrigin: https://elsewhere.example\r\n\
         Connection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\nSec-WebSocket-Version: 13\r\n\
         Sec-WebSocket-Extensions: permessage-deflate\r\n\
         Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n",
    )
    .await;
    let answer = raw.answer().await;
    assert_eq!(answer.status, 101);
    assert_eq!(answer.header("sec-websocket-accept"), Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
    assert_eq!(answer.header("sec-websocket-extensions"), None);
    // A client's frames must be masked.
    raw.write(b"\x81\x02hi").await;
    let close = raw.rest().await;
    assert_eq!((close[0], u16::from_be_bytes([close[2], close[3]])), (0x88, 1002));
}
