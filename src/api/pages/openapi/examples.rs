//! Puts the examples of `examples.sh` where OpenAPI's viewers look for them.

use serde_json::{Value, json};

pub fn add(operation: &mut Value) {
    let examples = include_str!("examples.sh").split("\n## ").skip(1);
    let found = examples
        .filter_map(|example| example.split_once('\n'))
        .find(|(ids, _)| ids.split_whitespace().any(|id| operation["operationId"] == id));
    if let Some((_, source)) = found {
        operation["x-codeSamples"] = json!([{ "lang": "Shell", "source": source }]);
    }
}
