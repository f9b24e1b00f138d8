//! Adds to the handlers' own descriptions what is true of many routes at once.

use serde_json::{Value, json};
use utoipa::openapi::OpenApi;

use super::values;
use crate::api::{Family, family};

const ABOUT: &str = "Carries work to a fleet of workers and the answer back, over plain HTTP and \
    websockets. Bodies of replies and jobs are opaque bytes. A duration is seconds, with decimals, \
    or has a unit: `500ms`, `2m`, `1h`, `7d`. Times are Unix seconds. `OPTIONS` answers CORS \
    preflights on every path.";
const BEARER: &str = "`ESUB_API_TOKEN`, if the server has one. Routes marked admin need \
    `ESUB_ADMIN_TOKEN` if that is set. A websocket may send the parameter `access_token` instead.";

const TAGS: [(&str, &str); 5] = [
    ("replies", "Wait on a key, and reply to whoever holds it. Errors are plain text."),
    ("queues", "Jobs on disk, and calls that wait for a worker's reply. Errors are JSON."),
    ("topics", "Copy each job to every queue whose subscription matches it."),
    ("cluster", "What nodes ask of each other. The bearer token here is `ESUB_CLUSTER_TOKEN`."),
    ("server", "Health, metrics, and the pages for people."),
];
const COMMON_ERRORS: [(&str, &str); 5] = [
    ("400", "A parameter, a header or the body is malformed"),
    ("401", "The bearer token is missing or wrong"),
    ("403", "The token or the calling page's origin does not allow this"),
    ("503", "Busy, shutting down, or the store is down: try again after `Retry-After`"),
    ("default", "Any other error, with its cause"),
];
/// The routes that answer HEAD with where a key is held.
const LOCATED: [(&str, &str); 4] = [
    ("/sub/{key}", "Find the sub on a key"),
    ("/psub/{key}", "Find the psubs on a key"),
    ("/rep/{key}", "Find who would get a reply"),
    ("/rsub/{key}", "Find a stored reply, or a reader that waits for one"),
];

pub fn complete(gathered: &OpenApi) -> Value {
    let mut document = json!(gathered);
    document["info"] =
        json!({ "title": "esubd", "version": env!("CARGO_PKG_VERSION"), "description": ABOUT });
    document["tags"] =
        TAGS.map(|(name, about)| json!({ "name": name, "description": about })).into();
    document["components"]["securitySchemes"]["bearer"] =
        json!({ "type": "http", "scheme": "bearer", "description": BEARER });
    document["security"] = json!([{ "bearer": [] }]);
    for (path, item) in document["paths"].as_object_mut().into_iter().flatten() {
        if let Some((_, summary)) = LOCATED.iter().find(|(located, _)| located == path) {
            item["head"] = locate(path, summary);
        }
        for (method, operation) in item.as_object_mut().into_iter().flatten() {
            add_common_errors(family(path), method, operation);
            operation.get_mut("requestBody").into_iter().for_each(values::refine_body);
            let parameters = operation.get_mut("parameters").and_then(Value::as_array_mut);
            parameters.into_iter().flatten().for_each(values::refine_parameter);
        }
    }
    let schemas = document["components"]["schemas"].as_object_mut();
    schemas.into_iter().flat_map(|it| it.values_mut()).for_each(values::refine_fields);
    document
}

fn locate(path: &str, summary: &str) -> Value {
    let text = json!({ "type": "string" });
    let route = path.split('/').nth(1).unwrap_or_default();
    let mut parameters = vec![
        json!({ "name": "key", "in": "path", "required": true, "schema": text }),
        json!({ "name": "token", "in": "query", "schema": text, "description": "The key's token; or the header `Esub-Token`" }),
    ];
    parameters.extend((route == "rep").then(|| {
        json!({ "name": "psub", "in": "query", "schema": { "type": "boolean" }, "description": "Look for a psub only" })
    }));
    json!({
        "tags": ["replies"],
        "operationId": format!("locate_{route}"),
        "summary": summary,
        "description": "It registers, displaces and consumes nothing.",
        "parameters": parameters,
        "responses": {
            "200": {
                "description": "The key is there",
                "headers": { "Location": { "description": "This route on the node that has it", "schema": text } },
            },
            "404": { "description": "It is not" },
        },
    })
}

fn add_common_errors(family: Family, method: &str, operation: &mut Value) {
    let content = match family {
        Family::Health => return,
        Family::Other | Family::Cluster => {
            json!({ "application/problem+json": { "schema": { "$ref": "#/components/schemas/Problem" } } })
        }
        _ => json!({ "text/plain": { "schema": { "type": "string" } } }),
    };
    let has_body = operation.get("requestBody").is_some();
    let too_large = has_body.then_some(("413", "The body is over `ESUB_MAX_BODY`"));
    let upgrades = operation["responses"].get("101").is_some();
    let not_upgraded = upgrades.then_some(("426", "The request is not a websocket upgrade"));
    for (status, description) in COMMON_ERRORS.into_iter().chain(too_large).chain(not_upgraded) {
        let response = &mut operation["responses"][status];
        if response.is_null() || status == "default" {
            *response = json!({ "description": description });
            if method != "head" {
                response["content"] = content.clone();
            }
        }
    }
}
