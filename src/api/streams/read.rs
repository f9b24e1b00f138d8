//! Reading a stream: what is there, a long poll, or server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream::unfold;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderName, HeaderValue, StatusCode};
use tokio::time::Instant;

use super::{EXPIRES_AT, KEEP, TTL, guarded, header, name, set, standing};
use crate::api::input::Input;
use crate::app::App;
use crate::base::units;
use crate::streams::{Follower, Format, Offset, Page, Source, Start, cursor};
use crate::web::server::Endless;
use crate::web::{Problem, body, parameters};

const DEFAULT_WAIT: Duration = Duration::from_secs(15);
const UP_TO_DATE: HeaderName = HeaderName::from_static("stream-up-to-date");
const CURSOR: HeaderName = HeaderName::from_static("stream-cursor");
const ENCODING: HeaderName = HeaderName::from_static("stream-sse-data-encoding");

parameters! {
    pub struct ReadParams {
        /// `-1` for the start, `now` for the end, or a `Stream-Next-Offset`. `Last-Event-ID` overrides it
        offset: String,
        /// `long-poll` waits for data, and `sse` follows the stream. Both need `offset`
        live: String,
        /// How long a long poll waits; 15 s by default
        wait: Duration = units::duration,
        /// The last `Stream-Cursor`
        cursor: String,
        /// The bearer token, for an `EventSource`
        access_token: String,
    }
}

enum Mode {
    CatchUp {
        known: Option<HeaderValue>,
    },
    LongPoll {
        deadline: Instant,
    },
    /// A browser asks again even after the event that said that the stream is closed.
    Events {
        has_seen_the_end: bool,
    },
}

pub struct Reading {
    start: Start,
    mode: Mode,
    last_cursor: Option<u64>,
}

impl Reading {
    /// All of it, as server-sent events.
    pub const WHOLE: Self = Self {
        start: Start::First,
        mode: Mode::Events { has_seen_the_end: false },
        last_cursor: None,
    };

    pub fn of(input: &Input) -> Result<Self, Problem> {
        let ReadParams { offset, live, wait, cursor, access_token: _read_at_the_door } =
            ReadParams::read(&input.query())?;
        if input.query().count("offset") != usize::from(offset.is_some()) {
            return Err(Problem::invalid("offset", "it is empty, or given twice"));
        }
        let offset = offset.map(|offset| offset.parse::<Start>()).transpose();
        let offset = offset.map_err(|cause| Problem::invalid("offset", cause))?;
        let last_event = header(input, "Last-Event-ID", |id| {
            id.parse::<Start>().map(|start| (start, id.ends_with(Offset::FAREWELL)))
        })?;
        let start = last_event.map(|(start, _)| start).or(offset);
        let mode = match live.as_deref() {
            None => Mode::CatchUp { known: input.head.headers.get(IF_NONE_MATCH).cloned() },
            Some("long-poll" | "sse") if start.is_none() => {
                return Err(Problem::invalid("offset", "a live read needs one: -1 is the start"));
            }
            Some("long-poll") => {
                Mode::LongPoll { deadline: Instant::now() + wait.unwrap_or(DEFAULT_WAIT) }
            }
            Some("sse") => Mode::Events { has_seen_the_end: last_event.is_some_and(|it| it.1) },
            Some(_) => return Err(Problem::invalid("live", "expected long-poll or sse")),
        };
        let last_cursor = cursor.and_then(|cursor| cursor.parse().ok());
        Ok(Self { start: start.unwrap_or(Start::First), mode, last_cursor })
    }

    pub async fn answer(self, app: &App, source: Source) -> Result<Response, Problem> {
        let Self { start, mode, last_cursor } = self;
        match mode {
            Mode::CatchUp { known } => {
                let page = app.streams.read(&source, start).await?;
                respond(app, &page, start, known)
            }
            Mode::LongPoll { deadline } => {
                let page = app.streams.poll(&source, start, deadline).await?;
                let mut response = if page.is_empty() {
                    placed((StatusCode::NO_CONTENT, [(CACHE_CONTROL, "no-store")]), &page)
                } else {
                    respond(app, &page, start, None)?
                };
                set(&mut response, CURSOR, cursor(last_cursor));
                Ok(response)
            }
            Mode::Events { has_seen_the_end: true } => {
                Ok(guarded((StatusCode::NO_CONTENT, [(CACHE_CONTROL, "no-store")])))
            }
            Mode::Events { .. } => match app.streams.follow(source, start, last_cursor).await {
                Ok((follower, format)) => Ok(follow(follower, format)),
                // After any other status an `EventSource` would never ask again.
                Err(error) if error.passes() => {
                    let cause = error.to_string().replace(['\r', '\n'], " ");
                    Ok(event_stream(format!(": {cause}\n\n").into()))
                }
                Err(error) => Err(error.into()),
            },
        }
    }
}

