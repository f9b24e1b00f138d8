//! DogStatsD, Prometheus and logs.

use serde_json::{Value, json};
use tokio::net::UdpSocket;

use crate::support::redis::Redis;
use crate::support::{Server, eventually, soon};

struct Agent {
    socket: UdpSocket,
    lines: Vec<String>,
}

impl Agent {
    async fn with_server(settings: &[(&str, &str)]) -> (Self, Server) {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let port = socket.local_addr().unwrap().port().to_string();
        let agent = [
            ("ESUB_STATSD", "on"),
            ("DATADOG_SERVICE_HOST", "127.0.0.1"),
            ("DATADOG_SERVICE_PORT", &port),
            ("ESUB_PERIODIC_METRIC_FREQUENCY", "0.05"),
        ];
        let server = Server::with(&[&agent, settings].concat()).await;
        (Self { socket, lines: Vec::new() }, server)
    }

    /// The first line that starts so and has all of `tags`.
    async fn line(&mut self, start: &str, tags: &[&str]) -> String {
        let fits = |line: &&String| {
            let found: Vec<_> = line.split_once("|#").unwrap().1.split(',').collect();
            line.starts_with(start) && tags.iter().all(|tag| found.contains(tag))
        };
        soon(async {
            loop {
                if let Some(line) = self.lines.iter().find(fits) {
                    return line.clone();
                }
                let mut datagram = [0; 65_536];
                let length = self.socket.recv(&mut datagram).await.unwrap();
                assert!(length <= 1_432);
                let text = str::from_utf8(&datagram[..length]).unwrap();
                self.lines.extend(text.lines().map(str::to_owned));
            }
        })
        .await
    }
}

#[tokio::test]
async fn dogstatsd_gets_counts_timings_and_gauges() {
    let settings = [("ESUB_METRIC_PREFIX", "app"), ("ESUB_ENVIRONMENT_NAME", "test")];
    let (mut agent, server) = Agent::with_server(&settings).await;
    let node = format!("esub_node:{}", gethostname::gethostname().display());
    let always = ["esub_ip:127.0.0.1", "environment:test", &node];
    let sub = server.sub("k?token=t").await;
    let (_psub, mut prep) =
        (server.socket("/psub/p").await, server.socket("/prep?confirm=1").await);
    for gauge in ["sub.waiting", "psub.connected", "rep.waiting"] {
        agent.line(&format!("app.{gauge}:1|g"), &always).await;
    }
    prep.send_json(json!({"key": "k", "token": "t", "data": ""})).await;
    sub.await.unwrap();
    server.post("/rep/k", "").await;

    let failed = agent.line("app.requests:1|c", &["route:rep", "success:false", always[0]]).await;
    assert!(!["auth", "confirmed", "key:"].iter().any(|tag| failed.contains(tag)), "{failed}");
    for (family, tags) in [
        ("", &["route:sub", "success:true", "auth:true"][..]),
        ("sub_reply.", &["route:sub", "success:true", "auth:true"]),
        ("prep_message.", &["route:prep", "success:true", "auth:true", "confirmed:true"]),
    ] {
        agent.line(&format!("app.{family}requests:"), tags).await;
        for timing in ["duration", "duration_max"] {
            let line = agent.line(&format!("app.{family}{timing}:"), tags).await;
            let (value, _) = line.split_once(':').unwrap().1.split_once("|ms").unwrap();
            assert!(value.parse::<f64>().unwrap().fract() > 0.0, "{line}");
        }
    }
}

#[tokio::test]
async fn a_tagged_key_stays_one_tag_and_the_last_flush_is_sent() {
    let settings = [("ESUB_TAG_KEYS", "0"), ("ESUB_PERIODIC_METRIC_FREQUENCY", "1h")];
    let (mut agent, server) = Agent::with_server(&settings).await;
    for _ in 0..3 {
        server.post("/rep/a,b:1%7Cc%0Aevil:1%7Cc", "").await;
    }
    for number in 0..20 {
        server.post(&format!("/rep/{number}{}", "x".repeat(1_000)), "").await;
    }
    server.signal(rustix::process::Signal::TERM);
    agent.line("esub.requests:3|c", &["key:a_b:1_c_evil:1_c"]).await;
    agent.line("esub.sub.waiting:0|g", &[]).await;
    assert!(agent.lines.iter().all(|line| line.starts_with("esub.")));
}

#[tokio::test]
async fn the_last_flush_has_the_stores_true_figures() {
    // Repeated, since a flush that races the closing of the store can win.
    for _ in 0..10 {
        let (mut agent, server) =
            Agent::with_server(&[("ESUB_PERIODIC_METRIC_FREQUENCY", "1h")]).await;
        server.post("/queues/q/jobs", "").await;
        let _worker = server.socket("/queues/q/consume").await.json().await;
        server.until_queue("q", "/ready", 1).await;
        server.signal(rustix::process::Signal::TERM);
        assert!(agent.line("esub.store.up:", &[]).await.starts_with("esub.store.up:1|g"));
        agent.line("esub.queue.jobs:1|g", &["queue:q", "state:ready"]).await;
    }
}

