//! Passwords, TLS, and what is said about a Redis that is set up badly.

use tempfile::TempDir;

use super::*;
use crate::support::redis::{Port, Redis, Sentinel};
use crate::support::{Certificate, esubd, soon};

/// Starts a node that cannot use its Redis, and waits until it says `why`.
async fn unready(url: &str, more: &[(&str, &str)], why: &str) -> Server {
    let node = Server::with(&settings(url, more)).await;
    eventually(why, async || node.get("/ready").await.text().contains(why)).await;
    assert_unavailable(&node.post("/queues/q/jobs", "").await);
    node
}

#[tokio::test]
async fn a_user_with_its_own_keys_logs_in_over_tls() {
    let (certificate, stranger, port) = (Certificate::new(), Certificate::new(), Port::reserve());
    let Certificate { cert_path: cert, key_path: key, .. } = &certificate;
    let _redis = Redis::with(&format!(
        "tls-port {}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-ca-cert-file {cert}\n\
         requirepass other\n\
         user esubd on >s3cret/@word ~esub:* &esub:* +@all -@dangerous +info",
        port.number
    ))
    .await;
    let url = |login: &str| format!("rediss://{login}127.0.0.1:{}", port.number);
    let (good, wrong) = (url("esubd:s3cret%2F%40word@"), url("esubd:s3cret-not@"));
    let files = [("ESUB_REDIS_CERT", &**cert), ("ESUB_REDIS_KEY", key), ("ESUB_REDIS_CA", cert)];
    let (one, other) = two_nodes(&good, &files).await;
    wakes(&one, &other, "q").await;
    node(&url(":other@"), &files).await;
    let unchecked = "could not check for aof-load-truncated no";
    eventually("it says what it could not check", async || one.logs().contains(unchecked)).await;

    let untrusting = [files[0], files[1], ("ESUB_REDIS_CA", &stranger.cert_path)];
    for node in [
        one,
        unready(&wrong, &files, "invalid username-password").await,
        unready(&url(""), &files, "password").await,
        unready(&good, &untrusting, "certificate").await,
    ] {
        let said = format!("{}{}", node.logs(), node.get("/ready").await.text());
        assert!(!said.contains("s3cret"), "{said}");
    }
}

#[tokio::test]
async fn servers_that_are_found_by_address_need_a_certificate_only_for_the_urls_name() {
    let Certificate { cert_path: cert, key_path: key, .. } = &Certificate::for_host("localhost");
    let tls = |port: &Port| {
        format!(
            "tls-port {}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-ca-cert-file {cert}\n\
             tls-auth-clients no\ntls-replication yes",
            port.number
        )
    };
    let [primary, sentinel, shard, bus] = [(); 4].map(|()| Port::reserve());
    let _primary = Redis::with(&tls(&primary)).await;
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", primary.number);
    let _sentinel = Redis::with(&format!("{monitor}\n{}", tls(&sentinel))).await;
    let cluster = "cluster-enabled yes\ntls-cluster yes\ncluster-announce-ip 127.0.0.1";
    let lone =
        Redis::with(&format!("{cluster}\ncluster-port {}\n{}", bus.number, tls(&shard))).await;
    lone.query::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]).await;

    let trusting = [("ESUB_REDIS_CA", &**cert)];
    for url in [
        format!("rediss+sentinel://localhost:{}/main", sentinel.number),
        format!("rediss+cluster://localhost:{}", shard.number),
    ] {
        push(&*node(&url, &trusting).await, "q", "").await;
        unready(&url.replace("localhost", "127.0.0.1"), &trusting, "not valid for name").await;
    }
}

#[tokio::test]
async fn sentinels_have_a_password_of_their_own() {
    let service = Sentinel::start().await;
    unready(&service.url().replace("/main", "/unknown"), &[], "No such master").await;
    service.sentinels[0].query::<()>(&["ACL", "SETUSER", "default", ">watch"]).await;
    unready(&service.url(), &[], "no sentinel names a primary").await;
    let node = node(&format!("{}?sentinel_password=watch", service.url()), &[]).await;
    wakes(&node, &node, "q").await;
}

#[tokio::test]
async fn a_bad_url_stops_start_up_and_is_not_quoted() {
    let folder = TempDir::new().unwrap();
    for url in ["http://:s3cret@127.0.0.1", "redis://:s3cret/x@127.0.0.1", "redis://s3cret:s3cret"]
    {
        for flags in [&[][..], &["--help"]] {
            let mut command = esubd(folder.path());
            let output = soon(command.envs(settings(url, &[])).args(flags).output()).await.unwrap();
            let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert_eq!(output.status.success(), !flags.is_empty(), "{said}");
            assert!(said.contains("ESUB_CLUSTER") && !said.contains("s3cret"), "{said}");
        }
    }
}

#[tokio::test]
async fn a_redis_that_can_lose_jobs_is_warned_of() {
    let careless = Redis::with("appendonly no\nmaxmemory-policy allkeys-lru").await;
    let node = node(&careless.url(), &[]).await;
    for advice in ["appendonly yes", "maxmemory-policy noeviction"] {
        eventually(advice, async || node.logs().contains(advice)).await;
    }
    let truncating = Redis::with("appendonly yes\naof-load-truncated yes").await;
    let warned = self::node(&truncating.url(), &[]).await;
    eventually("it warns", async || warned.logs().contains("aof-load-truncated no")).await;
    assert!(!warned.logs().contains("could not check"));

    let mute = Redis::with("user default on nopass ~* &* +@all -config -info").await;
    let unsure = self::node(&mute.url(), &[]).await;
    let all = "could not check for appendonly yes, aof-load-truncated no, maxmemory-policy";
    eventually("it says so", async || unsure.logs().contains(all)).await;
}
