//! `esubd call`, and following a call by its id: `status` and `wait`.

use std::time::Duration;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::client::{Error, Request, Response, segment};
use super::console::print_line;
use super::failure::{Exit, Failure};
use super::push::NewJob;
use super::session::{KeyToken, Session, time_until};
use super::{events, view};
use crate::base::units;
use crate::store::{QueueName, rising_call_id};

/// Below the usual limits of proxies, and short enough to notice a frozen server.
pub const LONGEST_POLL: Duration = Duration::from_secs(50);

#[derive(Debug, Args)]
pub struct Call {
    #[command(flatten)]
    job: NewJob,
    /// How long to wait for the reply
    #[arg(short, long, value_name = "DURATION", default_value = "30", value_parser = units::duration)]
    wait: Duration,
    /// The same id again joins the call, or prints its stored reply [default: random]
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    id: Option<String>,
    /// Print the call's id and do not wait for the reply
    #[arg(short, long, conflicts_with = "wait")]
    detach: bool,
    /// Faster and not stored: the call is cancelled when this command ends
    #[arg(long, conflicts_with_all = ["id", "detach", "delay", "at"])]
    live: bool,
    /// Print the worker's output as it comes
    #[arg(long, conflicts_with_all = ["detach", "live"])]
    stream: bool,
    #[command(flatten)]
    token: KeyToken,
}

impl Call {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let queue = QueueName::new(&self.job.queue);
        let queue =
            queue.map_err(|cause| Failure::new(Exit::Failed, format!("Invalid queue: {cause}")))?;
        let request = self.job.request(format!("/call/{}", segment(&queue))).await?;
        let request = request.token(self.token.bytes());
        if self.live {
            match session
                .client
                .send(&request.clone().flag("live", true).wait(Some(self.wait)))
                .await
            {
                Ok(response) => {
                    return session.console.reply(response, json!({ "id": null })).await;
                }
                // An older server has only the stored kind.
                Err(error) if error.code() == Some("unknown_parameter") => {}
                Err(error) => return Err(error.into()),
            }
        }
        // Chosen here, so that every repeat is the same call whatever the server has heard.
        let id = self.id.unwrap_or_else(rising_call_id);
        let (request, deadline) = (request.param("id", Some(&id)), Instant::now() + self.wait);
        if !self.detach && !self.stream {
            return print_reply(session, &request, &id, Some(deadline)).await;
        }
        // The events of a call that has failed show its output first.
        let is_begun = |error: &Error| match error.code() {
            Some("call_failed" | "call_cancelled") => self.stream,
            code => code == Some("call_pending"),
        };
        match session.insist(Some(deadline), || request.clone().wait(Some(Duration::ZERO))).await {
            Err(error) if !is_begun(&error) => Err(failure(error, &id)),
            _ if self.stream => {
                let request = Request::get(path(&queue, &id) + "/events").token(self.token.bytes());
                events::follow(session, request, &id, Some(deadline)).await
            }
            _ if session.console.json => print_line(json!({ "id": id })).await,
            _ => print_line(id).await,
        }
    }
}

/// Repeats `request` until the call has an outcome.
async fn print_reply(
    session: &Session,
    request: &Request,
    id: &str,
    deadline: Option<Instant>,
) -> Result<(), Failure> {
    let left = || deadline.map_or(Duration::MAX, time_until);
    loop {
        match session
            .insist(deadline, || request.clone().wait(Some(left().min(LONGEST_POLL))))
            .await
        {
            Ok(response) if response.status != StatusCode::ACCEPTED => {
                return session.console.reply(response, json!({ "id": id })).await;
            }
            Err(error) if error.code() != Some("call_pending") => return Err(failure(error, id)),
            _ if left().is_zero() => return Err(no_reply_yet(id)),
            _ => {}
        }
    }
}

pub fn no_reply_yet(id: &str) -> Failure {
    Failure::new(Exit::TimedOut, format!("no reply yet; the job goes on as --id {id}"))
}

pub fn failure(error: Error, id: &str) -> Failure {
    if error.is_transient() {
        return Failure::new(Exit::Unavailable, format!("{error}; the job may go on as --id {id}"));
    }
    error.into()
}

pub fn path(queue: &str, id: &str) -> String {
    format!("/call/{}/{}", segment(queue), segment(id))
}

#[derive(Debug, Args)]
pub struct Started {
    /// The call's queue
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    queue: String,
    /// The call's id
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    id: String,
    #[command(flatten)]
    token: KeyToken,
}

impl Started {
    fn request(&self) -> Request {
        Request::get(path(&self.queue, &self.id)).token(self.token.bytes())
    }

    pub async fn status(self, session: &Session) -> Result<(), Failure> {
        let mut status = state_of(session.client.send(&self.request()).await)?;
        status["id"] = self.id.into();
        view::record(session, &status, &["id", "state", "job", "ahead", "attempts", "reason"]).await
    }
}

fn state_of(answer: Result<Response, Error>) -> Result<Value, Error> {
    match answer {
        Ok(response) if response.status == StatusCode::ACCEPTED => {
            let it: Value = response.json()?;
            Ok(json!({
                "state": it["state"], "job": it["id"], "ahead": it["ahead"], "attempts": it["attempts"],
            }))
        }
        Ok(_) => Ok(json!({ "state": "done" })),
        Err(error) => match error.code() {
            Some("call_failed") => Ok(json!({ "state": "failed", "reason": error.to_string() })),
            Some("call_cancelled") => Ok(json!({ "state": "cancelled" })),
            _ => Err(error),
        },
    }
}

#[derive(Debug, Args)]
pub struct Wait {
    #[command(flatten)]
    call: Started,
    /// Give up after this long [default: never]
    #[arg(short, long, value_name = "DURATION", value_parser = units::duration)]
    wait: Option<Duration>,
    /// Print the worker's output, from its start, as it comes
    #[arg(long)]
    stream: bool,
}

impl Wait {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let deadline = self.wait.map(|wait| Instant::now() + wait);
        if self.stream {
            let Started { queue, id, token } = &self.call;
            let request = Request::get(path(queue, id) + "/events").token(token.bytes());
            return events::follow(session, request, id, deadline).await;
        }
        print_reply(session, &self.call.request(), &self.call.id, deadline).await
    }
}
