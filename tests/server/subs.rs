//! `/sub` and `/rep`.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{Server, noise, soon};

#[tokio::test]
async fn a_reply_reaches_its_sub_once() {
    let server = Server::start().await;
    assert_eq!(server.post("/rep/k", "early").await.said(), (404, "Unknown key"));
    let sub = server.sub("k").await;
    let rep = server.send("POST /rep/k?unknown=1", &[("content-type", "text/html")], "<p>hi").await;
    assert_eq!(rep.said(), (200, "OK"));
    let answer = sub.await.unwrap();
    assert_eq!(answer.said(), (200, "<p>hi"));
    assert_eq!(answer.header("content-type"), Some("text/html"));
    assert_eq!(answer.header("cache-control"), Some("no-store"));
    assert_eq!(answer.header("x-content-type-options"), Some("nosniff"));
    assert_eq!(answer.header("content-security-policy"), Some("sandbox"));
    assert_eq!(server.post("/rep/k", "late").await.said(), (404, "Unknown key"));
}

#[tokio::test]
async fn bodies_are_opaque_bytes_of_any_size() {
    let server = Server::start().await;
    for size in [0, 1, 16 * 1024, 16 * 1024 + 1, 9_000_000] {
        let (sub, body) = (server.sub("k").await, noise(size));
        assert_eq!(server.post("/rep/k", &body).await.status, 200);
        let answer = sub.await.unwrap();
        assert!(answer.status == 200 && answer.body == body, "{size} bytes");
        assert_eq!(answer.header("content-type"), Some("application/octet-stream"));
    }
    server.until_metric("esub_buffered_bytes", 0).await;
}

#[tokio::test]
async fn tokens_match_exactly_and_absent_is_empty() {
    let server = Server::start().await;
    let (guarded, open) = (server.sub("a?token=s3cret").await, server.sub("b?token=").await);
    for path in ["a", "a?token=s3cre", "a?token=S3CRET", "a?token=s3cret%00", "b?token=x"] {
        let answer = server.post(&format!("/rep/{path}"), "no").await;
        assert_eq!(answer.said(), (403, "Invalid token"), "{path}");
    }
    assert_eq!(server.send("POST /rep/a", &[("Esub-Token", "s3cret")], "1").await.status, 200);
    assert_eq!(server.post("/rep/b", "2").await.status, 200);
    assert_eq!(guarded.await.unwrap().text(), "1");
    assert_eq!(open.await.unwrap().text(), "2");
}

#[tokio::test]
async fn keys_and_tokens_are_percent_decoded() {
    let server = Server::start().await;
    let sub = server.sub("caf%C3%A9%20a+b%2Fc?token=x+y%26%FF").await;
    assert_eq!(server.get("/keys").await.json(), json!(["café a+b/c"]));
    assert_eq!(server.post("/rep/caf%c3%a9%20a%2Bb/c?token=x%20y%26%FE", "").await.status, 403);
    assert_eq!(server.post("/rep/caf%c3%a9%20a%2Bb/c?token=x%20y%26%ff", "hi").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "hi");
}

#[tokio::test]
async fn a_takeover_survives_the_old_subs_clean_up() {
    let server = Server::start().await;
    let mut holder = server.sub("k").await;
    // A holder with no token yields to anyone; one with a token only to the same.
    for _ in 0..3 {
        let newcomer = server.spawn("GET /sub/k?token=t", "");
        assert_eq!(holder.await.unwrap().said(), (409, "Replaced by a newer sub"));
        holder = newcomer;
    }
    for path in ["/sub/k", "/sub/k?token=other"] {
        assert_eq!(server.get(path).await.said(), (403, "Sub already exists, token mismatch"));
    }
    assert_eq!(server.post("/rep/k?token=t", "hi").await.status, 200);
    assert_eq!(holder.await.unwrap().said(), (200, "hi"));
}

#[tokio::test]
async fn of_racing_replies_one_wins_and_none_hangs() {
    let server = Server::with(&[("ESUB_THREADS", "4")]).await;
    for _ in 0..30 {
        let sub = server.sub("k").await;
        let racers = (0..8).map(|racer| server.post("/rep/k", racer.to_string()));
        let statuses: Vec<_> = join_all(racers).await.iter().map(|answer| answer.status).collect();
        let winner: usize = sub.await.unwrap().text().parse().unwrap();
        let expected: Vec<_> =
            (0..8).map(|racer| if racer == winner { 200 } else { 404 }).collect();
        assert_eq!(statuses, expected);
    }
}

