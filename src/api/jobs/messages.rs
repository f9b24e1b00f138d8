//! What workers and callers say on their sockets.

use std::time::Duration;

use crate::api::params::{self, CONTENT, JobParams, NackParams};
use crate::base::units;
use crate::store::{Action, Content, Lease, NewJob};
use crate::web::json::{self, Fields};
use crate::web::{Params, Problem, parameters};

const MAX_REF: usize = 128;

#[derive(Debug)]
pub enum FromWorker {
    Settle(Lease, Action),
    /// Output, and its `seq`.
    Emit(Lease, Content, Option<u64>),
    /// Whether to send no more jobs.
    Hold(bool),
}

pub fn from_worker(fields: &Fields<'_>) -> Result<FromWorker, Problem> {
    const COMMON: &[&str] = &["type", "lease"];
    let action = match &*fields.string("type")?.unwrap_or_default() {
        "ack" => {
            fields.allow_only(&[COMMON, CONTENT])?;
            Action::Ack(params::content(fields)?)
        }
        "nack" => {
            fields.allow_only(&[COMMON, NackParams::NAMES, &["reason"]])?;
            let reason = fields.string("reason")?.unwrap_or_default();
            Action::Nack(NackParams::read(fields)?.into_nack(reason.as_bytes())?)
        }
        "emit" => {
            fields.allow_only(&[COMMON, CONTENT, &["seq"]])?;
            let lease = params::lease(&fields.string("lease")?.unwrap_or_default())?;
            let seq = fields.parse("seq", units::whole(0..=u64::from(u32::MAX)))?;
            return Ok(FromWorker::Emit(lease, params::content(fields)?, seq));
        }
        "extend" => fields.allow_only(&[COMMON]).map(|()| Action::Extend(None))?,
        kind @ ("hold" | "resume") => {
            return fields.allow_only(&[&["type"]]).map(|()| FromWorker::Hold(kind == "hold"));
        }
        kind => return Err(unknown_type(kind, "ack, nack, extend, emit, hold or resume")),
    };
    Ok(FromWorker::Settle(params::lease(&fields.string("lease")?.unwrap_or_default())?, action))
}

parameters! {
    pub struct CallParams {
        /// How long to wait for the reply; 30 s by default
        wait: Duration = units::duration,
        /// The same id again joins the call, or returns its stored reply
        id: String,
        /// Keep the call in memory, and cancel it if the caller leaves
        live: bool = units::switch,
    }
}

#[derive(Debug)]
pub enum FromCaller<'a> {
    /// Read the rest with [`call`]: a fault there is the call's alone.
    Call(&'a str),
    Leave(&'a str),
}

/// The `ref` is as it was written, so that it goes back the same.
pub fn from_caller<'a>(fields: &Fields<'a>) -> Result<FromCaller<'a>, Problem> {
    let is_usable = |raw: &&str| {
        raw.len() <= MAX_REF + 2 && (raw.starts_with('"') || raw.parse::<i64>().is_ok())
    };
    let unusable = || json::refuse("ref: expected a whole number, or a string of up to 128 bytes");
    let reference = fields.raw("ref").filter(is_usable).ok_or_else(unusable);
    match &*fields.string("type")?.unwrap_or_default() {
        "call" => reference.map(FromCaller::Call),
        "leave" => fields.allow_only(&[&["type", "ref"]]).and(reference).map(FromCaller::Leave),
        kind => Err(unknown_type(kind, "call or leave")),
    }
}

/// A call's job, its own parameters, and its token.
pub fn call(max_key: usize, fields: &Fields<'_>) -> Result<(NewJob, CallParams, String), Problem> {
    const OWN: &[&str] = &["type", "ref", "queue", "token"];
    fields.allow_only(&[OWN, CONTENT, params::HEADERS, CallParams::NAMES, JobParams::NAMES])?;
    let queue = params::queue(&fields.string("queue")?.unwrap_or_default())?;
    let token = fields.text("token")?.unwrap_or_default();
    Ok((params::job(max_key, queue, fields)?, CallParams::read(fields)?, token))
}

fn unknown_type(kind: &str, expected: &str) -> Problem {
    json::refuse(format!("unknown type `{kind:.30}`, expected {expected}"))
}
