//! Every route with every kind of token. A new route fails here until it has a row.

use std::collections::{BTreeMap, BTreeSet};

use super::{example, operations};
use crate::grants::{SECRET, grant};
use crate::support::Server;

/// Who may call, then the methods and the path.
const TABLE: &str = "
    anyone   GET             /
    anyone   GET             /ping
    anyone   GET             /ready
    api      GET             /info
    api      GET             /metrics
    api      GET             /openapi.json
    api      GET             /docs
    api      GET             /dashboard
    admin    GET             /dashboard/data
    admin    GET             /dashboard/find
    admin    GET             /keys
    api      GET,HEAD        /sub/{key}
    api      GET,HEAD        /psub/{key}
    api      POST,HEAD       /rep/{key}
    api      GET,HEAD,DELETE /rsub/{key}
    api      GET             /prep
    api      POST            /call/{q}
    api      GET             /call
    api      GET,DELETE      /call/{q}/{id}
    admin    GET,DELETE      /queues/{q}/jobs/{id}
    admin    POST            /queues/{q}/jobs/{id}/retry
    api      POST            /queues/{q}/jobs
    api      POST            /queues/{q}/take
    api      POST            /queues/{q}/leases/{lease}/ack
    api      POST            /queues/{q}/leases/{lease}/nack
    api      POST            /queues/{q}/leases/{lease}/extend
    api      POST            /queues/{q}/batch/push
    api      POST            /queues/{q}/batch/take
    api      POST            /queues/{q}/batch/ack
    api      GET             /queues/{q}/consume
    api      POST            /queues/{q}/leases/{lease}/emit
    api      GET             /call/{q}/{id}/events
    api      GET,HEAD,POST   /v1/stream/{name}
    api      PUT,DELETE      /v1/stream/{name}
    admin    GET             /queues
    admin    GET,PUT,DELETE  /queues/{q}
    admin    GET             /queues/{q}/jobs
    admin    POST            /queues/{q}/pause
    admin    POST            /queues/{q}/resume
    admin    POST            /queues/{q}/purge
    admin    POST            /queues/{q}/redrive
    admin    GET,PUT,DELETE  /queues/{q}/push
    admin    GET             /queues/{q}/schedules
    admin    GET,PUT,DELETE  /queues/{q}/schedules/{s}
    admin    GET             /workers
    api      POST            /topics/{t}/jobs
    admin    GET             /topics
    admin    GET,PUT,DELETE  /topics/{t}
    admin    GET             /topics/{t}/subscriptions
    admin    GET,PUT,DELETE  /topics/{t}/subscriptions/{s}
    cluster  GET             /members
    cluster  POST            /join
    cluster  POST            /announce
    cluster  GET             /peer
";

const BEARERS: [Option<&str>; 5] = [
    None,
    Some("Bearer wrong"),
    Some("Bearer for-api"),
    Some("Bearer for-admin"),
    Some("Bearer for-a-node"),
];

/// The refusal that each of [`BEARERS`] gets.
fn refusals(who: &str) -> [Option<u16>; 5] {
    match who {
        "anyone" => [None; 5],
        "api" => [Some(401), Some(401), None, None, Some(401)],
        "admin" => [Some(401), Some(401), Some(403), None, Some(401)],
        "cluster" => [Some(401), Some(401), Some(401), Some(401), None],
        _ => panic!("who is {who}?"),
    }
}

/// The refusals of a grant that names the route, one that names another, and an expired one.
fn refusals_of_grants(who: &str) -> [Option<u16>; 3] {
    match who {
        "anyone" => [None; 3],
        "api" => [None, Some(403), Some(401)],
        "admin" => [Some(403), Some(403), Some(401)],
        _ => [Some(401); 3],
    }
}

fn table() -> BTreeMap<String, &'static str> {
    let words: Vec<_> = TABLE.split_whitespace().collect();
    let rows = words.as_chunks().0.iter().flat_map(|&[who, methods, path]| {
        methods.split(',').map(move |method| (format!("{method} {path}"), who))
    });
    rows.collect()
}

#[tokio::test]
async fn each_route_opens_to_the_tokens_in_the_table_and_no_others() {
    let tokens = [
        ("ESUB_API_TOKEN", "for-api"),
        ("ESUB_ADMIN_TOKEN", "for-admin"),
        ("ESUB_CLUSTER_TOKEN", "for-a-node"),
        ("ESUB_GRANT_SECRET", SECRET),
    ];
    let server = Server::with(&tokens).await;
    let document = server.send("GET /openapi.json", &[("authorization", "Bearer for-api")], "");
    let (document, table) = (document.await.json(), table());
    let operations = operations(&document);
    let (described, known): (BTreeSet<_>, BTreeSet<_>) =
        (operations.iter().map(|(route, _)| route).collect(), table.keys().collect());
    let strays: Vec<_> = described.symmetric_difference(&known).collect();
    assert!(strays.is_empty(), "only in the document or only in the table: {strays:?}");

    for (route, operation) in &operations {
        let who = table[route];
        assert_eq!(
            operation["summary"].as_str().unwrap().contains("(admin)"),
            who == "admin",
            "{route}"
        );
        // The server answers HEAD with the handler of GET.
        let as_head = route.strip_prefix("GET").map(|path| format!("HEAD{path}"));
        for route in std::iter::once(route).chain(&as_head) {
            let entry = super::filled(route, "x");
            let grants = [(600.0, &*entry), (600.0, "GET /elsewhere/*"), (-1.0, &entry)]
                .map(|(seconds, entry)| format!("Bearer {}", grant(seconds, &[entry])));
            let grants = grants.iter().map(|it| Some(it.as_str())).zip(refusals_of_grants(who));
            for (bearer, expected) in BEARERS.into_iter().zip(refusals(who)).chain(grants) {
                let header = bearer.map(|bearer| ("authorization", bearer));
                let answer = server.send(&example(route), header.as_slice(), "").await;
                let refusal = Some(answer.status).filter(|status| matches!(status, 401 | 403));
                assert_eq!(refusal, expected, "{route} with {bearer:?}: {answer:?}");
                assert!(!answer.text().contains("for-a"), "{route} shows a token");
            }
        }
    }
}
