//! The messages on a worker's websocket.

use bytes::Bytes;
use serde::Serialize;

use crate::api::jobs::params::{self, CONTENT, NackParams};
use crate::api::jobs::views::{self, JobView, Settlement};
use crate::store::{Action, Lease};
use crate::web::Problem;
use crate::web::json::{self, Fields};

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum ToWorker<'a> {
    Job(&'a JobView<'a>),
    Settled(Settlement),
}

impl ToWorker<'_> {
    pub fn encode(&self) -> Bytes {
        views::encode(self)
    }
}

pub fn parse(bytes: &[u8]) -> Result<(Lease, Action), Problem> {
    const COMMON: &[&str] = &["type", "lease"];
    let fields: Fields<'_> = json::parse(bytes)?;
    let action = match fields.string("type")?.as_deref() {
        Some("ack") => {
            fields.allow_only(&[COMMON, CONTENT])?;
            Action::Ack(params::content(&fields)?)
        }
        Some("nack") => {
            fields.allow_only(&[COMMON, NackParams::NAMES, &["reason"]])?;
            let reason = fields.string("reason")?.unwrap_or_default();
            Action::Nack(NackParams::read(&fields)?.into_nack(reason.as_bytes()))
        }
        kind => {
            let kind = kind.unwrap_or_default();
            return Err(json::refuse(format!("unknown type `{kind:.30}`, expected ack or nack")));
        }
    };
    Ok((params::lease(&fields.string("lease")?.unwrap_or_default())?, action))
}
