//! Stored replies: `ESUB_REPLAY`, `store=1`, `/rsub` and `psub?replay=1`.

use futures_util::{StreamExt, stream};
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Answer, Client, Server, eventually, noise, soon};

/// Everything that `/rsub` has for a target such as `k?token=t`, oldest first.
async fn stored(server: &Client, target: &str) -> Vec<String> {
    let (mut bodies, mut after) = (Vec::new(), "0".to_owned());
    let joint = if target.contains('?') { '&' } else { '?' };
    loop {
        let answer = server.get(&format!("/rsub/{target}{joint}after={after}")).await;
        if answer.status != 200 {
            assert_eq!(answer.said(), (404, "Unknown key"));
            return bodies;
        }
        after = answer.header("esub-seq").unwrap().to_owned();
        bodies.push(answer.text().to_owned());
    }
}

fn fate(answer: &Answer) -> (u16, bool) {
    (answer.status, answer.header("esub-stored") == Some("1"))
}

#[tokio::test]
async fn each_mode_stores_its_share_and_it_survives_kill_9() {
    for (mode, expected) in [
        ("off", &["asked", "asked live"][..]),
        ("missed", &["missed", "asked", "asked live"]),
        ("all", &["missed", "asked", "live", "asked live"]),
    ] {
        let server = Server::with(&[("ESUB_REPLAY", mode)]).await;
        let missed = server.post("/rep/k", "missed").await;
        assert_eq!((fate(&missed), missed.text()), ((404, mode != "off"), "Unknown key"));
        assert_eq!(fate(&server.post("/rep/k?store=1", "asked").await), (202, true));
        let mut psub = server.socket("/psub/k").await;
        assert_eq!(fate(&server.post("/rep/k", "live").await), (200, mode == "all"));
        assert_eq!(fate(&server.post("/rep/k?store=1", "asked live").await), (200, true));
        assert_eq!(fate(&server.post("/rep/k?store=1&token=x", "refused").await), (403, false));
        assert_eq!((psub.text().await, psub.text().await), ("live".into(), "asked live".into()));

        let server = server.crash_and_restart().await;
        assert_eq!(stored(&server, "k").await, expected, "{mode}");
        assert_eq!(stored(&server, "k").await, expected, "reading removes nothing");
        assert!(stored(&server, "k?token=x").await.is_empty());
    }
}

