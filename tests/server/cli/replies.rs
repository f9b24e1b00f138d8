use std::time::{Duration, Instant};

use serde_json::json;
use tokio::net::TcpListener;

use super::*;
use crate::support::{Raw, noise};

#[tokio::test]
async fn any_bytes_go_from_rep_to_sub_under_any_key_and_token() {
    let (server, body) = (Server::start().await, noise(3_000_000));
    let sub = start(&server, &["sub", "a/b ?é", "--token", " t&+\n"]);
    server.until_held("/sub/a/b%20%3F%C3%A9?token=%20t%26%2B%0A").await;
    run(&server, &["rep", "a/b ?é", "x"]).await.assert_failed(4, "Invalid token");
    let rep = run_with_input(&server, &["rep", "a/b ?é", "-t", " t&+\n"], &body).await;
    assert_eq!(rep.said(), (0, "", ""));
    assert!(sub.end().await.stdout == body);
}

#[tokio::test]
async fn json_carries_text_as_it_is_and_other_bytes_in_base64() {
    let server = Server::start().await;
    let sub = start(&server, &["sub", "k", "--json"]);
    server.until_held("/sub/k").await;
    let rep = run(&server, &["rep", "k", "a\nb", "--content-type", "text/x", "--json"]).await;
    assert_eq!(rep.json(), [json!({"key": "k", "delivered": true})]);
    let expected = json!({"key": "k", "content_type": "text/x", "body": "a\nb"});
    assert_eq!(sub.end().await.json(), [expected]);

    let psub = start(&server, &["psub", "k", "--json", "-n1"]);
    server.until_held("/psub/k").await;
    server.post("/rep/k", [0xff]).await;
    assert_eq!(psub.end().await.json(), [json!({"key": "k", "body_base64": "/w=="})]);
}

#[tokio::test]
async fn each_way_to_get_no_reply_has_its_exit_code() {
    let server = Server::start().await;
    run(&server, &["rep", "k", "x"]).await.assert_failed(5, "Unknown key");
    run(&server, &["sub", "k", "--wait", "10ms"]).await.assert_failed(6, "no reply");
    let (sub, psub) = (start(&server, &["sub", "k"]), start(&server, &["psub", "k"]));
    server.until_held("/sub/k").await;
    server.until_held("/psub/k").await;
    let _newcomers = (server.spawn("GET /sub/k", ""), server.socket("/psub/k").await);
    sub.end().await.assert_failed(8, "Replaced");
    psub.end().await.assert_failed(8, "Replaced");
}

#[tokio::test]
async fn a_sub_that_a_proxy_keeps_timing_out_comes_back_at_once() {
    let (server, proxy) = (Server::start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let _sub = start(&server, &["sub", "k", &format!("--server={}", proxy.local_addr().unwrap())]);
    let next = async || {
        let mut connection = Raw::new(soon(proxy.accept()).await.unwrap().0);
        while !connection.line().await.is_empty() {}
        connection
    };
    let head =
        |status| format!("HTTP/1.1 {status} -\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
    next().await.write(head(200)).await;
    // Each is held for as long as the pause after it may be.
    for millis in [100, 200, 400, 800, 1600, 3200] {
        let mut held = next().await;
        tokio::time::sleep(Duration::from_millis(millis)).await;
        held.write(head(504)).await;
    }
    let since = Instant::now();
    next().await;
    assert!(since.elapsed() < Duration::from_millis(1500), "away for {:?}", since.elapsed());
}

#[tokio::test]
async fn a_psub_comes_back_after_a_restart_and_leaves_on_a_signal() {
    let server =
        Server::with(&[("ESUB_CONFIRM_RECEIPT", "1"), ("ESUB_RECEIPT_TIMEOUT", "1m")]).await;
    let mut psub = start(&server, &["psub", "k"]);
    server.until_held("/psub/k").await;
    assert_eq!(server.post("/rep/k", "one").await.status, 200);
    assert_eq!(psub.line().await, "one");
    let server = restart(server, async {
        assert!(psub.error_line().await.starts_with("warning: lost the connection"));
    })
    .await;
    server.until_held("/psub/k").await;
    server.post("/rep/k", "two\n").await;
    assert_eq!(psub.line().await, "two");
    psub.signal(Signal::INT);
    assert_eq!(psub.end().await.said(), (0, "", ""));
}

#[tokio::test]
async fn a_closed_pipe_ends_a_psub_quietly_and_the_pool_gets_its_reply() {
    let server = Server::start().await;
    let mut psub = start(&server, &["psub", "k", "--shared"]);
    server.until_held("/psub/k").await;
    let mut other = server.socket("/psub/k?shared=1").await;
    psub.close_stdout();
    // A process that another test is starting has a copy of our end until its exec.
    let pipe = format!("/proc/{}/fd/1", psub.child.id().unwrap());
    let is_broken = async || {
        let kind = std::fs::write(&pipe, "probe").err().map(|error| error.kind());
        kind == Some(std::io::ErrorKind::BrokenPipe)
    };
    eventually("the pipe has no reader", is_broken).await;
    server.post("/rep/k", "for the first member").await;
    assert_eq!(psub.end().await.said(), (0, "", ""));
    assert_eq!(other.text().await, "for the first member");
}

#[tokio::test]
async fn replies_past_the_count_go_to_the_rest_of_the_pool() {
    let server = Server::with(&[("ESUB_RECEIPT_TIMEOUT", "1m")]).await;
    let psub = start(&server, &["psub", "k", "--shared", "--count", "2"]);
    server.until_held("/psub/k").await;
    let mut other = server.socket("/psub/k?shared=1").await;
    let mut prep = server.socket("/prep").await;
    for number in 0..20 {
        prep.send_json(json!({"key": "k", "data": number.to_string()})).await;
    }
    assert_eq!(psub.end().await.said(), (0, "0\n2\n", ""));
    let mut rest = Vec::new();
    for _ in 0..18 {
        rest.push(other.text().await.parse::<u32>().unwrap());
    }
    rest.sort_unstable();
    assert_eq!(rest, [1].into_iter().chain(3..20).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_stored_reply_reaches_a_later_psub() {
    let server = Server::start().await;
    let rep = run(&server, &["rep", "k", "early", "--store", "--json"]).await;
    assert_eq!(rep.json(), [json!({"key": "k", "delivered": false})]);
    assert_eq!(run(&server, &["psub", "k", "--replay", "-n1"]).await.said(), (0, "early\n", ""));
}
