//! Grants: a signed token that opens a few routes for a while.

use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::Sha256;

use crate::support::{Answer, Server, esubd, soon};

pub const SECRET: &str = "0123456789abcdef0123456789abcdef";
const NEWER: &str = "fedcba9876543210fedcba9876543210";

fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

fn sign(secret: &str, algorithm: &str, claims: Value) -> String {
    let parts = [json!({ "alg": algorithm }), claims].map(|it| BASE64.encode(it.to_string()));
    let mac =
        Hmac::<Sha256>::new_from_slice(secret.as_bytes()).unwrap().chain_update(parts.join("."));
    format!("{}.{}", parts.join("."), BASE64.encode(mac.finalize().into_bytes()))
}

pub fn grant(seconds: f64, allow: &[&str]) -> String {
    sign(SECRET, "HS256", json!({ "exp": now() + seconds, "allow": allow }))
}

async fn server() -> Server {
    let secrets = format!("{NEWER}, {SECRET}");
    Server::with(&[("ESUB_API_TOKEN", "api"), ("ESUB_GRANT_SECRET", &secrets)]).await
}

async fn send(server: &Server, token: &str, line: &str) -> Answer {
    server.send(line, &[("authorization", &format!("Bearer {token}"))], "").await
}

#[tokio::test]
async fn only_a_current_hs256_grant_with_a_known_secret_counts() {
    let server = server().await;
    let claims = json!({ "exp": now() + 600.0, "allow": ["GET /info"], "sub": "u17" });
    let with = |name: &str, value: Value| {
        let mut claims = claims.clone();
        claims[name] = value;
        sign(SECRET, "HS256", claims)
    };
    for secret in [SECRET, NEWER] {
        assert_eq!(
            send(&server, &sign(secret, "HS256", claims.clone()), "GET /info").await.status,
            200
        );
    }
    let unsigned = sign(SECRET, "none", claims.clone());
    for (token, cause) in [
        (sign("another secret", "HS256", claims.clone()), "not signed with"),
        (sign(SECRET, "HS512", claims.clone()), "HS256"),
        (format!("{}.", unsigned.rsplit_once('.').unwrap().0), "HS256"),
        (with("exp", json!(now() - 1.0)), "expired"),
        (with("exp", json!(null)), "needs exp"),
        (with("nbf", json!(now() + 300.0)), "nbf"),
        (with("allow", json!(["/info"])), "a method and a path"),
    ] {
        let answer = send(&server, &token, "GET /info").await;
        assert!(answer.status == 401 && answer.text().contains(cause), "{cause}: {answer:?}");
    }
    let in_query =
        server.get(&format!("/info?access_token={}", grant(600.0, &["GET /info"]))).await;
    assert_eq!(in_query.status, 401);
}

#[tokio::test]
async fn what_a_request_names_elsewhere_needs_its_own_entry() {
    let server = server().await;
    let allow =
        ["POST /queues/a/take", "POST /queues/b/take", "POST /call/chat", "GET /call/chat/mine"];
    let token = grant(
        600.0,
        &[&allow[..], &["GET /call", "GET /prep", "POST /rep/u17/*", "GET /queues/*"]].concat(),
    );
    for (line, status) in [
        ("POST /queues/a,b/take", 204),
        ("POST /queues/a,c/take", 403),
        ("POST /queues/a%2Cc/take", 403),
        ("POST /call/chat?wait=0", 504),
        ("POST /call/chat?wait=0&id=mine", 504),
        ("POST /call/chat?wait=0&id=theirs", 403),
        ("POST /call/chat?wait=0&unique=theirs", 403),
        ("GET /queues/chat", 403),
    ] {
        assert_eq!(send(&server, &token, line).await.status, status, "{line}");
    }
    let mut caller = server.socket(&format!("/call?access_token={token}")).await;
    for (queue, id, status) in [("chat", "mine", 504), ("chat", "theirs", 403), ("other", "", 403)]
    {
        caller
            .send_json(json!({ "type": "call", "ref": 1, "queue": queue, "id": id, "wait": 0 }))
            .await;
        assert_eq!(caller.json().await["status"], status, "{queue} {id}");
    }
    let mut prep = server.socket(&format!("/prep?confirm=1&access_token={token}")).await;
    for (key, answer) in
        [("u17/a", "Unknown key"), ("u18/a", "The grant does not allow POST /rep/u18/a")]
    {
        prep.send_json(json!({ "key": key, "data": "" })).await;
        assert_eq!(prep.text().await, answer);
    }
}

#[tokio::test]
async fn a_connection_ends_with_its_grant() {
    let server = server().await;
    let token = grant(4.0, &["GET /psub/k", "GET /sub/k"]);
    let mut psub = server.socket(&format!("/psub/k?access_token={token}")).await;
    let (sub, closed) = tokio::join!(send(&server, &token, "GET /sub/k"), psub.closed());
    assert_eq!((sub.status, closed), (401, (1008, "The grant has expired".to_owned())));
}

#[tokio::test]
async fn the_command_line_mints_one_and_weak_settings_are_refused() {
    let server = server().await;
    let run = async |secret: &str, words: &[&str]| {
        soon(esubd(server.folder.path()).env("ESUB_GRANT_SECRET", secret).args(words).output())
            .await
            .unwrap()
    };
    let minted =
        String::from_utf8(run(SECRET, &["grant", "GET /info", "--ttl", "10m"]).await.stdout)
            .unwrap();
    assert_eq!(send(&server, minted.trim(), "GET /info").await.status, 200);
    for (secret, words, cause) in [
        (SECRET, &["grant", "/info"][..], "a method and a path"),
        ("hunter2", &[], "32 bytes"),
        (SECRET, &[], "ESUB_API_TOKEN"),
    ] {
        let said = String::from_utf8(run(secret, words).await.stderr).unwrap();
        assert!(said.contains(cause) && !said.contains(secret), "{said}");
    }
}
