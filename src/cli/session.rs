//! What the client subcommands share: finding a server, and riding out the times without one.

use std::cell::Cell;
use std::convert::Infallible;
use std::fmt::Display;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::console::Console;
use super::failure::{Exit, Failure};
use crate::base::token::Token;
use crate::base::units;
use crate::cli::client::{self, Address, Client, Request, Response};
use crate::config;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A socket that lasted this long ends an outage.
pub const STEADY: Duration = Duration::from_secs(1);

#[derive(Debug, Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// Servers to try in turn, separated by commas [default: from ESUB_PROTOCOL, ESUB_SERVICE_HOST
    /// and ESUB_SERVICE_PORT, or http://localhost:8090]
    #[arg(short, long, env = "ESUB_SERVER", value_name = "URL", value_delimiter = ',')]
    server: Vec<Address>,
    /// The server's bearer token
    #[arg(long, env = "ESUB_API_TOKEN", value_name = "TOKEN", value_parser = config::token)]
    pub api_token: Option<Token>,
    /// PEM certificates to trust besides the system's
    #[arg(long, env = "ESUB_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// How long to keep trying if no server answers at the start
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = units::duration)]
    connect_wait: Duration,
}

#[derive(Debug, Args)]
pub struct KeyToken {
    /// The token that guards the key or the call
    #[arg(short, long, env = "ESUB_TOKEN", value_parser = any_token)]
    token: Option<Token>,
}

fn any_token(text: &str) -> Result<Token, Infallible> {
    Ok(Token::new(text))
}

impl KeyToken {
    pub fn bytes(&self) -> &[u8] {
        self.token.as_ref().map_or(b"", Token::expose)
    }
}

/// The server that esub's own client would use.
fn address_from_environment() -> Result<Address, String> {
    let read = |name, default: &str| {
        std::env::var(name).ok().filter(|it| !it.is_empty()).unwrap_or_else(|| default.to_owned())
    };
    let host = read("ESUB_SERVICE_HOST", "localhost");
    let is_ipv6 = host.parse::<std::net::Ipv6Addr>().is_ok();
    let host = if is_ipv6 { format!("[{host}]") } else { host };
    let (scheme, port) = (read("ESUB_PROTOCOL", "http"), read("ESUB_SERVICE_PORT", "8090"));
    let url = format!("{scheme}://{host}:{port}");
    url.parse().map_err(|_| {
        format!("ESUB_PROTOCOL, ESUB_SERVICE_HOST and ESUB_SERVICE_PORT make no HTTP URL: {url}")
    })
}

pub struct Session {
    pub client: Client,
    pub console: Console,
    /// Those that have begun and not ended. Only the first is reported.
    outages: Cell<usize>,
}

impl Session {
    /// Returns once a server has answered. Not finding one at the start is more likely a mistake
    /// than an outage, so it is an error, while later silences are waited out.
    pub async fn open(connection: Connection, console: Console) -> Result<Self, Failure> {
        let Connection { mut server, api_token, ca_file, connect_wait } = connection;
        let usage = |cause| Failure::new(Exit::Usage, cause);
        if server.is_empty() {
            server.push(address_from_environment().map_err(usage)?);
        }
        let client = Client::new(server, api_token.as_ref().map(Token::expose), ca_file.as_deref());
        let session = Self { client: client.map_err(usage)?, console, outages: Cell::new(0) };
        let ping = || Request::get("/ping".to_owned());
        match session.insist(Some(Instant::now() + connect_wait), ping).await {
            // A proxy need not pass this route on.
            Err(error) if error.is_transient() => Err(error.into()),
            _ => Ok(session),
        }
    }

    /// Sends a request whose answer says no more than that it was done.
    pub async fn act(&self, request: Request) -> Result<(), Failure> {
        self.client.send(&request).await?;
        Ok(())
    }

    /// Sends until there is an answer that a repeat would not change, or until `deadline`.
    pub async fn insist(
        &self,
        deadline: Option<Instant>,
        request: impl Fn() -> Request,
    ) -> Result<Response, client::Error> {
        let mut outage = Outage::new(self);
        loop {
            let sent = Instant::now();
            let outcome = self.client.send(&request().repeatable(true)).await;
            let left = deadline.map_or(Duration::MAX, time_until);
            match outcome {
                Err(error) if error.is_transient() && !left.is_zero() => {
                    // A long poll that a proxy cut off has paused enough, and a sub must not be away.
                    let pause = outage.pause_after(&error).saturating_sub(sent.elapsed());
                    sleep(pause.min(left)).await;
                }
                outcome => return outcome,
            }
        }
    }
}

pub fn time_until(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}

/// A run of failed attempts. It is reported once, and the pauses between them grow.
pub struct Outage<'a> {
    session: &'a Session,
    pause: Duration,
}

impl<'a> Outage<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self { session, pause: FIRST_PAUSE }
    }

    pub fn pause_after(&mut self, cause: &dyn Display) -> Duration {
        let Session { outages, console, .. } = self.session;
        if self.pause == FIRST_PAUSE && outages.replace(outages.get() + 1) == 0 {
            console.warn(format!("{cause}; trying again"));
        }
        // Jitter keeps a fleet from coming back all at once.
        let pause = self.pause.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        pause
    }
}

impl Drop for Outage<'_> {
    fn drop(&mut self) {
        self.session.outages.update(|count| count - usize::from(self.pause != FIRST_PAUSE));
    }
}

/// Requests to stop. Once this is made, SIGINT, SIGTERM and SIGHUP no longer end the process.
#[derive(Clone, Default)]
pub struct Stop {
    /// The first signal: finish what is in hand.
    pub soon: CancellationToken,
    /// The second. SIGHUP is never that, since a terminal that closes sends it twice.
    pub now: CancellationToken,
}

impl Stop {
    pub fn on_signals() -> Result<Self, Failure> {
        let failed = |error| Failure::new(Exit::Failed, format!("cannot handle signals: {error}"));
        let mut interrupt = signal(SignalKind::interrupt()).map_err(failed)?;
        let mut terminate = signal(SignalKind::terminate()).map_err(failed)?;
        let hangup = (!ignores_hangups()).then(|| signal(SignalKind::hangup()));
        let mut hangup = hangup.transpose().map_err(failed)?;
        let stop = Self::default();
        let Self { soon, now } = stop.clone();
        tokio::spawn(async move {
            loop {
                let next = || if soon.is_cancelled() { &now } else { &soon };
                tokio::select! {
                    // systemd can send SIGHUP right behind SIGTERM.
                    biased;
                    Some(()) = interrupt.recv() => next().cancel(),
                    Some(()) = terminate.recv() => next().cancel(),
                    Some(()) = async { hangup.as_mut()?.recv().await } => soon.cancel(),
                    else => return,
                }
            }
        });
        Ok(stop)
    }
}

/// Whether we run under `nohup`, which a handler would undo. Only Linux tells safe code; elsewhere
/// the sign is that `nohup` takes the terminal away.
fn ignores_hangups() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    mask.map_or_else(|| !std::io::stderr().is_terminal(), |mask| mask & 1 != 0)
}
