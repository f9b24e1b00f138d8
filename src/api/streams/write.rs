//! Creating a stream, appending to it, and deleting it.

use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use http::header::{CONTENT_TYPE, LOCATION};
use http::{HeaderName, StatusCode};

use super::{guarded, header, name, not_implemented, set, standing};
use crate::api::handover::ReplyBase;
use crate::api::input::Input;
use crate::app::App;
use crate::base::units;
use crate::store::{Append, Appended, Producer, StreamConfig, media_type};
use crate::streams::Offset;
use crate::web::Problem;

const EPOCH: HeaderName = HeaderName::from_static("producer-epoch");
const SEQ: HeaderName = HeaderName::from_static("producer-seq");
const EXPECTED_SEQ: HeaderName = HeaderName::from_static("producer-expected-seq");
const RECEIVED_SEQ: HeaderName = HeaderName::from_static("producer-received-seq");

/// The largest number that JavaScript counts to.
const MAX_NUMBER: u64 = (1 << 53) - 1;
/// In seconds: some three thousand years.
const MAX_TTL: u64 = 100_000_000_000;

/// Digits only, with no leading zero.
fn number(max: u64) -> impl Fn(&str) -> Result<u64, String> {
    move |text| {
        let number = units::canonical(text).filter(|it| *it <= max);
        number.ok_or_else(|| format!("expected a whole number from 0 to {max}"))
    }
}

fn closes(input: &Input) -> bool {
    let value = input.head.headers.get(super::CLOSED);
    value.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"true"))
}

fn config(input: &Input) -> Result<StreamConfig, Problem> {
    let ttl = header(input, "Stream-TTL", number(MAX_TTL))?.map(Duration::from_secs);
    let expires_at = header(input, "Stream-Expires-At", |text| {
        let time = text.parse::<jiff::Timestamp>().map(|time| time.as_millisecond().max(0));
        time.map_err(|_| "expected RFC 3339, such as 2027-01-01T09:00:00Z")
    })?;
    if ttl.is_some() && expires_at.is_some() {
        return Err(Problem::invalid("Stream-TTL", "give it or Stream-Expires-At, not both"));
    }
    let keep = header(input, "Esub-Keep", |text| match units::size(text)? as u64 {
        keep @ 1..=MAX_NUMBER => Ok(keep),
        _ => Err("expected a size from 1 byte to 8 PiB".to_owned()),
    })?;
    let content_type = input.content()?.content_type;
    let content_type = content_type.unwrap_or_else(|| "application/octet-stream".into());
    Ok(StreamConfig { content_type, ttl, expires_at, keep })
}

/// Create a stream, or make sure that it exists
#[utoipa::path(put, path = "/v1/stream/{name}", operation_id = "create_stream", tag = "streams",
    params(
        ("name" = String, Path, description = "It may contain slashes"),
        ("Stream-TTL" = Option<String>, Header, description = "Delete it after this many seconds without a read or a write"),
        ("Stream-Expires-At" = Option<String>, Header, description = "Delete it at this time, in RFC 3339"),
        ("Stream-Closed" = Option<String>, Header, description = "With `true`, the body is all that it will hold"),
        ("Esub-Keep" = Option<String>, Header, description = "Keep only about this much, the newest: `10MiB`"),
    ),
    request_body(description = "Its first bytes, if any. The content type becomes the stream's", content(("application/octet-stream"))),
    responses(
        (status = 201, description = "Created", headers(("Stream-Next-Offset"), ("Location"))),
        (status = 200, description = "It exists as described", headers(("Stream-Next-Offset"))),
        (status = 409, description = "It exists, and differs"),
        (status = 501, description = "Forks are not implemented"),
    ),
)]
pub async fn create(app: &Arc<App>, mut input: Input) -> Result<Response, Problem> {
    let name = name(app, &input)?;
    if input.head.headers.keys().any(|name| name.as_str().starts_with("stream-fork")) {
        return Err(not_implemented("forks (Stream-Forked-From)"));
    }
    let (config, body) = (config(&input)?, std::mem::take(&mut input.body));
    let (is_new, head) = app.streams.create(name, config, body, closes(&input)).await?;
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    let mut response = standing(status, Offset::tail_of(&head), head.closed);
    set(&mut response, CONTENT_TYPE, head.config.content_type);
    if is_new {
        let base = ReplyBase::of(app, &input.head.uri, &input.head.headers);
        set(&mut response, LOCATION, base.join(input.head.uri.path()));
    }
    Ok(response)
}

