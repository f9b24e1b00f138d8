//! Flags and environment variables.

use std::process::Stdio;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::{Certificate, Client, Server, esubd, soon};

/// Starts with text logs, and returns the process with the lines up to the one that it listens in.
async fn start(
    settings: &[(&str, &str)],
    flags: &[&str],
) -> (tokio::process::Child, Client, String) {
    let folder = TempDir::new().unwrap();
    let mut command = esubd(folder.path());
    command.env("ESUB_LOG_FORMAT", "").envs(settings.iter().copied()).args(flags);
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let (mut stderr, mut log) = (BufReader::new(child.stderr.take().unwrap()), String::new());
    while !log.contains("listening") {
        assert_ne!(soon(stderr.read_line(&mut log)).await.unwrap(), 0, "{log}");
    }
    let address = log.split("address=").nth(1).unwrap().split(' ').next().unwrap();
    (child, Client::new(address.parse().unwrap()), log)
}

#[tokio::test]
async fn a_flag_wins_and_an_empty_variable_is_unset() {
    let settings = [
        ("ESUB_MAX_BODY", "1"),
        ("ESUB_MAX_KEY", ""),
        ("ESUB_CLOSE_CONNECTIONS", ""),
        ("ESUB_DEBUG", "1"),
    ];
    let (_child, server, _) = start(&settings, &["--max-body", "4"]).await;
    let answer = server.post("/rep/k", "four").await;
    assert_eq!((answer.status, answer.header("connection")), (404, None));
    assert_eq!(server.post("/rep/k", "five!").await.status, 413);
}

#[tokio::test]
async fn a_kubernetes_service_link_is_ignored_with_a_warning() {
    let (_child, server, log) =
        start(&[("ESUB_PORT", "tcp://127.0.0.1:8090")], &["--port=0"]).await;
    assert!(log.contains("WARN") && log.contains("ignoring ESUB_PORT"), "{log}");
    assert_eq!(server.get("/ping").await.status, 200);
}

#[tokio::test]
async fn receipt_mode_is_on_for_any_value_but_zero() {
    for (value, confirmed) in [("0", "false"), ("false", "true")] {
        let server = Server::with(&[("ESUB_CONFIRM_RECEIPT", value)]).await;
        let _prep = server.socket("/prep").await;
        let labels = format!(
            r#"route="prep",method="GET",success="true",auth="false",confirmed="{confirmed}""#
        );
        assert_eq!(server.metric(&format!("esub_http_request_count{{{labels}}}")).await, 1.0);
    }
}

#[tokio::test]
async fn a_bad_value_stops_start_up_with_its_name_and_what_is_allowed() {
    let (folder, running) = (TempDir::new().unwrap(), Server::start().await);
    let (taken, ours, theirs) =
        (running.address.port().to_string(), Certificate::new(), Certificate::new());
    let cert = ("ESUB_TLS_CERT", &*ours.cert_path);
    for (settings, allowed) in [
        (&[("ESUB_PORT", "70000")][..], "0 to 65535"),
        (&[("ESUB_PORT", "http")], "0 to 65535"),
        (&[("ESUB_PORT", &taken)], "in use"),
        (&[("ESUB_BIND", "127.0.0.1:80")], "IPv4 or IPv6 address"),
        (&[("ESUB_PING_FREQUENCY", "0")], "at least 1ms"),
        (&[("ESUB_MAX_BODY", "lots")], "64MiB"),
        (&[("ESUB_MAX_STREAMS", "0")], "whole number"),
        (&[("ESUB_MAX_QUEUES", "0")], "whole number"),
        (&[("ESUB_MAX_STORED_STREAMS", "many")], "whole number"),
        (&[("ESUB_HFAST_SECRETS", "a.test:443=s3cret")], "HOST=SECRET"),
        (&[("ESUB_HFAST_SECRETS", "a.test=half,s3cret")], "HOST=SECRET"),
        (&[("ESUB_MAX_BUFFERED", "1KiB")], "at least ESUB_MAX_BODY"),
        (&[("ESUB_LOG_FORMAT", "xml")], "text, json"),
        (&[("ESUB_CORS_ORIGINS", "app.example")], "https://app.example"),
        (&[("ESUB_CLUSTER", "redis://127.0.0.1:1")], "ESUB_CLUSTER_TOKEN"),
        (&[cert], "both or neither"),
        (&[("ESUB_TLS_KEY", "missing.pem"), cert], "No such file"),
        (&[("ESUB_TLS_KEY", &theirs.key_path), cert], "not a usable pair"),
    ] {
        let output =
            soon(esubd(folder.path()).envs(settings.iter().copied()).output()).await.unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && said.contains(settings[0].0) && said.contains(allowed),
            "{said}"
        );
        assert!(!said.contains("s3cret"), "{said}");
    }
}

#[tokio::test]
async fn a_bad_value_has_its_exit_code_when_it_cannot_be_told() {
    let (folder, (reader, writer)) = (TempDir::new().unwrap(), std::io::pipe().unwrap());
    drop(reader);
    let status = esubd(folder.path()).env("ESUB_PORT", "http").stderr(writer).status();
    assert_eq!(soon(status).await.unwrap().code(), Some(2));
}

#[tokio::test]
async fn an_origin_may_be_listed_with_the_port_that_browsers_leave_out() {
    let listed = "https://a.example:443,http://b.example:80/,http://c.example:443";
    let server = Server::with(&[("ESUB_CORS_ORIGINS", listed)]).await;
    for (origin, status) in [
        ("https://a.example", 200),
        ("http://b.example", 200),
        ("http://c.example:443", 200),
        ("http://c.example", 403),
    ] {
        let answer = server.send("GET /queues", &[("origin", origin)], "").await;
        assert_eq!(answer.status, status, "{origin}");
    }
}

#[tokio::test]
async fn help_and_the_manual_list_the_same_settings() {
    let folder = TempDir::new().unwrap();
    let output = esubd(folder.path()).env("ESUB_API_TOKEN", "s3cret").arg("--help").output();
    let help = String::from_utf8(soon(output).await.unwrap().stdout).unwrap();
    let variables = help.split("[env:").skip(1).map(|rest| rest.trim().split(']').next().unwrap());
    let mut in_help: Vec<_> = variables.collect();
    let rows = include_str!("../../docs/settings.md").lines();
    let mut in_manual: Vec<_> =
        rows.filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
    in_help.sort_unstable();
    in_manual.sort_unstable();
    assert_eq!(in_help, in_manual);
    assert!(in_help.contains(&"ESUB_PORT") && !help.contains("s3cret"));
}

#[tokio::test]
async fn idle_connections_outlast_a_load_balancers_minute_by_default() {
    let folder = TempDir::new().unwrap();
    let output = soon(esubd(folder.path()).arg("--help").output()).await.unwrap();
    let help = String::from_utf8(output.stdout).unwrap();
    let after = help.split_once("[env: ESUB_HEADER_TIMEOUT]").unwrap().1;
    let seconds = after.split_once("[default: ").unwrap().1.split_once(']').unwrap().0;
    assert!(seconds.parse::<u32>().unwrap() > 60);
}
