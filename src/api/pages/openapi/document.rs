//! Adds to the handlers' own descriptions what is true of many routes at once.

use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{examples, values};
use crate::api::access::Access;
use crate::api::route::{Manners, Route};
use crate::web::Problem;

const ABOUT: &str = "Carries work to a fleet of workers and the answer back, over plain HTTP and \
    websockets. Bodies of replies and jobs are opaque bytes. A duration is seconds, with decimals, \
    or has a unit: `500ms`, `2m`, `1h`, `7d`. Times are Unix seconds. `OPTIONS` answers CORS \
    preflights on every path. The examples are for bash, with curl 7.84 or later.";
const BEARER: &str = "`ESUB_API_TOKEN`, if the server has one, or a grant. Routes marked admin need \
    `ESUB_ADMIN_TOKEN` if that is set. A websocket may send the parameter `access_token` instead.";

const TAGS: [(&str, &str); 6] = [
    ("replies", "Wait on a key, and reply to whoever holds it. Errors are plain text."),
    ("queues", "Jobs on disk, and calls that wait for a worker's reply. Errors are JSON."),
    ("streams", "Logs that many readers follow, in the Durable Streams protocol; a call's output."),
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

#[derive(OpenApi)]
#[openapi(components(schemas(Problem)))]
struct Common;

pub fn of(routes: &[Route]) -> Value {
    let mut gathered = Common::openapi();
    routes.iter().for_each(|route| gathered.merge((route.describe)()));
    let mut document = json!(gathered);
    document["info"] =
        json!({ "title": "esubd", "version": env!("CARGO_PKG_VERSION"), "description": ABOUT });
    document["tags"] =
        TAGS.map(|(name, about)| json!({ "name": name, "description": about })).into();
    document["components"]["securitySchemes"]["bearer"] =
        json!({ "type": "http", "scheme": "bearer", "description": BEARER });
    document["security"] = json!([{ "bearer": [] }]);
    for route in routes {
        let operation = &mut document["paths"][route.path][route.method.as_str().to_lowercase()];
        add_access(route.access, operation);
        add_errors(route, operation);
        examples::add(operation);
        operation.get_mut("requestBody").into_iter().for_each(values::refine_body);
        let parameters = operation.get_mut("parameters").and_then(Value::as_array_mut);
        parameters.into_iter().flatten().for_each(values::refine_parameter);
    }
    values::refine_schemas(&mut document["components"]["schemas"]);
    document
}

fn add_access(access: Access, operation: &mut Value) {
    let mark = match access {
        Access::Anyone => return operation["security"] = json!([{}]),
        Access::Admin => "admin",
        Access::Cluster => "cluster token",
        _ => return,
    };
    let summary = operation["summary"].as_str().unwrap_or_default();
    operation["summary"] = format!("{summary} ({mark})").into();
}

fn add_errors(route: &Route, operation: &mut Value) {
    let content = match route.manners {
        _ if route.access == Access::Anyone => return,
        Manners::Esub => json!({ "text/plain": { "schema": { "type": "string" } } }),
        _ => {
            json!({ "application/problem+json": { "schema": { "$ref": "#/components/schemas/Problem" } } })
        }
    };
    let has_body = operation.get("requestBody").is_some();
    let too_large = has_body.then_some(("413", "The body is over `ESUB_MAX_BODY`"));
    let not_upgraded = route.upgrades.then_some(("426", "The request is not a websocket upgrade"));
    let Some(responses) = operation["responses"].as_object_mut() else { return };
    for (status, description) in COMMON_ERRORS.into_iter().chain(too_large).chain(not_upgraded) {
        responses.entry(status).or_insert(json!({ "description": description }));
    }
    for (status, response) in responses {
        if status.as_str() >= "400" && route.method != "HEAD" && response["content"].is_null() {
            response["content"] = content.clone();
        }
    }
}
