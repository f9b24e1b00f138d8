//! Every setting with its default. Each is a flag and an environment variable.

pub mod cluster;
pub mod dialects;
pub mod node;
pub mod queues;
pub mod redis;
pub mod webhooks;

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, Args, ValueEnum};

use crate::base::token::Token;
use crate::base::units::{count, positive_duration, size, switch};

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Network")]
pub struct Config {
    /// Port to listen on; 0 takes a free one
    #[arg(long, env = "ESUB_PORT", default_value_t = 8090, value_parser = port)]
    pub port: u16,
    /// Address to listen on [default: all interfaces, IPv4 and IPv6]
    #[arg(long, env = "ESUB_BIND", value_name = "IP", value_parser = ip_address)]
    pub bind: Option<IpAddr>,
    /// Address that others reach this node at [default: the bound address if specific, else the
    /// first that is not loopback]
    #[arg(long, env = "ESUB_NODE_IP", value_name = "IP", value_parser = ip_address)]
    pub node_ip: Option<IpAddr>,
    /// PEM certificate chain; turns TLS on
    #[arg(long, env = "ESUB_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// PEM private key of that certificate
    #[arg(long, env = "ESUB_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Send `Connection: close` on every HTTP/1 response but an upgrade
    #[arg(long, env = "ESUB_CLOSE_CONNECTIONS", default_value = UNSET, value_parser = any_value)]
    pub close_connections: bool,
    /// Threads that serve requests [default: one per core]
    #[arg(long, env = "ESUB_THREADS", value_name = "N", value_parser = count)]
    pub threads: Option<NonZeroUsize>,
    /// Longest wait for clients to be told and to leave, after SIGTERM or SIGINT
    #[arg(long, env = "ESUB_SHUTDOWN_TIMEOUT", value_name = "DURATION", default_value = "5", value_parser = positive_duration)]
    pub shutdown_timeout: Duration,

