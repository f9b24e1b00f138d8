//! One consumer's stream: commands come in the request's body, messages go in the response's.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::{Buf, Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};

use super::command::{self, Command, Fault};
use super::error_line;
use crate::app::App;
use crate::dialects::json;
use crate::dialects::reply::{self, JSON};
use crate::dialects::site::Answer;
use crate::jobs::Delivery;
use crate::store::{Action, Content, Hold, Job, Nack, Place, QueueName, Settled, Take};
use crate::web::Problem;
use crate::web::server::RequestBody;

pub const NO_NEXT: &str = "error getting next value for consumer";
const UNDECODABLE: &str = "error decoding command";
/// Commands that may be read ahead of their turn.
const READ_AHEAD: usize = 16 * 1024;

/// A line of the response, and who to tell when the connection has taken it.
type Line = (Bytes, oneshot::Sender<()>);

/// The response starts with its first line, so a consumer that has headers holds its message.
pub async fn start(app: &Arc<App>, topic: QueueName, body: RequestBody) -> Answer {
    let (lines, mut receiver) = mpsc::channel::<Line>(1);
    let commands = Commands { body: Some(body), unread: BytesMut::new() };
    let session = Session { held: None, app: Arc::clone(app), topic, commands, lines };
    // A task of its own: an ACK that was sent just before a cancel must still be applied.
    tokio::spawn(app.stop.clone().run_until_cancelled_owned(session.run()));
    let first = receiver.recv().await;
    if first.is_none() && app.stop.is_cancelled() {
        return Err(Problem::shutting_down());
    }
    let lines = stream::iter(first).chain(stream::poll_fn(move |cx| receiver.poll_recv(cx)));
    let body = Body::from_stream(lines.map(|(line, taken)| {
        // The session has gone if the server is stopping.
        let _ = taken.send(());
        Ok::<_, Infallible>(line)
    }));
    Ok(reply::ok(JSON, body))
}

/// Why a stream ends.
enum End {
    Quietly,
    Saying(&'static str),
}

struct Commands {
    /// `None` once it has ended.
    body: Option<RequestBody>,
    unread: BytesMut,
}

impl Commands {
    async fn next(&mut self) -> Result<Command, End> {
        loop {
            self.unread.advance(self.unread.len() - self.unread.trim_ascii_start().len());
            let parsed = command::parse(&self.unread).map_err(|fault| {
                End::Saying(match fault {
                    Fault::NotAString => UNDECODABLE,
                    Fault::DackWithoutDelay => "too few arguments provided to DACK",
                    Fault::DackWithBadDelay => "invalid DACK duration argument at position [1]",
                })
            });
            if let Some((command, length)) = parsed? {
                self.unread.advance(length);
                return Ok(command);
            }
            match (&self.body, self.unread.is_empty()) {
                (None, true) => return Err(End::Quietly),
                (None, false) => return Err(End::Saying(UNDECODABLE)),
                (Some(_), _) => self.read().await?,
            }
        }
    }

    async fn read(&mut self) -> Result<(), End> {
        let Some(body) = &mut self.body else { return Ok(()) };
        match body.frame().await.transpose().map_err(|_| End::Quietly)? {
            Some(frame) => self.unread.extend(frame.into_data()),
            None => self.body = None,
        }
        Ok(())
    }

    /// Resolves if the body breaks off, which over HTTP/1 is the only sign of a hang-up.
    async fn broken(&mut self) {
        while self.body.is_some() && self.unread.len() < READ_AHEAD {
            if self.read().await.is_err() {
                return;
            }
        }
        std::future::pending().await
    }
}

#[derive(Serialize)]
struct Message<'a> {
    #[serde(skip_serializing_if = "str::is_empty")]
    msg: &'a str,
    #[serde(rename = "dackCount", skip_serializing_if = "Option::is_none")]
    dack_count: Option<u32>,
}