#[tokio::test]
async fn a_plain_reply_service_creates_no_file() {
    let server = Server::start().await;
    let mut psub = server.socket("/psub/k?replay=1").await;
    assert_eq!(server.post("/rep/k", "hi").await.status, 200);
    assert_eq!(psub.text().await, "hi");
    assert_eq!(server.get("/rsub/k").await.status, 404);
    assert_eq!(server.get("/metrics").await.status, 200);
    assert_eq!(std::fs::read_dir(server.folder.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn replies_are_stored_under_key_and_token_and_the_token_is_not() {
    let server = Server::start().await;
    let (body, kind) = (noise(3_000_000), [("content-type", "image/png")]);
    let put = server.send("POST /rep/k?store=1&token=hunter2hunter2", &kind, &body).await;
    server.post("/rep/k?store=1", "open").await;
    let answer = server.send("GET /rsub/k", &[("esub-token", "hunter2hunter2")], "").await;
    assert!(answer.body == body);
    assert_eq!(answer.header("content-type"), Some("image/png"));
    assert_eq!(answer.header("content-security-policy"), Some("sandbox"));
    assert_eq!(answer.header("esub-seq"), put.header("esub-seq"));
    for file in std::fs::read_dir(server.folder.path()).unwrap() {
        let bytes = std::fs::read(file.unwrap().path()).unwrap();
        assert!(!bytes.windows(14).any(|window| window == b"hunter2hunter2"));
    }

    let head = server.head("/rsub/k").await;
    assert_eq!(head.header("location"), Some(&*format!("http://{}/rsub/k", server.address)));
    assert_eq!(server.head("/rsub/k?token=other").await.status, 404);
    assert_eq!(server.send("DELETE /rsub/k?token=hunter2hunter2", &[], "").await.status, 204);
    assert!(stored(&server, "k?token=hunter2hunter2").await.is_empty());
    assert_eq!(stored(&server, "k").await, ["open"]);
    assert!(server.get("/rsub/k?after=x").await.text().contains("Invalid after"));
}

#[tokio::test]
async fn with_wait_it_waits_as_a_sub_does() {
    let server = Server::start().await;
    assert_eq!(server.get("/rsub/k?wait=0.01").await.said(), (204, ""));
    for (query, is_stored) in [("", false), ("&store=1", true)] {
        let reader = server.spawn("GET /rsub/k?token=t&wait=1h", "");
        server.until_held("/rsub/k?token=t").await;
        assert_eq!(server.head("/rsub/k").await.status, 403);
        assert_eq!(server.post(&format!("/rep/k?token=t{query}"), "hi").await.status, 200);
        let answer = reader.await.unwrap();
        assert_eq!((answer.text(), answer.header("esub-seq").is_some()), ("hi", is_stored));
    }
    let old = server.spawn("GET /rsub/other?wait=1h", "");
    server.until_held("/rsub/other").await;
    let new = server.spawn("GET /rsub/other?wait=1h", "");
    assert_eq!(old.await.unwrap().status, 409);
    server.signal(Signal::TERM);
    assert_eq!(new.await.unwrap().status, 503);
}

#[tokio::test]
async fn a_hundred_thousand_raced_keys_lose_no_reply() {
    let server = Server::with(&[("ESUB_DATA", "memory"), ("ESUB_THREADS", "2")]).await;
    let (readers, writers) = (server.http2().await, server.http2().await);
    let race = async |key: u32| {
        let reader = readers.spawn(&format!("GET /rsub/{key}?wait=1h"), "");
        let writer = writers.spawn(&format!("POST /rep/{key}?store=1"), key.to_string());
        assert!(matches!(writer.await.unwrap().status, 200 | 202));
        assert_eq!(reader.await.unwrap().said(), (200, &*key.to_string()));
    };
    stream::iter(0..100_000).for_each_concurrent(256, race).await;
}

#[tokio::test]
async fn replies_expire_and_none_is_evicted_at_the_cap() {
    let settings = [("ESUB_REPLAY", "missed"), ("ESUB_REPLAY_MAX_BYTES", "1500")];
    let server = Server::with(&settings).await;
    let body = "x".repeat(1_000);
    assert_eq!(fate(&server.post("/rep/first", &body).await), (404, true));
    assert_eq!(fate(&server.post("/rep/k", &body).await), (404, false));
    let refused = server.post("/rep/k?store=1", &body).await;
    assert_eq!(refused.said(), (507, "No room for the reply (ESUB_REPLAY_MAX_BYTES)"));
    assert_eq!(stored(&server, "first").await, [&*body]);
    assert_eq!(server.metric("esub_replay_refused_total").await, 2.0);

    let server = Server::with(&[settings[1], ("ESUB_REPLAY_TTL", "200ms")]).await;
    assert_eq!(server.post("/rep/first?store=1", &body).await.status, 202);
    let fits = async || server.post("/rep/k?store=1", &body).await.status == 202;
    eventually("there is room", fits).await;
    assert!(stored(&server, "first").await.is_empty());
}

#[tokio::test]
async fn missed_replies_come_first_with_no_hole_and_only_once() {
    const COUNT: usize = 6_000;
    let server = Server::with(&[("ESUB_REPLAY", "missed"), ("ESUB_THREADS", "4")]).await;
    let mut prep = server.socket("/prep").await;
    let (halfway, joining) = tokio::sync::oneshot::channel();
    let sending = tokio::spawn(async move {
        let mut halfway = Some(halfway);
        for number in 0..COUNT {
            prep.send_json(json!({"key": "k", "data": number.to_string()})).await;
            if number == COUNT / 2 {
                prep.sync().await;
                halfway.take().unwrap().send(()).unwrap();
            }
        }
        prep.close().await;
    });
    joining.await.unwrap();
    let mut psub = server.socket("/psub/k?replay=1").await;
    for number in 0..COUNT {
        assert_eq!(psub.text().await, number.to_string());
    }
    soon(sending).await.unwrap();
    psub.close().await;

    let mut next = server.socket("/psub/k?replay=1").await;
    assert_eq!(server.post("/rep/k", "new").await.status, 200);
    assert_eq!(next.text().await, "new");
    assert_eq!(server.get("/rsub/k").await.text(), "0");
}

#[tokio::test]
async fn a_replay_that_is_cut_off_goes_on_from_the_last_receipt() {
    let server = Server::with(&[("ESUB_REPLAY", "missed"), ("ESUB_RECEIPT_TIMEOUT", "1h")]).await;
    for body in ["1", "2", "3"] {
        server.post("/rep/k", body).await;
    }
    let mut first = server.socket("/psub/k?replay=1&confirm=1").await;
    assert_eq!(first.text().await, "1");
    first.send("ok").await;
    server.until_metric("esub_replay_replayed_total", 1).await;
    drop(first);
    server.until_free("/psub/k").await;
    let mut second = server.socket("/psub/k?replay=1").await;
    assert_eq!((second.text().await, second.text().await), ("2".into(), "3".into()));
    assert_eq!(stored(&server, "k").await, ["1", "2", "3"]);
}

#[tokio::test]
async fn replies_stranded_by_the_last_member_count_as_missed() {
    let mut server = Server::with(&[("ESUB_REPLAY", "missed")]).await;
    let mut mute = server.socket("/psub/receipts?confirm=1").await;
    let rep = server.spawn("POST /rep/receipts", "unconfirmed");
    mute.text().await;
    drop(mute);
    let answer = rep.await.unwrap();
    assert_eq!((fate(&answer), answer.text()), ((404, true), "No listeners remain"));

    let (crashing, _deaf) = (server.socket("/psub/k").await, server.socket("/psub/deaf").await);
    for (key, body) in [("k", "1"), ("k", "2"), ("deaf", "3")] {
        assert_eq!(server.post(&format!("/rep/{key}"), body).await.status, 200);
    }
    drop(crashing);
    server.until_free("/psub/k").await;
    server.signal(Signal::TERM);
    assert!(server.exit().await.success());

    let server = Server::in_folder(server.folder.clone(), &[], &[]).await;
    for (key, bodies) in [("k", &["1", "2"][..]), ("deaf", &["3"]), ("receipts", &["unconfirmed"])]
    {
        let mut psub = server.socket(&format!("/psub/{key}?replay=1")).await;
        for body in bodies {
            assert_eq!(psub.text().await, *body);
        }
    }
}

#[tokio::test]
async fn on_a_full_disk_nothing_is_called_stored_and_live_replies_go_on() {
    let server = Server::under(&["prlimit", "--fsize=400000"], &[("ESUB_REPLAY", "all")]).await;
    let body = noise(500_000);
    assert!(matches!(fate(&server.post("/rep/k?store=1", &body).await), (503 | 507, false)));
    assert_eq!(fate(&server.post("/rep/k", &body).await), (404, false));
    let sub = server.sub("k").await;
    assert_eq!(fate(&server.post("/rep/k", &body).await), (200, false));
    assert!(sub.await.unwrap().body == body);
}

#[tokio::test]
async fn an_esub_worker_answers_a_call_that_is_collected_later() {
    let server = Server::start().await;
    for over_prep in [false, true] {
        let call = server.post("/call/q?wait=0&token=t", "question").await;
        assert_eq!(call.status, 504);
        let location = call.header("location").unwrap();
        let callers = [(); 2].map(|()| server.spawn(&format!("GET {location}&wait=1h"), ""));
        let job = server.post("/queues/q/take", "").await;
        let reply_to = job.header("esub-reply-to").unwrap();
        let target = reply_to.split_once("/rep/").unwrap().1;
        let (key, token) = target.split_once("?token=").unwrap();
        assert_eq!(server.post(&format!("/rep/{key}?token=t"), "forged").await.status, 403);
        if over_prep {
            let mut prep = server.socket("/prep?confirm=1").await;
            prep.send_json(json!({"key": key, "token": token, "data": "answer"})).await;
            assert_eq!(prep.text().await, "ok");
        } else {
            assert_eq!(server.post(&format!("/rep/{target}"), "answer").await.said(), (200, "OK"));
        }
        for caller in callers {
            assert_eq!(caller.await.unwrap().said(), (200, "answer"));
        }
        assert_eq!(server.post(&format!("/rep/{target}"), "again").await.status, 404);
    }
}