#[tokio::test]
async fn a_reply_racing_the_end_of_wait_has_one_outcome() {
    let server = Server::with(&[("ESUB_THREADS", "4")]).await;
    assert_eq!(server.get("/sub/k?wait=0.01").await.said(), (204, ""));
    assert_eq!(server.head("/sub/k").await.status, 404);
    for round in 0..200 {
        let sub = server.spawn(&format!("GET /sub/{round}?wait=1ms"), "");
        tokio::time::sleep(std::time::Duration::from_millis(round % 3)).await;
        let statuses =
            (server.post(&format!("/rep/{round}"), "x").await.status, sub.await.unwrap().status);
        assert!(matches!(statuses, (200, 200) | (404, 204)), "{statuses:?}");
    }
}

#[tokio::test]
async fn a_disconnect_frees_the_key() {
    let server = Server::start().await;
    server.sub("k?token=t").await.abort();
    server.until_free("/sub/k").await;
    assert_eq!(server.get("/keys").await.said(), (204, ""));
    assert_eq!(server.post("/rep/k?token=t", "").await.said(), (404, "Unknown key"));
}

#[tokio::test]
async fn head_locates_a_key_and_changes_nothing() {
    let server = Server::start().await;
    for route in ["sub", "psub", "rep"] {
        assert_eq!(server.head(&format!("/{route}/a%20b")).await.status, 404);
    }
    let sub = server.sub("a%20b?token=t").await;
    let _psub = server.socket("/psub/p").await;
    for (path, status) in [
        ("/sub/a%20b?token=t", 200),
        ("/rep/a%20b?token=t", 200),
        ("/sub/a%20b", 403),
        ("/rep/a%20b?token=t&psub=1", 404),
        ("/psub/a%20b?token=t", 404),
        ("/psub/p", 200),
        ("/rep/p", 200),
        ("/psub/p?token=t", 403),
        ("/sub/p", 404),
    ] {
        let answer = server.head(path).await;
        let location = format!("http://{}{}", server.address, path.split('?').next().unwrap());
        assert_eq!(answer.status, status, "{path}");
        assert_eq!(answer.header("location"), (status == 200).then_some(&*location), "{path}");
    }
    assert_eq!(server.post("/rep/a%20b?token=t", "still here").await.status, 200);
    assert_eq!(sub.await.unwrap().text(), "still here");
}

#[tokio::test]
async fn with_ten_thousand_keys_waiting_every_200_is_a_delivery() {
    let server = Server::start().await;
    let connection = server.http2().await;
    let subs: Vec<_> =
        (0..10_000).map(|n| connection.spawn(&format!("GET /sub/{n}"), "")).collect();
    server.until_metric("esub_sub_connected", subs.len()).await;
    let reps = (0..subs.len()).map(|n| connection.spawn(&format!("POST /rep/{n}"), n.to_string()));
    for (n, (rep, sub)) in reps.collect::<Vec<_>>().into_iter().zip(subs).enumerate() {
        assert_eq!(soon(rep).await.unwrap().status, 200);
        assert_eq!(soon(sub).await.unwrap().said(), (200, &*n.to_string()));
    }
}

#[tokio::test]
async fn the_server_describes_itself() {
    let server = Server::start().await;
    assert_eq!(server.get("/ping").await.said(), (200, "OK"));
    assert_eq!(server.get("/ready").await.said(), (200, "OK"));
    let expected = json!({
        "name": gethostname::gethostname().to_str(),
        "ip": "127.0.0.1",
        "port": server.address.port(),
        "version": env!("CARGO_PKG_VERSION"),
    });
    assert_eq!(server.get("/info").await.json(), expected);
    let _holders =
        (server.sub("b").await, server.socket("/psub/b").await, server.socket("/psub/a").await);
    assert_eq!(server.get("/keys").await.json(), json!(["a", "b"]));
}

#[tokio::test]
async fn bad_requests_name_their_cause() {
    let server = Server::with(&[("ESUB_MAX_KEY", "8")]).await;
    for (line, status, cause) in [
        ("GET /sub/", 404, "Missing key"),
        ("POST /rep", 404, "Missing key"),
        ("GET /sub/%FF", 400, "Key is not UTF-8"),
        ("GET /sub/123456789", 400, "Key longer than 8 bytes"),
        ("POST /rep/k?token=123456789", 400, "Token longer than 8 bytes"),
        ("GET /sub/k?wait=soon", 400, "Invalid wait"),
        ("GET /sub/k?wait=-1", 400, "Invalid wait"),
        ("POST /rep/k?psub=maybe", 400, "Invalid psub"),
        ("GET /psub/k", 426, "websocket upgrade"),
        ("GET /prep", 426, "websocket upgrade"),
        ("GET /rep/k", 405, "Method not allowed"),
        ("POST /sub/k", 405, "Method not allowed"),
        ("POST /keys", 405, "Method not allowed"),
        ("GET /nowhere", 404, "Not found"),
    ] {
        let answer = server.send(line, &[], "").await;
        assert!(answer.status == status && answer.text().contains(cause), "{line}: {answer:?}");
        assert_eq!(answer.header("allow").is_some(), status == 405, "{line}");
    }
}
