//! One attempt to deliver one job.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, DATE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, sleep, timeout_at};
use tracing::debug;

use super::{Form, Shared, Webhook, signing};
use crate::jobs::{Delivery, Queues, before};
use crate::store::{Action, Content, Job, JobRef, Nack, Place, Settled};
use crate::web::{body, coding};

/// How much of a refusal is kept as the job's reason.
const EXCERPT: usize = 500;
/// A response that is not a call's reply is read only this far, and only for this long.
const SKIMMED: usize = 16 * 1024;
const SKIM_TIME: Duration = Duration::from_secs(1);

/// When to ask whether a job was revoked just before we began to listen, or ask again.
const SECOND_LOOK: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Failure {
    reason: String,
    retry_after: Duration,
    is_unreachable: bool,
    /// We had no memory for the reply, which is no fault of the job's.
    is_ours: bool,
}

impl From<String> for Failure {
    fn from(reason: String) -> Self {
        Self { reason, ..Self::default() }
    }
}

/// Dropped before it has settled the job, it leaves the job as though it had not been taken.
pub async fn deliver(shared: Arc<Shared>, consumer: Arc<Webhook>, mut job: Delivery, body: Bytes) {
    job.forget_body();
    let exchanged = tokio::select! {
        exchanged = exchange(&shared, &consumer, &job, body) => Some(exchanged),
        () = revoked(&shared.queues, &job) => None,
    };
    let Some(exchanged) = exchanged else {
        shared.failed.fetch_add(1, Relaxed);
        return job.settled();
    };
    let failure = match exchanged {
        Err(failure) => failure,
        Ok(reply) => match job.settle(Action::Ack(reply)).await {
            Ok(Settled::NoRoomForReply) => {
                "no room for the reply (ESUB_REPLAY_MAX_BYTES)".to_owned().into()
            }
            Ok(_) => {
                shared.delivered.fetch_add(1, Relaxed);
                return;
            }
            Err(error) => format!("the ack was not stored: {error}").into(),
        },
    };
    shared.failed.fetch_add(1, Relaxed);
    debug!(queue = ?job.queue, job = job.id, reason = ?failure.reason, "push failed");
    let delay = consumer.delay(job.attempts, failure.retry_after, fastrand::f64());
    let nack = Nack {
        delay,
        reason: Some(failure.reason),
        counts: !failure.is_ours,
        ..Nack::to(Place::Front)
    };
    let is_stored = job.settle(Action::Nack(nack)).await.is_ok();
    drop(job);
    // Keeping the slot stops a receiver that is down from costing the whole backlog an attempt.
    if failure.is_unreachable || !is_stored {
        shared.stop.run_until_cancelled(sleep(consumer.backoff.min(consumer.max_backoff))).await;
    }
}

/// Resolves once the job has been cancelled or has timed out.
async fn revoked(queues: &Queues, job: &Job) {
    let Some(lease) = job.lease.map(JobRef::Lease) else { return pending().await };
    let mut revocations = queues.store().signals().revocations();
    let mut next_look = Some(Instant::now() + SECOND_LOOK);
    loop {
        let heard = async {
            while matches!(revocations.recv().await, Ok(Some(other)) if other != job.id) {}
        };
        before(next_look, heard).await;
        // A signal may be late or lost, so the store decides. Extending changes nothing here.
        next_look = match queues.settle(job.queue.clone(), lease, Action::Extend(None)).await {
            Ok(Settled::Done) => None,
            Ok(_) => return,
            Err(_) => Some(Instant::now() + SECOND_LOOK),
        };
    }
}

/// Returns what the job is to be acked with.
async fn exchange(
    shared: &Shared,
    consumer: &Webhook,
    job: &Job,
    body: Bytes,
) -> Result<Content, Failure> {
    let deadline = Instant::now() + consumer.timeout;
    let late = || format!("the receiver did not answer within {:?}", consumer.timeout);
    let mut headers = headers(consumer.form, job);
    signing::sign(&mut headers, &consumer.secrets, job, &body, crate::store::system_now());
    let response =
        match timeout_at(deadline, shared.client.post(&consumer.url, headers, body)).await {
            Ok(Ok(response)) => response,
            Ok(Err(cause)) => {
                let reason = format!("cannot reach the receiver: {cause}");
                return Err(Failure { is_unreachable: true, ..reason.into() });
            }
            Err(_) => return Err(late().into()),
        };
    let status = response.status();
    if !status.is_success() && !consumer.until_answered {
        let retry_after = retry_after(response.headers()).unwrap_or_default();
        let said = skim(response, deadline).await;
        let reason = format!("the receiver answered {}: {said}", status.as_u16());
        return Err(Failure {
            retry_after,
            ..reason.trim_end_matches([':', ' ']).to_owned().into()
        });
    }
    if job.reply_to.is_none() {
        skim(response, deadline).await;
        return Ok(Content::default());
    }
    let kind = body::content_type(response.headers()).ok().flatten();
    let content_type = kind.and_then(|kind| String::from_utf8(kind.into()).ok());
    let (head, reply) = response.into_parts();
    let reading = async {
        let Shared { limits, budget, .. } = shared;
        let reply = body::read(reply, limits, budget).await?.into_whole(budget)?;
        coding::decode(&head.headers, reply, limits.max_body, budget).await
    };
    let read = timeout_at(deadline, reading).await.map_err(|_| late())?;
    let body = read.map_err(|problem| Failure {
        is_ours: problem.status == StatusCode::SERVICE_UNAVAILABLE,
        ..format!("cannot read the reply: {}", problem.detail).into()
    })?;
    Ok(Content { content_type, body })
}

/// Seconds, or a date by the receiver's own clock if it tells that (RFC 9110, 10.2.3).
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let asked = text(RETRY_AFTER)?;
    if !asked.is_empty() && asked.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(asked.parse().unwrap_or(u64::MAX)));
    }
    let now = text(DATE).and_then(|date| httpdate::parse_http_date(date).ok());
    httpdate::parse_http_date(asked).ok()?.duration_since(now.unwrap_or_else(SystemTime::now)).ok()
}

fn headers(form: Form, job: &Job) -> HeaderMap {
    let kind = match form {
        Form::Job => job.content.content_type.as_deref(),
        Form::Text => Some("text/plain"),
        Form::Json => Some("application/json"),
    };
    let kind = kind.and_then(|kind| HeaderValue::from_bytes(kind.as_bytes()).ok());
    let mut headers = HeaderMap::new();
    headers
        .insert(CONTENT_TYPE, kind.unwrap_or(HeaderValue::from_static("application/octet-stream")));
    crate::jobs::headers::describe(&mut headers, job, None);
    // The status settles the job, so the receiver has no use for the lease.
    headers.remove("esub-lease");
    headers
}

/// Reads a short body to its end, so that the connection can be used again, and returns its start.
async fn skim(response: Response<Incoming>, deadline: Instant) -> String {
    let (mut body, mut start, mut length) = (response.into_body(), Vec::new(), 0);
    let deadline = deadline.min(Instant::now() + SKIM_TIME);
    while length < SKIMMED
        && let Ok(Some(Ok(frame))) = timeout_at(deadline, body.frame()).await
    {
        let piece = frame.into_data().unwrap_or_default();
        length += piece.len();
        start.extend(piece.iter().take(EXCERPT - start.len()));
    }
    String::from_utf8_lossy(start.trim_ascii()).into_owned()
}