#[tokio::test]
async fn counters_are_not_sent_again_after_an_outage() {
    let mut redis = Redis::with("appendfsync always").await;
    let cluster = [("ESUB_CLUSTER", &*redis.url()), ("ESUB_CLUSTER_TOKEN", "secret")];
    let (mut agent, server) = Agent::with_server(&cluster).await;
    assert_eq!(server.post("/queues/q/jobs", "").await.status, 201);
    agent.line("esub.jobs.pushed:1|c", &[]).await;
    redis.kill();
    agent.line("esub.store.up:0|g", &[]).await;
    agent.lines.clear();
    redis.restart().await;
    agent.line("esub.queue.jobs:1|g", &["state:ready"]).await;
    let resent: Vec<_> = agent.lines.iter().filter(|line| line.contains("jobs.pushed")).collect();
    assert!(resent.is_empty(), "{resent:?}");
}

#[tokio::test]
async fn an_absent_agent_changes_nothing() {
    let (mut agent, server) = Agent::with_server(&[]).await;
    agent.line("esub.sub.waiting:0|g", &[]).await;
    // Connected to itself, the socket keeps its port and refuses the server's datagrams.
    agent.socket.connect(agent.socket.local_addr().unwrap()).await.unwrap();
    assert_eq!(server.get("/sub/k?wait=0.3").await.status, 204);
    assert_eq!(server.get("/ready").await.status, 200);
}

#[tokio::test]
async fn prometheus_counts_every_request_but_pings() {
    let server = Server::start().await;
    let mut psub = server.socket("/psub/k?confirm=1&token=t").await;
    let rep = server.spawn("POST /rep/k?token=t", "x");
    psub.text().await;
    psub.send("ok").await;
    rep.await.unwrap();
    server.sub("left").await.abort();
    for path in ["/ping", "/ready", "/info", "/made/up"] {
        server.get(path).await;
    }
    let labels = |route, method, [success, auth, confirmed]: [bool; 3]| {
        format!(
            r#"route="{route}",method="{method}",success="{success}",auth="{auth}",confirmed="{confirmed}""#
        )
    };
    for labels in [
        labels("rep", "POST", [true, true, true]),
        labels("psub", "GET", [true, true, true]),
        labels("sub", "GET", [false, false, false]),
        labels("info", "GET", [true, false, false]),
        labels("unknown", "GET", [false, false, false]),
    ] {
        server.until_metric(&format!("esub_http_request_count{{{labels}}}"), 1).await;
        server.until_metric(&format!(r#"esub_http_request_bucket{{{labels},le="60"}}"#), 1).await;
    }
    let answer = server.get("/metrics").await;
    assert!(answer.header("content-type").unwrap().starts_with("text/plain; version=0.0.4"));
    for line in
        ["# TYPE esub_http_request histogram", "esub_psub_connected 1", "esub_prep_connected 0"]
    {
        assert!(answer.text().lines().any(|found| found == line), "{line}");
    }
    assert!(!answer.text().contains("route=\"ping") && !answer.text().contains("route=\"ready"));
}

#[tokio::test]
async fn logs_keep_keys_as_text_and_hold_no_token() {
    let server = Server::with(&[("ESUB_VERBOSE_DEBUG", "1")]).await;
    let _psub = server.socket("/psub/k?token=s3cret").await;
    let mut prep = server.socket("/prep").await;
    prep.send_json(json!({"key": "k", "token": "s3cret", "data": "x"})).await;
    prep.send(r#"{"key":"k","data":"x","psub":"s3cret"}"#).await;
    prep.closed().await;
    server.post("/rep/a%0A%22b?token=s3cret", "").await;
    eventually("the request is logged", async || {
        let logs = server.logs();
        let mut entries = logs.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        entries.any(|entry| entry["key"] == "a\n\"b" && entry["status"] == 404)
    })
    .await;
    assert!(server.logs().contains("prep message") && !server.logs().contains("s3cret"));
}

/// The words of `text` that begin with `prefix`.
fn names<'a>(text: &'a str, prefix: &str) -> Vec<&'a str> {
    let words = text.split(|c: char| !(c.is_ascii_alphanumeric() || matches!(c, '_' | '.')));
    words.filter(|word| word.starts_with(prefix)).collect()
}

#[tokio::test]
async fn every_metric_of_the_alerts_and_the_dashboard_is_sent() {
    let redis = Redis::start().await;
    let cluster = [("ESUB_CLUSTER", &*redis.url()), ("ESUB_CLUSTER_TOKEN", "token")];
    let (mut agent, server) = Agent::with_server(&cluster).await;
    eventually("it is ready", async || server.get("/ready").await.status == 200).await;
    let call = server.spawn("POST /call/q", "");
    for action in ["nack", "ack"] {
        let job = server.post("/queues/q/take?wait=60", "").await;
        let lease = job.header("esub-lease").unwrap();
        server.post(&format!("/queues/q/leases/{lease}/{action}"), "").await;
    }
    assert_eq!(call.await.unwrap().status, 200);
    let scraped = server.get("/metrics").await;
    for timing in ["call", "wait"] {
        let once = format!("esub_queue_{timing}_seconds_count{{queue=\"q\"}} 1\n");
        assert!(scraped.text().contains(&once), "{once}");
    }
    let alerts = names(include_str!("../../deploy/alerts.yaml"), "esub_");
    assert_eq!(alerts.len(), 7);
    alerts.iter().for_each(|it| assert!(names(scraped.text(), it).contains(it), "{it}"));
    let dashboard: Value = serde_json::from_str(include_str!("../../deploy/datadog.json")).unwrap();
    let dashboard = dashboard.to_string();
    assert_eq!(names(&dashboard, "esub.").len(), 12);
    for name in names(&dashboard, "esub.") {
        // Datadog's agent makes `.avg` of a timing.
        agent.line(&format!("{}:", name.trim_end_matches(".avg")), &[]).await;
    }
}