fn append_of(app: &App, input: &Input) -> Result<Append, Problem> {
    let (name, max) = (name(app, input)?, app.config.limits.max_key);
    let text = |text: &str| match text.len() {
        length if (1..=max).contains(&length) => Ok(text.to_owned()),
        _ => Err(format!("expected 1 to {max} bytes (ESUB_MAX_KEY)")),
    };
    let producer = match (
        header(input, "Producer-Id", text)?,
        header(input, "Producer-Epoch", number(MAX_NUMBER))?,
        header(input, "Producer-Seq", number(MAX_NUMBER))?,
    ) {
        (Some(name), Some(epoch), Some(seq)) => Some(Producer { name, epoch, seq }),
        (None, None, None) => None,
        _ => {
            const ALL: &str = "give Producer-Id, Producer-Epoch and Producer-Seq together";
            return Err(Problem::invalid("producer", ALL));
        }
    };
    let media_type = match input.content()?.content_type {
        Some(content_type) => media_type(&content_type),
        None if input.body.is_empty() => String::new(),
        None => {
            const NEEDED: &str = "An append needs the stream's Content-Type";
            return Err(Problem::bad_request("invalid_content_type", NEEDED));
        }
    };
    let seq = header(input, "Stream-Seq", text)?;
    Ok(Append { name, media_type, chunks: Vec::new(), closes: closes(input), seq, producer })
}

/// Append to a stream, close it, or both
#[utoipa::path(post, path = "/v1/stream/{name}", operation_id = "append", tag = "streams",
    params(
        ("name" = String, Path),
        ("Stream-Closed" = Option<String>, Header, description = "With `true`, nothing can follow"),
        ("Stream-Seq" = Option<String>, Header, description = "Must sort after the last that the stream was given"),
        ("Producer-Id" = Option<String>, Header, description = "With the next two, makes the append safe to repeat"),
        ("Producer-Epoch" = Option<String>, Header, description = "A higher one shuts out the lower"),
        ("Producer-Seq" = Option<String>, Header, description = "Counts the epoch's appends from 0"),
    ),
    request_body(description = "Bytes of the stream's content type. Each element of a JSON array is a message", content(("application/octet-stream"))),
    responses(
        (status = 204, description = "Stored, or a producer's repeat", headers(("Stream-Next-Offset"))),
        (status = 200, description = "A producer's append is stored", headers(("Stream-Next-Offset"))),
        (status = 404, description = "There is no such stream"),
        (status = 409, description = "It is closed, or has another content type, or the append is out of order"),
    ),
)]
pub async fn append(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let (append, has_data) = (append_of(app, &input)?, !input.body.is_empty());
    let producer = append.producer.as_ref().map(|it| (it.epoch, it.seq));
    let (verdict, head) = app.streams.append(append, input.body).await?;
    let (epoch, seq) = producer.unwrap_or_default();
    let conflict = |code, detail: String| Err(Problem::new(StatusCode::CONFLICT, code, detail));
    let (answer, headers) = match verdict {
        Appended::Done if producer.is_none() => (Ok(StatusCode::NO_CONTENT), vec![]),
        Appended::Done if has_data => (Ok(StatusCode::OK), vec![(EPOCH, epoch), (SEQ, seq)]),
        Appended::Done => (Ok(StatusCode::NO_CONTENT), vec![(EPOCH, epoch), (SEQ, seq)]),
        Appended::Duplicate(seq) => (Ok(StatusCode::NO_CONTENT), vec![(EPOCH, epoch), (SEQ, seq)]),
        Appended::Closed => (conflict("stream_closed", "The stream is closed".into()), vec![]),
        Appended::WrongType => {
            let detail = format!("The stream's content type is {}", head.config.content_type);
            (conflict("content_type_mismatch", detail), vec![])
        }
        Appended::StaleSeq => {
            (conflict("stale_seq", "Stream-Seq does not sort after the last".into()), vec![])
        }
        Appended::StaleEpoch(current) => {
            let detail = format!("The producer has moved on to epoch {current}");
            (
                Err(Problem::new(StatusCode::FORBIDDEN, "stale_epoch", detail)),
                vec![(EPOCH, current)],
            )
        }
        Appended::LateStart => {
            (Err(Problem::invalid("Producer-Seq", "a new epoch starts at 0")), vec![])
        }
        Appended::Gap(expected) => (
            conflict("producer_gap", format!("The producer's next Producer-Seq is {expected}")),
            vec![(EXPECTED_SEQ, expected), (RECEIVED_SEQ, seq)],
        ),
    };
    let mut response = standing(answer, Offset::tail_of(&head), head.closed);
    headers.into_iter().for_each(|(name, value)| set(&mut response, name, value));
    Ok(response)
}

/// Delete a stream
#[utoipa::path(delete, path = "/v1/stream/{name}", operation_id = "delete_stream", tag = "streams",
    params(("name" = String, Path)),
    responses(
        (status = 204, description = "Deleted"),
        (status = 404, description = "There is no such stream"),
    ),
)]
pub async fn delete(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    app.streams.delete(name(app, &input)?).await?;
    Ok(guarded(StatusCode::NO_CONTENT))
}
