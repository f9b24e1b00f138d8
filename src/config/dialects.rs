//! Which dialects are served, where, and with which options.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::{ArgAction, Args, ValueEnum};

use super::webhooks::MAX_CONCURRENCY;
use super::{ip_address, port, token};
use crate::base::queue_name::QueueName;
use crate::base::token::Token;
use crate::base::units::{count, positive_duration, size, switch, whole};

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Dialects")]
pub struct DialectSettings {
    /// Other servers' protocols to serve, separated by commas, each as NAME, NAME=PORT or
    /// NAME=IP:PORT: burlesque, dispenserd, hfast, miniqueue, mq-go, presque, psqlqueue
    #[arg(long, env = "ESUB_DIALECTS", value_name = "LIST", value_delimiter = ',')]
    pub dialects: Vec<Wanted>,

    /// Close a burlesque poll that has waited this long [default: never]
    #[arg(long, env = "ESUB_BURLESQUE_POLL_LIMIT", value_name = "DURATION", value_parser = positive_duration)]
    pub burlesque_poll_limit: Option<Duration>,

    /// Let through 40 calls of /schedule a second: on or off
    #[arg(long, env = "ESUB_DISPENSERD_THROTTLE_SCHEDULE", value_name = "SWITCH", default_value = "off", action = ArgAction::Set, value_parser = switch)]
    pub dispenserd_throttle_schedule: bool,
    /// Let through 40 calls of /receive_block a second: on or off
    #[arg(long, env = "ESUB_DISPENSERD_THROTTLE_RECEIVE", value_name = "SWITCH", default_value = "off", action = ArgAction::Set, value_parser = switch)]
    pub dispenserd_throttle_receive: bool,

    /// hfast's sites as HOST=SECRET, separated by commas; the first is the default site
    #[arg(long, env = "ESUB_HFAST_SECRETS", value_name = "LIST", value_delimiter = ',')]
    pub hfast_secrets: Vec<SiteSecret>,
    /// Accept URLs that are signed with MD5: on or off
    #[arg(long, env = "ESUB_HFAST_MD5", value_name = "SWITCH", default_value = "on", action = ArgAction::Set, value_parser = switch)]
    pub hfast_md5: bool,
    /// Largest body that hfast's inbox takes
    #[arg(long, env = "ESUB_HFAST_MAX_BODY", value_name = "SIZE", default_value = "10MiB", value_parser = size)]
    pub hfast_max_body: usize,
    /// Where hfast's workers connect
    #[arg(long, env = "ESUB_HFAST_WORKER_ADDRESS", value_name = "IP:PORT", default_value = "127.0.0.1:11300", value_parser = address)]
    pub hfast_worker_address: SocketAddr,
    /// Most hfast workers connected at once
    #[arg(long, env = "ESUB_HFAST_WORKER_MAX", value_name = "N", default_value = "100", value_parser = count)]
    pub hfast_worker_max: NonZeroUsize,
    /// How long a worker may hold a job; a PONG gives it twice that from then
    #[arg(long, env = "ESUB_HFAST_LEASE", value_name = "DURATION", default_value = "60", value_parser = positive_duration)]
    pub hfast_lease: Duration,
    /// Time between PINGs
    #[arg(long, env = "ESUB_HFAST_PING", value_name = "DURATION", default_value = "60", value_parser = positive_duration)]
    pub hfast_ping: Duration,
    /// PEM certificate chain of hfast's inbox [default: ESUB_TLS_CERT]
    #[arg(long, env = "ESUB_HFAST_CERT", value_name = "FILE")]
    pub hfast_cert: Option<PathBuf>,
    /// PEM private key of that certificate
    #[arg(long, env = "ESUB_HFAST_KEY", value_name = "FILE")]
    pub hfast_key: Option<PathBuf>,

    /// Send messages in base64, as MiniQueue does from v0.5: on or off
    #[arg(long, env = "ESUB_MINIQUEUE_BASE64", value_name = "SWITCH", default_value = "off", action = ArgAction::Set, value_parser = switch)]
    pub miniqueue_base64: bool,
    /// PEM certificate chain of MiniQueue's listener [default: ESUB_TLS_CERT]
    #[arg(long, env = "ESUB_MINIQUEUE_CERT", value_name = "FILE")]
    pub miniqueue_cert: Option<PathBuf>,
    /// PEM private key of that certificate
    #[arg(long, env = "ESUB_MINIQUEUE_KEY", value_name = "FILE")]
    pub miniqueue_key: Option<PathBuf>,