    #[command(flatten)]
    pub replies: ReplySettings,
    #[command(flatten)]
    pub store: queues::StoreSettings,
    #[command(flatten)]
    pub cluster: cluster::ClusterSettings,
    #[command(flatten)]
    pub redis: redis::RedisSettings,
    #[command(flatten)]
    pub webhooks: webhooks::WebhookSettings,
    #[command(flatten)]
    pub dialects: dialects::DialectSettings,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub access: AccessSettings,
    #[command(flatten)]
    pub metrics: MetricSettings,
    #[command(flatten)]
    pub logs: LogSettings,
}

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = "Replies")]
pub struct ReplySettings {
    /// Receipt mode: psubs confirm each reply, and preps are answered
    #[arg(long, env = "ESUB_CONFIRM_RECEIPT", default_value = UNSET, value_parser = any_value_but_zero)]
    pub confirm_receipt: bool,
    /// How long a psub in receipt mode may take to confirm a reply
    #[arg(long, env = "ESUB_RECEIPT_TIMEOUT", value_name = "DURATION", default_value = "1", value_parser = positive_duration)]
    pub receipt_timeout: Duration,
    /// How long a psub in keepalive mode may stay silent
    #[arg(long, env = "ESUB_PING_FREQUENCY", value_name = "DURATION", default_value = "60", value_parser = positive_duration)]
    pub ping_frequency: Duration,
    /// How long a websocket may stop reading before it is closed as slow
    #[arg(long, env = "ESUB_SLOW_TIMEOUT", value_name = "DURATION", default_value = "10", value_parser = positive_duration)]
    pub slow_timeout: Duration,
    /// Which replies to store for /rsub and psub?replay=1
    #[arg(
        long,
        env = "ESUB_REPLAY",
        value_name = "MODE",
        default_value = "off",
        ignore_case = true
    )]
    pub replay: ReplayMode,
    /// Most replies that one psub may have queued or unconfirmed
    #[arg(long, env = "ESUB_PSUB_WINDOW", value_name = "N", default_value = "8192", value_parser = count)]
    pub psub_window: NonZeroUsize,
    /// The same bound in bytes; the reply that crosses it is still taken
    #[arg(long, env = "ESUB_PSUB_WINDOW_BYTES", value_name = "SIZE", default_value = "8MiB", value_parser = size)]
    pub psub_window_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum ReplayMode {
    Off,
    Missed,
    All,
}

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// Largest reply or job
    #[arg(long, env = "ESUB_MAX_BODY", value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    pub max_body: usize,
    /// Longest key, and longest token
    #[arg(long, env = "ESUB_MAX_KEY", value_name = "SIZE", default_value = "1KiB", value_parser = size)]
    pub max_key: usize,
    /// Largest request line and headers together
    #[arg(long, env = "ESUB_MAX_HEADERS", value_name = "SIZE", default_value = "64KiB", value_parser = size)]
    pub max_headers: usize,
    /// Most bytes of bodies held in memory, for all clients together
    #[arg(long, env = "ESUB_MAX_BUFFERED", value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    pub max_buffered: usize,
    /// Most open connections [default: the open-file limit less a reserve]
    #[arg(long, env = "ESUB_MAX_CONNECTIONS", value_name = "N", value_parser = count)]
    pub max_connections: Option<NonZeroUsize>,
    /// Most open HTTP/2 requests, on all connections together
    #[arg(long, env = "ESUB_MAX_STREAMS", value_name = "N", default_value = "2000000", value_parser = count)]
    pub max_streams: NonZeroUsize,
    /// Time to send a request's headers; also ends an idle keep-alive connection
    #[arg(long, env = "ESUB_HEADER_TIMEOUT", value_name = "DURATION", default_value = "75", value_parser = positive_duration)]
    pub header_timeout: Duration,
    /// Time to send a request's whole body
    #[arg(long, env = "ESUB_BODY_TIMEOUT", value_name = "DURATION", default_value = "5m", value_parser = positive_duration)]
    pub body_timeout: Duration,
    /// How long a client may read nothing of an HTTP response
    #[arg(long, env = "ESUB_WRITE_TIMEOUT", value_name = "DURATION", default_value = "60", value_parser = positive_duration)]
    pub write_timeout: Duration,
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Access")]
pub struct AccessSettings {
    /// Bearer token for every route but /ping and /ready
    #[arg(long, env = "ESUB_API_TOKEN", value_name = "TOKEN", value_parser = token)]
    pub api_token: Option<Token>,
    /// Bearer token for the routes that list, peek, configure and delete [default: the API token]
    #[arg(long, env = "ESUB_ADMIN_TOKEN", value_name = "TOKEN", value_parser = token)]
    pub admin_token: Option<Token>,
    /// Secrets that sign grants, of 32 bytes or more, separated by commas
    #[arg(long, env = "ESUB_GRANT_SECRET", value_name = "SECRETS", value_delimiter = ',', value_parser = token)]
    pub grant_secret: Vec<Token>,
    /// Origins whose pages may call the server, separated by commas; * for any
    #[arg(long, env = "ESUB_CORS_ORIGINS", value_name = "ORIGINS", value_delimiter = ',', value_parser = origin)]
    pub cors_origins: Vec<String>,
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Metrics")]
pub struct MetricSettings {
    /// Whether to send DogStatsD: on or off
    #[arg(long, env = "ESUB_STATSD", value_name = "SWITCH", default_value = "on", action = ArgAction::Set, value_parser = switch)]
    pub statsd: bool,
    /// Host of the DogStatsD agent
    #[arg(long, env = "DATADOG_SERVICE_HOST", value_name = "HOST", default_value = "localhost")]
    pub datadog_host: String,
    /// Port of the DogStatsD agent
    #[arg(long, env = "DATADOG_SERVICE_PORT", value_name = "PORT", default_value_t = 8125, value_parser = port)]
    pub datadog_port: u16,
    /// Start of every DogStatsD metric's name
    #[arg(long, env = "ESUB_METRIC_PREFIX", value_name = "PREFIX", default_value = "esub")]
    pub metric_prefix: String,
    /// Value of the `environment` tag
    #[arg(long, env = "ESUB_ENVIRONMENT_NAME", value_name = "NAME")]
    pub environment_name: Option<String>,
    /// Time between DogStatsD flushes
    #[arg(long, env = "ESUB_PERIODIC_METRIC_FREQUENCY", value_name = "DURATION", default_value = "10", value_parser = positive_duration)]
    pub periodic_metric_frequency: Duration,
    /// Tag DogStatsD metrics with the key
    #[arg(long, env = "ESUB_TAG_KEYS", default_value = UNSET, value_parser = any_value)]
    pub tag_keys: bool,
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Logs")]
pub struct LogSettings {
    /// Log every request and websocket
    #[arg(long, env = "ESUB_DEBUG", default_value = UNSET, value_parser = any_value)]
    pub debug: bool,
    /// Log every connection and websocket message as well
    #[arg(long, env = "ESUB_VERBOSE_DEBUG", default_value = UNSET, value_parser = any_value)]
    pub verbose_debug: bool,
    /// Form of the lines on standard error
    #[arg(
        long,
        env = "ESUB_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

impl Config {
    /// The rules that span settings.
    pub fn check(&self) -> Result<(), String> {
        if self.tls_cert.is_some() != self.tls_key.is_some() {
            return Err("ESUB_TLS_CERT and ESUB_TLS_KEY go together: set both or neither".into());
        }
        if self.redis.url.is_some() && self.cluster.cluster_token.is_none() {
            return Err("ESUB_CLUSTER needs ESUB_CLUSTER_TOKEN, the same on every node".into());
        }
        crate::base::grant::check_secrets(&self.access.grant_secret)?;
        if !self.access.grant_secret.is_empty() && self.access.api_token.is_none() {
            return Err("ESUB_GRANT_SECRET needs ESUB_API_TOKEN, or all is open anyway".into());
        }
        if self.limits.max_body > self.limits.max_buffered {
            return Err("ESUB_MAX_BUFFERED must be at least ESUB_MAX_BODY".into());
        }
        Ok(())
    }
}

/// What an absent switch parses from: no variable has this value, since empty means unset.
const UNSET: &str = "";

/// esub turns a switch on for any value of its variable, even `false`.
fn any_value(text: &str) -> Result<bool, Infallible> {
    Ok(text != UNSET)
}

fn any_value_but_zero(text: &str) -> Result<bool, Infallible> {
    Ok(text != "0" && text != UNSET)
}

pub fn port(text: &str) -> Result<u16, &'static str> {
    text.trim().parse().map_err(|_| "expected a port from 0 to 65535")
}

fn ip_address(text: &str) -> Result<IpAddr, &'static str> {
    match text.trim().trim_start_matches('[').trim_end_matches(']') {
        "localhost" => Ok(Ipv4Addr::LOCALHOST.into()),
        text => text.parse().map_err(|_| "expected an IPv4 or IPv6 address, with no port"),
    }
}

/// Trimmed, since a secret read from a file often ends in a newline that no header can carry.
pub fn token(text: &str) -> Result<Token, &'static str> {
    Some(Token::new(text.trim())).filter(|token| !token.is_empty()).ok_or("expected a token")
}

fn origin(text: &str) -> Result<String, &'static str> {
    let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let is_origin = text.split_once("://").is_some_and(|(_, host)| !host.contains(['/', '*']));
    if is_origin || text == "*" {
        // Browsers leave a scheme's usual port out of `Origin`.
        let usual_port = if text.starts_with("https:") { ":443" } else { ":80" };
        Ok(text.strip_suffix(usual_port).unwrap_or(&text).to_owned())
    } else {
        Err("expected * or origins such as https://app.example")
    }
}