fn message_line(job: &Job, base64: bool) -> Bytes {
    let msg = if base64 { BASE64_STANDARD.encode(&job.content.body).into() } else { job.text() };
    let dack_count = Some(job.deferrals).filter(|count| *count > 0);
    (json::compact(&Message { msg: &msg, dack_count }) + "\n").into()
}

struct Session {
    /// First, so that it is on its way back before the response ends.
    held: Option<Delivery>,
    app: Arc<App>,
    topic: QueueName,
    commands: Commands,
    lines: mpsc::Sender<Line>,
}

impl Session {
    async fn run(mut self) {
        let end = loop {
            if let Err(end) = self.step().await {
                break end;
            }
        };
        self.held = None;
        if let End::Saying(text) = end {
            drop(self.say(error_line(text)).await);
        }
    }

    async fn step(&mut self) -> Result<(), End> {
        const NO_BACK: &str = "error BACKing message";
        match self.commands.next().await? {
            Command::Unknown => return self.say(error_line("unrecognised command received")).await,
            Command::Init if self.held.is_some() => return self.say(error_line(NO_NEXT)).await,
            Command::Init => {}
            Command::Ack => {
                let acked = self.settle(Action::Ack(Content::default())).await;
                acked.ok_or(End::Saying("error ACKing message"))?;
            }
            Command::Nack => self.nack(Nack::to(Place::Front), "error NACKing message").await?,
            Command::Back => self.nack(Nack::to(Place::Back), NO_BACK).await?,
            Command::Dack { seconds } => {
                let delay = Duration::from_secs(seconds.into());
                self.nack(Nack { delay, deferral: true, ..Nack::to(Place::Front) }, NO_BACK)
                    .await?;
            }
        }
        self.deliver().await
    }

    /// Whether a message was held and still there, or `None` if the store failed.
    async fn settle(&mut self, action: Action) -> Option<bool> {
        let Some(mut job) = self.held.take() else { return Some(false) };
        match job.settle(action).await {
            Ok(Settled::Done) => Some(true),
            Ok(Settled::NotHeld | Settled::Cancelled) => Some(false),
            Ok(Settled::NoRoomForReply) | Err(_) => None,
        }
    }

    async fn nack(&mut self, nack: Nack, failure: &'static str) -> Result<(), End> {
        let is_done = self.settle(Action::Nack(nack)).await == Some(true);
        is_done.then_some(()).ok_or(End::Saying(failure))
    }

    async fn deliver(&mut self) -> Result<(), End> {
        let (queues, base64) = (&self.app.queues, self.app.config.dialects.miniqueue_base64);
        let take =
            Take { limit_attempts: false, ..Take::new(vec![self.topic.clone()], Hold::Connection) };
        let waiting = async {
            loop {
                let pack = |job: &Job| message_line(job, base64);
                let packed =
                    queues.wait_and_pack(take.clone(), &self.app.budget, pack).await.ok()?;
                let (job, line) = packed.into_iter().next()?;
                let job =
                    if base64 { Some(job) } else { queues.keep_text(vec![job]).await.ok()?.pop() };
                if let Some(job) = job {
                    return Some((job, line));
                }
            }
        };
        let taken = tokio::select! {
            biased;
            () = self.lines.closed() => return Err(End::Quietly),
            () = self.commands.broken() => return Err(End::Quietly),
            taken = waiting => taken,
        };
        let Some((mut job, line)) = taken else {
            return self.say(error_line(NO_NEXT)).await;
        };
        job.forget_body();
        self.say(line).await?;
        job.sent();
        self.held = Some(job);
        Ok(())
    }

    /// Returns once the connection has taken the line.
    async fn say(&self, line: impl Into<Bytes>) -> Result<(), End> {
        let (taken, confirmation) = oneshot::channel();
        self.lines.send((line.into(), taken)).await.map_err(|_| End::Quietly)?;
        confirmation.await.map_err(|_| End::Quietly)
    }
}
