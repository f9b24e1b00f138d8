//! Settings of the nodes' dealings with each other.

use clap::Args;

use crate::base::token::Token;

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterSettings {
    /// Secret that the nodes of a cluster show each other; needed with --cluster
    #[arg(long, env = "ESUB_CLUSTER_TOKEN", value_name = "TOKEN", value_parser = super::token)]
    pub cluster_token: Option<Token>,
}
