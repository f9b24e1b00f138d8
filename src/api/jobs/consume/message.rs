//! The messages on a worker's websocket.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::api::jobs::input::{self, invalid};
use crate::api::jobs::json::{self, JobView, Scalar, Settlement, field};
use crate::base::units;
use crate::store::{Action, Lease, Nack, Place};
use crate::web::Problem;

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum ToWorker<'a> {
    Job(&'a JobView<'a>),
    Settled(Settlement),
}

impl ToWorker<'_> {
    pub fn encode(&self) -> Bytes {
        json::encode(self)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Ack,
    Nack,
}

/// Flat, since a tagged enum would make serde copy the whole message first.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FromWorker {
    r#type: Kind,
    lease: String,
    body: Option<String>,
    body_base64: Option<String>,
    content_type: Option<String>,
    delay: Option<Scalar>,
    to: Option<Scalar>,
    reason: Option<String>,
}

pub fn parse(bytes: &[u8]) -> Result<(Lease, Action), Problem> {
    let message: FromWorker = json::parse(bytes)?;
    let FromWorker { r#type, lease, body, body_base64, content_type, delay, to, reason } = message;
    let action = match r#type {
        Kind::Ack if delay.is_some() || to.is_some() || reason.is_some() => {
            return Err(invalid("ack", "delay, to and reason belong to a nack"));
        }
        Kind::Nack if body.is_some() || body_base64.is_some() || content_type.is_some() => {
            return Err(invalid("nack", "it has a reason, not a body"));
        }
        Kind::Ack => Action::Ack(json::content(body, body_base64, content_type)?),
        Kind::Nack => Action::Nack(Nack {
            delay: field("delay", &delay, units::duration)?.unwrap_or_default(),
            reason: input::reason(reason.unwrap_or_default().as_bytes()),
            ..Nack::to(field("to", &to, input::place)?.unwrap_or(Place::Back))
        }),
    };
    Ok((input::lease(&lease)?, action))
}
