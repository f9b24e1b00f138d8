//! `/openapi.json` against the running server and the manual.

mod examples;
mod who_may_call;

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

use crate::support::Server;

const METHODS: [&str; 6] = ["GET", "HEAD", "POST", "PUT", "DELETE", "PATCH"];

/// Each operation under its method and path: `GET /sub/{key}`.
fn operations(document: &Value) -> Vec<(String, &Value)> {
    let paths = document["paths"].as_object().unwrap().iter();
    let operations = paths.flat_map(|(path, item)| {
        let methods = item.as_object().unwrap().iter();
        methods.map(move |(method, it)| (format!("{} {path}", method.to_uppercase()), it))
    });
    operations.collect()
}

/// `route` with `filler` for each parameter of its path.
fn filled(route: &str, filler: &str) -> String {
    let segments = route.split('/').map(|it| if it.starts_with('{') { filler } else { it });
    segments.collect::<Vec<_>>().join("/")
}

/// A request for `route` that does not wait.
fn example(route: &str) -> String {
    let waits = route.contains(" /sub/") || route.starts_with("POST /call/");
    filled(route, "x") + if waits { "?wait=0" } else { "" }
}

#[tokio::test]
async fn the_server_answers_exactly_the_methods_that_are_described() {
    let server = Server::start().await;
    let document = server.get("/openapi.json").await.json();
    for (path, item) in document["paths"].as_object().unwrap() {
        for method in METHODS {
            let is_described = item.get(method.to_lowercase()).is_some();
            // HTTP lets HEAD stand for any GET.
            if method == "HEAD" && !is_described && item.get("get").is_some() {
                continue;
            }
            let answer = server.send(&example(&format!("{method} {path}")), &[], "").await;
            assert!(path == "/" || !answer.text().contains("no_route"), "{path} is not served");
            assert_eq!(answer.status != 405, is_described, "{method} {path}: {answer:?}");
        }
    }
}

#[tokio::test]
async fn the_routes_in_the_manual_are_described() {
    let document = Server::start().await.get("/openapi.json").await.json();
    let described: BTreeSet<_> =
        operations(&document).iter().map(|it| filled(&it.0, "*")).collect();
    let mut checked = 0;
    for page in ["protocol.md", "queues.md", "calls.md", "streams.md", "topics.md"] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page);
        let text = std::fs::read_to_string(path).unwrap();
        for cell in text.lines().filter_map(|line| line.strip_prefix("| `")) {
            let route = cell.split(['`', '?']).next().unwrap().replace("KEY", "{key}");
            if route.split_once(" /").is_some_and(|(method, _)| METHODS.contains(&method)) {
                assert!(described.contains(&filled(&route, "*")), "{route} of {page}");
                checked += 1;
            }
        }
    }
    assert!(checked > 15, "only {checked} routes were found in the manual");
}

#[tokio::test]
async fn a_generator_can_use_the_document() {
    let answer = Server::start().await.get("/openapi.json").await;
    let document = answer.json();
    for reference in answer.text().split(r##""$ref":"#"##).skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer} is missing");
    }
    let mut ids = BTreeSet::new();
    for (route, operation) in operations(&document) {
        assert!(ids.insert(operation["operationId"].as_str().unwrap()), "{route} repeats an id");
        assert!(operation["summary"].is_string(), "{route} has no summary");
        let parameters = operation["parameters"].as_array().into_iter().flatten();
        let in_path = parameters.filter(|it| it["in"] == "path").count();
        assert_eq!(in_path, route.matches('{').count(), "{route}");
    }
}

#[tokio::test]
async fn the_bounds_and_choices_in_the_document_are_the_servers() {
    let server = Server::start().await;
    let document = server.get("/openapi.json").await.json();
    let mut checked = 0;
    for (route, operation) in operations(&document) {
        for parameter in operation["parameters"].as_array().into_iter().flatten() {
            let (name, schema) = (parameter["name"].as_str().unwrap(), &parameter["schema"]);
            let mut trials = Vec::new();
            for word in schema["enum"].as_array().into_iter().flatten() {
                let word = word.as_str().unwrap();
                trials.extend([(word.to_owned(), true), (format!("{word}x"), false)]);
            }
            for (bound, step) in [("minimum", -1), ("maximum", 1)] {
                if let Some(edge) = schema[bound].as_i64() {
                    trials.extend([(edge.to_string(), true), ((edge + step).to_string(), false)]);
                }
            }
            for (value, is_allowed) in trials {
                let line = example(&route);
                let joint = if line.contains('?') { '&' } else { '?' };
                let answer = server.send(&format!("{line}{joint}{name}={value}"), &[], "").await;
                let is_refused = answer.text().contains(&format!("Invalid {name}"));
                assert_eq!(is_refused, !is_allowed, "{route} with {name}={value}: {answer:?}");
                checked += 1;
            }
        }
    }
    assert!(checked > 50, "only {checked} values were tried");
}