    /// The queue that is mq-go's one queue
    #[arg(long, env = "ESUB_MQGO_QUEUE", value_name = "NAME", default_value = "mq-go", value_parser = QueueName::new)]
    pub mqgo_queue: QueueName,
    /// Pushes in flight to each mq-go receiver
    #[arg(long, env = "ESUB_MQGO_WORKERS", value_name = "N", default_value = "3", value_parser = up_to::<MAX_CONCURRENCY>)]
    pub mqgo_workers: usize,
    /// How long an mq-go receiver has to answer
    #[arg(long, env = "ESUB_MQGO_TIMEOUT", value_name = "DURATION", default_value = "30", value_parser = positive_duration)]
    pub mqgo_timeout: Duration,

    /// Most messages in one psqlqueue fetch
    #[arg(long, env = "ESUB_PSQLQUEUE_MAX_MESSAGES", value_name = "N", default_value = "10", value_parser = up_to::<1000>)]
    pub psqlqueue_max_messages: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    Burlesque,
    Dispenserd,
    Hfast,
    Miniqueue,
    #[value(alias = "mqgo")]
    MqGo,
    Presque,
    Psqlqueue,
}

impl Kind {
    /// Its name, and the port on which its clients expect it.
    pub fn usual(self) -> (&'static str, u16) {
        match self {
            Self::Burlesque => ("burlesque", 4401),
            Self::Dispenserd => ("dispenserd", 8282),
            Self::Hfast => ("hfast", 443),
            Self::Miniqueue => ("miniqueue", 8080),
            Self::MqGo => ("mq-go", 8080),
            Self::Presque => ("presque", 5000),
            Self::Psqlqueue => ("psqlqueue", 8000),
        }
    }
}

/// One entry of `ESUB_DIALECTS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wanted {
    pub kind: Kind,
    pub ip: Option<IpAddr>,
    pub port: u16,
}

impl FromStr for Wanted {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, place) = text.split_once('=').map_or((text, None), |(a, b)| (a, Some(b.trim())));
        let kind = Kind::from_str(name.trim(), true).map_err(|_| {
            let names: Vec<_> = Kind::value_variants().iter().map(|kind| kind.usual().0).collect();
            format!("expected one of {}", names.join(", "))
        })?;
        let (ip, port) = match place.map(|place| place.rsplit_once(':').unwrap_or(("", place))) {
            None => (None, kind.usual().1),
            Some(("", number)) => (None, port(number).map_err(|_| "expected PORT or IP:PORT")?),
            Some((ip, number)) => (Some(ip_address(ip)?), port(number)?),
        };
        Ok(Self { kind, ip, port })
    }
}

#[derive(Clone, Debug)]
pub struct SiteSecret {
    /// In lower case.
    pub host: String,
    pub secret: Token,
}

impl FromStr for SiteSecret {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected HOST=SECRET, with no port";
        let (host, secret) = text.split_once('=').ok_or(EXPECTED)?;
        let host = host.trim().to_ascii_lowercase();
        let is_host = host.parse::<http::uri::Authority>().is_ok_and(|it| it.host() == host);
        is_host.then_some(()).ok_or(EXPECTED)?;
        Ok(Self { host, secret: token(secret).map_err(|_| EXPECTED)? })
    }
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let (ip, number) = text.rsplit_once(':').ok_or("expected IP:PORT")?;
    Ok((ip_address(ip)?, port(number)?).into())
}

fn up_to<const MAX: usize>(text: &str) -> Result<usize, String> {
    whole(1..=MAX)(text.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dialect_has_its_usual_port_unless_given_one() {
        for (text, ip, port) in [
            ("burlesque", None, 4401),
            ("dispenserd", None, 8282),
            ("hfast", None, 443),
            (" MiniQueue ", None, 8080),
            ("mq-go", None, 8080),
            ("presque", None, 5000),
            ("psqlqueue", None, 8000),
            ("mqgo=81", None, 81),
            ("presque=:81", None, 81),
            ("presque = localhost:81", Some("127.0.0.1"), 81),
            ("presque=[::1]:81", Some("::1"), 81),
        ] {
            let wanted: Wanted = text.parse().unwrap();
            assert_eq!((wanted.ip, wanted.port), (ip.map(|ip| ip.parse().unwrap()), port));
        }
        for text in ["", "sqs", "presque=", "presque=127.0.0.1", "presque=host:1"] {
            assert!(text.parse::<Wanted>().is_err(), "{text}");
        }
    }
}
