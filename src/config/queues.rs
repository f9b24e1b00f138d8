//! Settings of the store and the queues.

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Storage")]
pub struct StoreSettings {}
