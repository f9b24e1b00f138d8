//! A call's events, as they are stored: JSON, and a comma. The store itself writes `retry`.

use bytes::Bytes;
use serde::Serialize;

use crate::base::body_view::BodyView;
use crate::store::{CallOutcome, Content};

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Event<'a> {
    Output(Carried<'a>),
    Reply(Carried<'a>),
    Failed { code: &'a str, detail: &'a str },
}

#[derive(Serialize)]
struct Carried<'a> {
    #[serde(flatten)]
    body: BodyView<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<&'a str>,
}

fn carried(content: &Content) -> Carried<'_> {
    Carried { body: BodyView::whole(&content.body), content_type: content.content_type.as_deref() }
}

impl Event<'_> {
    fn after(&self, mut earlier: Vec<u8>) -> Bytes {
        // It has only string keys, so this cannot fail.
        drop(serde_json::to_writer(&mut earlier, self));
        earlier.push(b',');
        earlier.into()
    }
}

pub fn output(content: &Content) -> Bytes {
    Event::Output(carried(content)).after(Vec::with_capacity(content.body.len() + 32))
}

/// `earlier` events, and the last.
pub(super) fn ending(earlier: Bytes, outcome: &CallOutcome) -> Bytes {
    let event = match outcome {
        CallOutcome::Reply(reply) => Event::Reply(carried(reply)),
        CallOutcome::Failed(detail) => Event::Failed { code: "call_failed", detail },
        CallOutcome::Cancelled => {
            Event::Failed { code: "call_cancelled", detail: "The call was cancelled" }
        }
    };
    event.after(earlier.into())
}