fn placed(response: impl axum::response::IntoResponse, page: &Page) -> Response {
    let mut response = standing(response, page.next, page.is_last);
    if page.is_up_to_date() {
        set(&mut response, UP_TO_DATE, true);
    }
    response
}

fn respond(
    app: &App,
    page: &Page,
    start: Start,
    known: Option<HeaderValue>,
) -> Result<Response, Problem> {
    let state = u8::from(page.is_up_to_date()) + u8::from(page.is_last);
    let tag = format!("\"{:x}:{}:{state}\"", page.from, page.next);
    let known = known.as_ref().and_then(|tags| tags.to_str().ok()).unwrap_or_default();
    let is_known = known.split(',').any(|known| known.trim().trim_start_matches("W/") == tag);
    let mut response = if is_known && start != Start::Now {
        placed(StatusCode::NOT_MODIFIED, page)
    } else {
        let content_type = Bytes::from(page.content_type.clone());
        placed(body::relay(app.budget.hold(page.body())?.into(), Some(content_type)), page)
    };
    if start != Start::Now {
        set(&mut response, CACHE_CONTROL, "private, no-cache");
        set(&mut response, ETAG, tag);
    }
    Ok(response)
}

fn event_stream(body: Body) -> Response {
    let headers = [
        ("content-type", "text/event-stream"),
        ("cache-control", "private, no-cache, no-store, no-transform"),
        ("x-accel-buffering", "no"),
    ];
    guarded((headers, body))
}

fn follow(follower: Follower, format: Format) -> Response {
    // Boxed, since the stream's state and its future would each have room for it.
    let events = unfold(Box::new(follower), |mut follower| async {
        Some((Ok::<_, Infallible>(follower.next().await?), follower))
    });
    let mut response = event_stream(Body::from_stream(events));
    if format == Format::Binary {
        set(&mut response, ENCODING, "base64");
    }
    response.extensions_mut().insert(Endless);
    response
}

/// Read a stream from an offset, or follow it
#[utoipa::path(get, path = "/v1/stream/{name}", operation_id = "read_stream", tag = "streams",
    params(("name" = String, Path), ReadParams),
    responses(
        (status = 200, description = "Its bytes, an array of its JSON messages, or `data` and `control` events", content(("*/*")),
            headers(("Stream-Next-Offset"), ("Stream-Up-To-Date"), ("Stream-Closed"), ("ETag"))),
        (status = 204, description = "Nothing came in time, or the stream is closed"),
        (status = 404, description = "There is no such stream"),
        (status = 410, description = "The offset is older than what is kept"),
    ),
)]
pub async fn read(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let (name, reading) = (name(app, &input)?, Reading::of(&input)?);
    drop(input);
    reading.answer(app, Source::Named(name)).await
}

/// Where a stream ends, and its settings
#[utoipa::path(head, path = "/v1/stream/{name}", operation_id = "stream_head", tag = "streams",
    params(("name" = String, Path)),
    responses(
        (status = 200, description = "It exists",
            headers(("Stream-Next-Offset"), ("Stream-Closed"), ("Stream-TTL"), ("Stream-Expires-At"), ("Esub-Keep"))),
        (status = 404, description = "There is no such stream"),
    ),
)]
pub async fn head(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let head = app.streams.head(name(app, &input)?).await?;
    let (next, config) = (Offset::tail_of(&head), head.config);
    let mut response = standing([(CACHE_CONTROL, "no-store")], next, head.closed);
    let expires_at = config.expires_at.and_then(|at| jiff::Timestamp::from_millisecond(at).ok());
    set(&mut response, CONTENT_TYPE, config.content_type);
    config.ttl.into_iter().for_each(|ttl| set(&mut response, TTL, ttl.as_secs()));
    expires_at.into_iter().for_each(|at| set(&mut response, EXPIRES_AT, format!("{at:.3}")));
    config.keep.into_iter().for_each(|keep| set(&mut response, KEEP, keep));
    Ok(response)
}
