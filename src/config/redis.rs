//! Settings of the connection to Redis.

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use crate::base::token::Token;
use crate::base::units::positive_duration;

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Redis")]
pub struct RedisSettings {
    /// Redis to form a cluster on: redis://HOST, redis+sentinel://HOSTS/SERVICE or
    /// redis+cluster://HOSTS; rediss for TLS
    #[arg(long = "cluster", env = "ESUB_CLUSTER", value_name = "URL", value_parser = unchecked)]
    pub url: Option<Token>,
    /// Start of every key and channel, so that installations can share a Redis
    #[arg(long = "redis-prefix", env = "ESUB_REDIS_PREFIX", value_name = "PREFIX", default_value = "esub", value_parser = prefix)]
    pub prefix: String,
    /// Replicas that must have a push, an ack or a stored reply before it is acknowledged
    #[arg(
        long = "redis-replicas",
        env = "ESUB_REDIS_REPLICAS",
        value_name = "N",
        default_value_t = 0
    )]
    pub replicas: u16,
    /// How long Redis may be silent before it counts as down
    #[arg(long = "redis-timeout", env = "ESUB_REDIS_TIMEOUT", value_name = "DURATION", default_value = "3", value_parser = timeout)]
    pub timeout: Duration,
    /// PEM certificates that Redis's is checked against [default: the system's]
    #[arg(long, env = "ESUB_REDIS_CA", value_name = "FILE")]
    pub redis_ca: Option<PathBuf>,
    /// PEM certificate chain, for a Redis that asks its clients for one
    #[arg(long, env = "ESUB_REDIS_CERT", value_name = "FILE")]
    pub redis_cert: Option<PathBuf>,
    /// PEM private key of that certificate
    #[arg(long, env = "ESUB_REDIS_KEY", value_name = "FILE")]
    pub redis_key: Option<PathBuf>,
}

/// The URL is checked later, because clap would quote a bad one with its password.
fn unchecked(text: &str) -> Result<Token, Infallible> {
    Ok(Token::new(text.trim()))
}

/// No braces, which would move keys between slots, and nothing that a key pattern would expand.
fn prefix(text: &str) -> Result<String, &'static str> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-:".contains(c);
    if (1..=64).contains(&text.len()) && text.chars().all(allowed) {
        Ok(text.to_owned())
    } else {
        Err("expected 1 to 64 letters, digits, dots, dashes, colons or underscores")
    }
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(600);
    let timeout = positive_duration(text).ok().filter(|timeout| allowed.contains(timeout));
    timeout.ok_or("expected a duration from 100ms to 10m")
}
