//! `esubd sub` and `esubd rep`.

use std::time::Duration;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use http::StatusCode;
use serde_json::json;
use tokio::time::Instant;

use super::console::{Body, print_line};
use super::failure::{Exit, Failure};
use super::session::{KeyToken, Session, time_until};
use crate::base::units;
use crate::cli::client::{Request, segment};

#[derive(Debug, Args)]
pub struct Sub {
    /// The key to wait on
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    key: String,
    /// Give up after this long [default: never]
    #[arg(short, long, value_name = "DURATION", value_parser = units::duration)]
    wait: Option<Duration>,
    #[command(flatten)]
    token: KeyToken,
}

impl Sub {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let deadline = self.wait.map(|wait| Instant::now() + wait);
        let request = || {
            let request = Request::get(format!("/sub/{}", segment(&self.key)));
            request.token(self.token.bytes()).wait(deadline.map(time_until))
        };
        let response = session.insist(deadline, request).await?;
        if response.status == StatusCode::NO_CONTENT {
            return Err(Failure::new(Exit::TimedOut, "no reply came in time"));
        }
        session.console.reply(response, json!({ "key": self.key })).await
    }
}

#[derive(Debug, Args)]
pub struct Rep {
    /// The key that a sub or a psub holds
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    key: String,
    #[command(flatten)]
    body: Body,
    /// Pass over a sub, and look for a psub only
    #[arg(long)]
    psub: bool,
    /// Also store the reply, so that it need not find anyone waiting
    #[arg(long)]
    store: bool,
    #[command(flatten)]
    token: KeyToken,
}

impl Rep {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let request =
            Request::post(format!("/rep/{}", segment(&self.key)), self.body.read().await?)
                .content_type(self.body.content_type.as_deref())
                .token(self.token.bytes())
                .flag("psub", self.psub)
                .flag("store", self.store);
        let delivered = session.client.send(&request).await?.status == StatusCode::OK;
        if session.console.json {
            print_line(json!({ "key": self.key, "delivered": delivered })).await?;
        }
        Ok(())
    }
}
