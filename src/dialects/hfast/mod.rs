//! hfast's queue: an inbox that stores whole requests, and a line protocol for workers.

mod inbox;
mod line;
mod worker;

pub use self::inbox::Inbox;
pub use self::worker::serve_workers;
use crate::app::App;
use crate::store::{BadQueueName, QueueName};

/// The queue behind a channel, `SITE_NAME` or a bare `NAME`. The default site's queues have bare
/// names, which is how they meet those of other protocols.
fn queue_of(app: &App, channel: &str) -> Result<QueueName, BadQueueName> {
    let default = app.config.dialects.hfast_secrets.first();
    let bare = default.and_then(|site| channel.strip_prefix(&site.host)?.strip_prefix('_'));
    QueueName::new(bare.unwrap_or(channel))
}
