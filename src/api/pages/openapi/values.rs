//! The values that a parameter or a JSON field allows. A name means the same on every route, so
//! this is said once here and not by each handler.

use serde_json::{Value, json};

const DURATION: &str = r"^([0-9]+\.?[0-9]*|\.[0-9]+)(ms|s|m|h|d)?$";
const POSITIVE_DURATION: &str =
    r"^(0*[1-9][0-9]*\.?[0-9]*(ms|s|m|h|d)?|0*\.[0-9]{0,2}[1-9][0-9]*(s|m|h|d)?)$";
const LONGEST_SECONDS: u64 = 100 * 365 * 86_400;
const NAME: &str = r"^[^,\x00-\x1f\x7f-\x9f]+$";
const NAMES: &str = r"^[^,\x00-\x1f\x7f-\x9f]+(,[^,\x00-\x1f\x7f-\x9f]+)*$";
const TEXT: &str = r"^[^\x00-\x1f\x7f-\x9f]*$";

fn schema_of(name: &str) -> Option<Value> {
    let whole =
        |least: u64, most: u64| json!({ "type": "integer", "minimum": least, "maximum": most });
    let duration = |pattern| json!({ "type": "string", "title": "duration", "pattern": pattern });
    let choice = |words: &[&str]| json!({ "type": "string", "enum": words });
    Some(match name {
        "wait" | "delay" | "retention" | "timeout" => duration(DURATION),
        "lease" | "ttl" | "backoff" | "max_backoff" => duration(POSITIVE_DURATION),
        "at" => json!({ "type": ["number", "string"], "minimum": 0, "exclusiveMaximum": 1e11 }),
        "live" | "batch" | "cancel" | "hold" | "final" | "count" => json!({ "type": "boolean" }),
        "limit" | "max" | "prefetch" => whole(1, 1000),
        "priority" | "max_attempts" | "concurrency" | "group_concurrency" => {
            whole(0, u32::MAX.into())
        }
        "preview" | "max_jobs" => json!({ "type": "integer", "minimum": 0 }),
        "state" => choice(&["ready", "delayed", "leased", "dead"]),
        "to" => choice(&["back", "front"]),
        "ack" => choice(&["auto"]),
        "label" | "group" | "unique" | "worker" | "id" => {
            json!({ "type": "string", "pattern": TEXT })
        }
        _ => return None,
    })
}

pub fn refine_parameter(parameter: &mut Value) {
    let name = parameter["name"].as_str().unwrap_or_default().to_owned();
    if parameter["in"] == "query" {
        // An empty value counts as absent, but for a purge that would mean every job.
        parameter["allowEmptyValue"] = (name != "state").into();
        if let Some(schema) = schema_of(&name) {
            parameter["schema"] = schema;
        }
        if parameter["description"].as_str().is_some_and(|text| text.contains("`backoff`")) {
            parameter["schema"]["pattern"] = format!("^backoff$|{DURATION}").into();
        }
        if parameter["description"].as_str().is_some_and(|text| text.starts_with("`long-poll`")) {
            parameter["schema"] = json!({ "type": "string", "enum": ["long-poll", "sse"] });
        }
        if name == "token" && parameter["description"].is_null() {
            parameter["description"] = "The key's token; or the header `Esub-Token`".into();
        }
        return;
    }
    let described = parameter.get("description").and_then(Value::as_str).map(str::to_owned);
    let is_list = described.as_ref().is_some_and(|text| text.contains("joined by commas"));
    let (about, pattern) = match name.as_str() {
        "key" => ("Any text. It may have slashes", None),
        "lease" => ("The `Esub-Lease` of a take", None),
        "q" if is_list => ("", Some(NAMES)),
        "q" | "t" | "s" => {
            ("A name of 1 to 200 bytes, with no comma or control character", Some(NAME))
        }
        _ => return,
    };
    parameter["description"] = described.unwrap_or_else(|| about.to_owned()).into();
    parameter["schema"]["minLength"] = 1.into();
    if let Some(pattern) = pattern {
        parameter["schema"]["pattern"] = pattern.into();
    }
}

/// A body that may be left out is described as one that may be `null`, which it may not.
pub fn refine_body(body: &mut Value) {
    if let Some(Value::Array(choices)) = body.pointer_mut("/content/application~1json/schema/oneOf")
    {
        choices.retain(|choice| choice["type"] != "null");
    }
}

/// Makes one object of each that is put together from several, then refines the fields of all.
pub fn refine_schemas(schemas: &mut Value) {
    let known = schemas.clone();
    for schema in schemas.as_object_mut().into_iter().flat_map(|it| it.values_mut()) {
        let parts = schema.as_object_mut().and_then(|it| it.remove("allOf")).unwrap_or_default();
        parts.as_array().into_iter().flatten().for_each(|part| merge(part, &known, schema));
        refine_fields(schema);
    }
}

fn merge(part: &Value, known: &Value, whole: &mut Value) {
    let part =
        part["$ref"].as_str().and_then(|it| it.rsplit('/').next()).map_or(part, |it| &known[it]);
    part["allOf"].as_array().into_iter().flatten().for_each(|part| merge(part, known, whole));
    for (name, field) in part["properties"].as_object().into_iter().flatten() {
        whole["properties"][name] = field.clone();
    }
    let required = [&whole["required"], &part["required"]].map(Value::as_array);
    whole["required"] = required.into_iter().flatten().flatten().cloned().collect();
    whole["type"] = "object".into();
}

/// Gives each `Scalar` among the fields the values of its name, as a number or as a string.
fn refine_fields(object: &mut Value) {
    let fields = object.get_mut("properties").and_then(Value::as_object_mut);
    for (name, field) in fields.into_iter().flatten() {
        if name == "queue" && field["type"] == "string" {
            field["pattern"] = NAME.into();
        }
        let mut choices = field.get("oneOf").and_then(Value::as_array).into_iter().flatten();
        let scalar = choices.find(|choice| choice["$ref"] == "#/components/schemas/Scalar");
        let Some(scalar) = scalar else { continue };
        let mut schema = schema_of(name).unwrap_or(json!({ "type": "string" }));
        if let Some(description) = scalar.get("description").or(field.get("description")) {
            schema["description"] = description.clone();
        }
        if schema["title"] == "duration" {
            schema["minimum"] = if schema["pattern"] == DURATION { 0.0 } else { 0.001 }.into();
            schema["maximum"] = LONGEST_SECONDS.into();
            schema["type"] = json!(["number", "string", "null"]);
        } else if schema["type"].is_array() {
            schema["type"] = json!(["number", "string", "null"]);
        } else if schema["type"] != "string" {
            let digits = if schema["minimum"] == 0 { "^[0-9]+$" } else { "^0*[1-9][0-9]*$" };
            schema["pattern"] = digits.into();
            schema["type"] = json!([schema["type"], "string", "null"]);
        } else {
            schema = json!({ "oneOf": [schema, { "type": "null" }] });
        }
        *field = schema;
    }
}
