//! `esubd psub`: print every reply on a key, across reconnections.

use std::num::NonZeroUsize;
use std::time::Duration;

use bytes::Bytes;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use futures_util::{SinkExt, StreamExt};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::tungstenite::Message;
use tokio_util::sync::CancellationToken;

use super::console::{Console, as_line, print, print_line};
use super::failure::{Exit, Failure};
use super::session::{KeyToken, Outage, STEADY, Session, Stop};
use crate::base::units;
use crate::cli::client::{Request, Socket, segment, with_body};

/// Three of the server's pings.
const LONGEST_SILENCE: Duration = Duration::from_secs(75);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
const REPLACED: u16 = 4409;

#[derive(Debug, Args)]
pub struct Psub {
    /// The key to listen on
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    key: String,
    /// Join a pool, whose members get replies in turn
    #[arg(long)]
    shared: bool,
    /// Receipt mode: a replier hears of success only once its reply is printed
    #[arg(long)]
    confirm: bool,
    /// Start with the stored replies that found nobody listening
    #[arg(long)]
    replay: bool,
    /// Stop after this many replies; implies --confirm
    #[arg(short = 'n', long, value_name = "N", value_parser = units::count)]
    count: Option<NonZeroUsize>,
    #[command(flatten)]
    token: KeyToken,
}

enum Ending {
    Finished,
    Broken(String),
}

impl Psub {
    pub async fn run(mut self, session: &Session) -> Result<(), Failure> {
        // Without receipts, replies that were on their way past the count would be lost.
        self.confirm |= self.count.is_some();
        let request = Request::get(format!("/psub/{}", segment(&self.key)))
            .token(self.token.bytes())
            .flag("shared", self.shared)
            .flag("confirm", self.confirm)
            .flag("replay", self.replay);
        let (stop, mut outage) = (Stop::on_signals()?.soon, Outage::new(session));
        let mut pause = Duration::ZERO;
        loop {
            let opening = async {
                sleep(pause).await;
                session.client.open_socket(request.clone()).await
            };
            let Some(opened) = stop.run_until_cancelled(opening).await else { return Ok(()) };
            let since = Instant::now();
            let cause = match opened {
                Ok(socket) => match self.listen(socket, session.console, &stop).await? {
                    Ending::Finished => return Ok(()),
                    Ending::Broken(cause) => cause,
                },
                Err(error) if error.is_transient() => error.to_string(),
                Err(error) => return Err(error.into()),
            };
            if since.elapsed() > STEADY {
                outage = Outage::new(session);
            }
            pause = outage.pause_after(&cause);
        }
    }

    /// On an error the socket is dropped with no close frame, so that the server gives what was
    /// not printed to the rest of the pool.
    async fn listen(
        &mut self,
        mut socket: Socket,
        console: Console,
        stop: &CancellationToken,
    ) -> Result<Ending, Failure> {
        let lost = |cause: &str| Ok(Ending::Broken(format!("lost the connection: {cause}")));
        loop {
            let receiving = timeout(LONGEST_SILENCE, socket.next());
            let Some(received) = stop.run_until_cancelled(receiving).await else { break };
            let body = match received {
                Err(_) => return lost("the server is silent"),
                Ok(None) => return lost("the server hung up"),
                Ok(Some(Err(error))) => return lost(&error.to_string()),
                Ok(Some(Ok(Message::Close(frame)))) => {
                    drop(timeout(CLOSE_TIMEOUT, socket.flush()).await);
                    return match frame {
                        Some(frame) if u16::from(frame.code) == REPLACED => {
                            Err(Failure::new(Exit::Replaced, frame.reason))
                        }
                        Some(frame) => lost(&frame.reason),
                        None => lost("the server hung up"),
                    };
                }
                Ok(Some(Ok(reply @ (Message::Text(_) | Message::Binary(_))))) => reply.into_data(),
                Ok(Some(Ok(_))) => continue,
            };
            tokio::select! {
                printed = self.print(console, body) => printed?,
                // A reader that has stalled must not make us deaf to signals.
                () = async { stop.cancelled().await; sleep(CLOSE_TIMEOUT).await } => {
                    return Ok(Ending::Finished);
                }
            }
            // The server may be in receipt mode by its own setting; if not, it ignores this.
            drop(socket.send(Message::text("ok")).await);
            if let Some(left) = self.count {
                self.count = NonZeroUsize::new(left.get() - 1);
                if self.count.is_none() {
                    break;
                }
            }
        }
        timeout(CLOSE_TIMEOUT, self.leave(socket, console)).await.unwrap_or(Ok(()))?;
        Ok(Ending::Finished)
    }

    /// After a close frame the server counts what it has written as received, unless it awaits
    /// receipts. So those replies are still printed.
    async fn leave(&self, mut socket: Socket, console: Console) -> Result<(), Failure> {
        drop(socket.close(None).await);
        while let Some(Ok(message)) = socket.next().await {
            if !self.confirm && (message.is_text() || message.is_binary()) {
                self.print(console, message.into_data()).await?;
            }
        }
        Ok(())
    }

    async fn print(&self, console: Console, body: Bytes) -> Result<(), Failure> {
        if console.json {
            print_line(with_body(json!({ "key": self.key }), &body)).await
        } else {
            print(as_line(body)).await
        }
    }
}
