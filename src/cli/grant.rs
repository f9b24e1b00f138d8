//! `esubd grant ENTRY...`.

use std::io::Write;
use std::time::{Duration, SystemTime};

use clap::Args;

use super::failure::{Exit, Failure};
use crate::base::grant::{self, Entry};
use crate::base::token::Token;
use crate::base::units::positive_duration;

#[derive(Debug, Args)]
pub struct Grant {
    /// What it allows, such as 'POST /call/chat'; a last * stands for the rest of a path
    #[arg(required = true, value_name = "ENTRY")]
    allow: Vec<Entry>,
    /// How long it lasts
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = positive_duration)]
    ttl: Duration,
    /// The server's; of several, the first signs
    #[arg(long, env = "ESUB_GRANT_SECRET", value_name = "SECRET", required = true, value_delimiter = ',', value_parser = crate::config::token)]
    grant_secret: Vec<Token>,
}

impl Grant {
    pub fn run(&self) -> Result<(), Failure> {
        grant::check_secrets(&self.grant_secret)
            .map_err(|cause| Failure::new(Exit::Usage, cause))?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let expires = (now + self.ttl).as_secs_f64().ceil() as u64;
        let minted = self.grant_secret.first().map(|it| grant::mint(it, &self.allow, expires));
        writeln!(std::io::stdout(), "{}", minted.unwrap_or_default()).map_err(Failure::of_output)
    }
}
