//! Settings of push consumers.

use clap::Args;

use crate::base::allowed_hosts::AllowedHost;

/// Requests that one consumer may have in flight from one node.
pub const MAX_CONCURRENCY: usize = 256;

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Push consumers")]
pub struct WebhookSettings {
    /// Hosts that jobs may be pushed to, separated by commas: HOST, HOST:PORT or *.DOMAIN
    #[arg(long, env = "ESUB_PUSH_ALLOW", value_name = "HOSTS", value_delimiter = ',')]
    pub push_allow: Vec<AllowedHost>,
}
