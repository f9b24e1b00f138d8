//! Request bodies read within the limits, and payloads sent as response bodies.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::response::Response;
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};

use super::{MAX_CONTENT_TYPE, Problem};
use crate::base::budget::{Budget, Exhausted, SMALL};
use crate::base::payload::Payload;
use crate::config::Limits;

/// Reads a whole body within `limits.max_body`, `limits.body_timeout` and the budget.
pub async fn read<B>(mut body: B, limits: &Limits, budget: &Arc<Budget>) -> Result<Payload, Problem>
where
    B: Body<Data = Bytes, Error: std::error::Error> + Unpin,
{
    let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if declared > limits.max_body {
        return Err(too_large(limits.max_body));
    }
    if body.is_end_stream() {
        return Ok(Bytes::new().into());
    }
    if declared > SMALL && !budget.has_room_for(declared) {
        return Err(Exhausted.into());
    }
    // Most bodies come with their head. Those need no timer and no share of the budget.
    let first = match poll_fn(|cx| Poll::Ready(Pin::new(&mut body).poll_frame(cx))).await {
        Poll::Ready(Some(frame)) => frame.map_err(broken)?.into_data().unwrap_or_default(),
        Poll::Ready(None) => return Ok(Bytes::new().into()),
        Poll::Pending => Bytes::new(),
    };
    if body.is_end_stream() && first.len() <= SMALL.min(limits.max_body) {
        return Ok(Bytes::copy_from_slice(&first).into());
    }
    let rest = tokio::time::timeout(limits.body_timeout, collect(first, body, limits, budget));
    Box::pin(rest).await.unwrap_or_else(|_| {
        const SLOW: &str = "Request body took too long (ESUB_BODY_TIMEOUT)";
        Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "body_timeout", SLOW))
    })
}

/// Keeps large pieces as they are. Small ones are gathered by copy, since each would pin the whole
/// read buffer that it is a slice of.
async fn collect<B>(
    first: Bytes,
    body: B,
    limits: &Limits,
    budget: &Arc<Budget>,
) -> Result<Payload, Problem>
where
    B: Body<Data = Bytes, Error: std::error::Error>,
{
    let mut body = pin!(body);
    let mut charge = budget.charge();
    let (mut pieces, mut gathered, mut length) = (Vec::new(), Vec::new(), 0);
    let mut next = Some(first);
    while let Some(piece) = next {
        length += piece.len();
        if length > limits.max_body {
            return Err(too_large(limits.max_body));
        }
        charge.grow(piece.len())?;
        if piece.len() < SMALL {
            gathered.extend_from_slice(&piece);
        }
        let frame = body.frame().await.transpose().map_err(broken)?;
        next = frame.map(|frame| frame.into_data().unwrap_or_default());
        let is_break = piece.len() >= SMALL || gathered.len() >= SMALL || next.is_none();
        if is_break && !gathered.is_empty() {
            pieces.push(charge.attach(std::mem::take(&mut gathered).into_boxed_slice().into())?);
        }
        if piece.len() >= SMALL {
            pieces.push(charge.attach(piece)?);
        }
    }
    Ok(Payload::Pieces(pieces.into()))
}

pub fn too_large(max: usize) -> Problem {
    let detail = format!("Body larger than {max} bytes (ESUB_MAX_BODY)");
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", detail)
}

fn broken(error: impl std::error::Error) -> Problem {
    let mut cause: &dyn std::error::Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    Problem::bad_request("incomplete_body", format!("Incomplete request body: {cause}"))
}

/// A 200 that carries what another client sent, without copying it.
pub fn relay(payload: Payload, content_type: Option<Bytes>) -> Response {
    let mut response = Response::new(match payload {
        Payload::Whole(bytes) => bytes.into(),
        Payload::Pieces(_) => {
            axum::body::Body::new(Pieces { left: payload.len(), next: 0, payload })
        }
    });
    describe_relayed(response.headers_mut(), content_type);
    response
}

/// The body is a stranger's, so a browser must neither keep it nor run it.
pub fn describe_relayed(headers: &mut HeaderMap, content_type: Option<Bytes>) {
    const OPAQUE: HeaderValue = HeaderValue::from_static("application/octet-stream");
    let content_type = content_type.and_then(|kind| HeaderValue::from_maybe_shared(kind).ok());
    headers.insert(CONTENT_TYPE, content_type.unwrap_or(OPAQUE));
    headers.insert(CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
    headers.insert(X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    headers.insert(CONTENT_SECURITY_POLICY, const { HeaderValue::from_static("sandbox") });
}

/// A request's `Content-Type`, copied so that it does not pin the connection's read buffer.
pub fn content_type(headers: &HeaderMap) -> Result<Option<Bytes>, Problem> {
    match headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes) {
        None | Some([]) => Ok(None),
        Some(kind) if kind.len() <= MAX_CONTENT_TYPE => Ok(Some(Bytes::copy_from_slice(kind))),
        Some(_) => {
            let detail = format!("Content-Type longer than {MAX_CONTENT_TYPE} bytes");
            Err(Problem::bad_request("invalid_content_type", detail))
        }
    }
}

struct Pieces {
    payload: Payload,
    next: usize,
    left: usize,
}

impl Body for Pieces {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let piece = self.payload.pieces().get(self.next).cloned();
        self.next += 1;
        self.left -= piece.as_ref().map_or(0, Bytes::len);
        Poll::Ready(piece.map(|piece| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.left == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left as u64)
    }
}
