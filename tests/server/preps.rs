//! `/prep`.

use futures_util::SinkExt;
use serde_json::json;

use crate::support::{Server, soon};

#[tokio::test]
async fn messages_are_delivered_in_order_and_never_answered() {
    let server = Server::with(&[("ESUB_PSUB_WINDOW", "16")]).await;
    let (sub, mut psub) = (server.sub("s?token=t").await, server.socket("/psub/p").await);
    let reading = tokio::spawn(async move {
        for number in 0..3_000 {
            assert_eq!(psub.text().await, format!("\"{number}\""));
        }
    });
    let mut prep = server.socket("/prep").await;
    prep.send_json(json!({"key": "nobody", "data": "x"})).await;
    prep.send_json(json!({"key": "s", "token": "t", "psub": null, "data": "é\n"})).await;
    for number in 0..3_000 {
        prep.send_json(json!({"key": "p", "token": null, "data": format!("\"{number}\"")})).await;
    }
    prep.sync().await;
    assert_eq!(sub.await.unwrap().text(), "é\n");
    soon(reading).await.unwrap();
}

#[tokio::test]
async fn in_receipt_mode_each_message_is_answered_in_order() {
    let server = Server::with(&[("ESUB_CONFIRM_RECEIPT", "yes")]).await;
    let (_a, _b) = (server.sub("a").await, server.sub("b?token=t").await);
    let mut prep = server.socket("/prep").await;
    let exchanges = [
        (json!({"key": "a", "psub": true, "data": ""}), "Unknown key"),
        (json!({"key": "a", "data": null}), "ok"),
        (json!({"key": "b", "data": ""}), "Invalid token"),
        (json!({"key": "", "data": ""}), "Missing key"),
        (json!({"key": "k".repeat(1025), "data": ""}), "Key longer than 1024 bytes (ESUB_MAX_KEY)"),
        (json!({"key": "b", "token": "t", "data": ""}), "ok"),
    ];
    for (message, _) in &exchanges {
        prep.send_json(message.clone()).await;
    }
    for (_, answer) in exchanges {
        assert_eq!(prep.text().await, answer);
    }
    let mut opted_out = server.socket("/prep?confirm=0").await;
    opted_out.send_json(json!({"key": "a", "data": ""})).await;
    opted_out.sync().await;
}

#[tokio::test]
async fn a_slow_receipt_holds_up_neither_other_members_nor_other_keys() {
    let server = Server::with(&[("ESUB_RECEIPT_TIMEOUT", "1h")]).await;
    let mut slow = server.socket("/psub/k?shared=1&confirm=1").await;
    let mut quick = server.socket("/psub/k?shared=1&confirm=1").await;
    let other = server.sub("other").await;
    let mut prep = server.socket("/prep?confirm=1").await;
    for (key, data) in [("k", "1"), ("k", "2"), ("nobody", "3"), ("other", "4")] {
        prep.send_json(json!({"key": key, "data": data})).await;
    }
    assert_eq!(quick.text().await, "2");
    quick.send("ok").await;
    assert_eq!(other.await.unwrap().text(), "4");
    prep.sync().await;
    assert_eq!(slow.text().await, "1");
    slow.send("ok").await;
    for answer in ["ok", "ok", "Unknown key", "ok"] {
        assert_eq!(prep.text().await, answer);
    }
}

#[tokio::test]
async fn more_messages_than_may_be_unsettled_pass_a_slow_receipt() {
    const COUNT: usize = 70_000;
    let server = Server::with(&[("ESUB_RECEIPT_TIMEOUT", "1h")]).await;
    let (mut slow, last) = (server.socket("/psub/k?confirm=1").await, server.sub("last").await);
    let mut prep = server.socket("/prep?confirm=1").await;
    for key in ["k"].into_iter().chain(std::iter::repeat_n("nobody", COUNT)).chain(["last"]) {
        soon(prep.0.feed(format!(r#"{{"key":"{key}","data":"x"}}"#).into())).await.unwrap();
    }
    prep.sync().await;
    assert_eq!((last.await.unwrap().text(), &*slow.text().await), ("x", "x"));
    slow.send("ok").await;
    for answer in ["ok"].into_iter().chain(std::iter::repeat_n("Unknown key", COUNT)).chain(["ok"])
    {
        assert_eq!(prep.text().await, answer);
    }
}

#[tokio::test]
async fn bad_json_closes_with_a_reason_after_the_answers_owed() {
    let server = Server::start().await;
    let deep = format!(r#"{{"key":"k","data":"","psub":{}}}"#, "[".repeat(100_000));
    for bad in ["not json", r#"{"key":"k","data":{"a":1}}"#, r#"{"key":"k"}"#, &deep] {
        let mut prep = server.socket("/prep?confirm=1").await;
        prep.send_json(json!({"key": "k", "data": ""})).await;
        prep.send(bad).await;
        assert_eq!(prep.text().await, "Unknown key");
        let (code, reason) = prep.closed().await;
        assert!(code == 1007 && reason.starts_with("Invalid JSON: "), "{code} {reason}");
    }
    server.until_metric("esub_prep_connected", 0).await;
}

#[tokio::test]
async fn large_messages_arrive_whole_between_small_ones() {
    let server = Server::start().await;
    let (mut psub, mut prep) = (server.socket("/psub/k").await, server.socket("/prep").await);
    for data in ["é".repeat(1_000_000), "small".into(), "\"".repeat(300_000), "last".into()] {
        prep.send_json(json!({"key": "k", "data": data})).await;
        assert!(psub.text().await == data);
    }
    psub.close().await;
    server.until_metric("esub_buffered_bytes", 0).await;
}

#[tokio::test]
async fn a_prep_waits_for_memory_rather_than_drop_a_message() {
    let server = Server::with(&[("ESUB_MAX_BUFFERED", "128KiB"), ("ESUB_MAX_BODY", "8KiB")]).await;
    let (mut psub, mut prep) = (server.socket("/psub/k").await, server.socket("/prep").await);
    let data = |number: usize| format!("{number:8000}");
    let sending = tokio::spawn(async move {
        for number in 0..60 {
            prep.send_json(json!({"key": "k", "data": data(number)})).await;
        }
        prep
    });
    server.until_metric("esub_buffered_bytes", 128 * 1024).await;
    let refused = server.post("/rep/k", "x").await;
    assert!(refused.status == 503 && refused.text().contains("ESUB_MAX_BUFFERED"));
    for number in 0..60 {
        assert_eq!(psub.text().await, data(number));
    }
    soon(sending).await.unwrap();
}
