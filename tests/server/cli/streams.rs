use serde_json::json;

use super::*;

#[tokio::test]
async fn output_is_printed_as_it_comes_and_once_across_a_restart() {
    let server = Server::start().await;
    let script = format!(r"printf 'first\n\303'; {GATED}; printf '\251'");
    let _worker = work(&server, &["--stream"], &script);
    let mut call = start(&server, &["call", "q", "", "--stream", "--id=i", "--wait=2m"]);
    assert_eq!(call.line().await, "first");
    let server = restart(server, call.error_line()).await;
    open_gate(&server);
    assert_eq!(call.end().await.said(), (0, "é", ""));
    let events = run(&server, &["wait", "q", "i", "--stream", "--json"]).await.json();
    let bodies: Vec<_> = events.iter().map(|event| [&event["type"], &event["body"]]).collect();
    assert_eq!(
        json!(bodies),
        json!([["output", "first\n"], ["output", "é"], ["reply", "first\né"]])
    );
}

#[tokio::test]
async fn a_failed_call_shows_each_attempt_and_a_silent_one_its_reply() {
    let server = Server::start().await;
    let worker = work(&server, &["--stream", "-n2"], "echo $ESUB_JOB_ATTEMPTS; exit 3");
    let ended = run(&server, &["call", "q", "", "--stream", "--max-attempts=2"]).await;
    assert_eq!((ended.code, &ended.stdout[..]), (7, &b"1\n2\n"[..]));
    assert!(ended.stderr.starts_with("warning: starting over with attempt 2"), "{ended:?}");
    worker.end().await;
    run(&server, &["call", "none", "", "--stream", "--wait=10ms"]).await.assert_failed(6, "--id");
    let _worker = work(&server, &[], "cat");
    assert_eq!(run(&server, &["call", "q", "whole", "--stream"]).await.said(), (0, "whole", ""));
}
