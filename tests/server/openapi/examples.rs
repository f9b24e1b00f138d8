//! The examples in the document, run by a shell as a reader would run them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use tokio::process::Command;

use super::operations;
use crate::support::{Server, soon};

const MAIN_OPERATIONS: &str = "sub rep rsub delete_replies psub push take ack nack extend \
    batch_push batch_take consume call call_status cancel_call call_events emit job retry_job \
    cancel_job queue configure_queue set_schedule schedules delete_schedule subscribe publish \
    create_stream append read_stream delete_stream";
const PRINTS: &str = "# → ";
const BREAK: char = '\x1e';

/// Whether `text` is `pattern`, with any text for each `…`.
fn fits(pattern: &str, text: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('…') else { return pattern == text };
    text.strip_prefix(start).is_some_and(|text| {
        (0..=text.len()).any(|at| text.get(at..).is_some_and(|it| fits(rest, it)))
    })
}

/// Checks that the example prints what it says, where it says so, and nothing else.
async fn run(server: &Server, example: &str) {
    let (mut script, mut expected) = ("exec 2>&1\n".to_owned(), Vec::new());
    for line in example.replace("localhost:8090", &server.address.to_string()).lines() {
        expected.extend(line.strip_prefix(PRINTS).map(str::to_owned));
        script += &if line.starts_with(PRINTS) { format!("printf {BREAK}") } else { line.into() };
        script += "\n";
    }
    expected.push(String::new());
    // As on a terminal, where curl draws no meter.
    std::fs::write(server.folder.path().join(".curlrc"), "no-progress-meter").unwrap();
    let binaries = Path::new(env!("CARGO_BIN_EXE_esubd")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("bash");
    shell.env_clear().env("PATH", path).env("HOME", server.folder.path()).kill_on_drop(true);
    let output = soon(shell.args(["-euc", &script]).output()).await.unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{example}failed after printing {text}");
    let printed: Vec<_> = text.split(BREAK).collect();
    assert_eq!(printed.len(), expected.len(), "{example}");
    for (pattern, text) in expected.iter().zip(printed) {
        assert!(fits(pattern, text.trim_end()), "{example}printed {text:?} for {pattern:?}");
    }
}

#[tokio::test]
async fn each_main_route_has_an_example_that_uses_it_and_works_twice() {
    let document = Server::start().await.get("/openapi.json").await.json();
    let (mut examples, mut ids) = (BTreeMap::<_, Vec<_>>::new(), BTreeSet::new());
    for (route, operation) in operations(&document) {
        if let Some(source) = operation["x-codeSamples"][0]["source"].as_str() {
            examples.entry(source).or_default().push(route);
            ids.insert(operation["operationId"].as_str().unwrap());
        }
    }
    assert_eq!(ids, MAIN_OPERATIONS.split_whitespace().collect());
    for (example, routes) in examples {
        let server = Server::start().await;
        run(&server, example).await;
        run(&server, example).await;
        for route in routes {
            let (method, path) = route.split_once(" /").unwrap();
            let label =
                path.split('/').filter(|it| !it.starts_with('{')).collect::<Vec<_>>().join("_");
            let series = format!(
                r#"esub_http_request_count{{route="{label}",method="{method}",success="true""#
            );
            assert!(server.metric(&series).await >= 2.0, "{example}does not use {route}");
        }
    }
}
