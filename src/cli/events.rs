//! `--stream`: printing a call's output as it comes.

use std::time::Duration;

use http::StatusCode;
use serde_json::Value;
use tokio::time::Instant;

use super::call::{LONGEST_POLL, failure, no_reply_yet};
use super::client::{Error, JsonBody, Request};
use super::console::{print, print_body, print_line};
use super::failure::{Exit, Failure};
use super::session::{Session, time_until};
use super::view::text;

/// `events` asks for those of the call `id`. After an outage it goes on where it was.
pub async fn follow(
    session: &Session,
    events: Request,
    id: &str,
    deadline: Option<Instant>,
) -> Result<(), Failure> {
    let left = || deadline.map_or(Duration::MAX, time_until);
    let (mut offset, mut has_output) = ("-1".to_owned(), false);
    loop {
        let request =
            events.clone().param("live", Some("long-poll")).param("offset", Some(&offset));
        let poll = || request.clone().wait(Some(left().min(LONGEST_POLL)));
        let response = session.insist(deadline, poll).await.map_err(|error| failure(error, id))?;
        if response.status == StatusCode::OK {
            for event in response.json::<Vec<Value>>()? {
                show(session, event, &mut has_output).await?;
            }
        }
        if response.header("stream-closed").is_some() {
            return Ok(());
        } else if left().is_zero() && response.header("stream-up-to-date").is_some() {
            return Err(no_reply_yet(id));
        }
        let next = response.header("stream-next-offset");
        offset = next.ok_or_else(|| Error::Unexpected("no offset".into()))?.to_owned();
    }
}

async fn show(session: &Session, event: Value, has_output: &mut bool) -> Result<(), Failure> {
    if session.console.json {
        print_line(&event).await?;
    }
    let body = || {
        let body = serde_json::from_value::<JsonBody>(event.clone());
        body.map_err(|error| Error::Unexpected(error.to_string()))?.into_bytes()
    };
    match event["type"].as_str() {
        Some("failed") => {
            let message = format!("the call failed: {}", text(&event["detail"]));
            return Err(Failure::new(Exit::CallFailed, message));
        }
        _ if session.console.json => {}
        Some("output") => {
            *has_output = true;
            print(body()?).await?;
        }
        Some("retry") => {
            session.console.warn(format!("starting over with attempt {}", event["attempts"]));
        }
        // The reply of a worker that streams would repeat its output.
        Some("reply") if !*has_output => print_body(body()?).await?,
        _ => {}
    }
    Ok(())
}
