//! What the tasks of a link tell each other.

use std::time::Duration;

use tokio::sync::watch;

/// Between looks at the routes when nothing has raised a doubt.
const INTERVAL: Duration = Duration::from_secs(1);
/// Between looks when something has.
const LEAST_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Events {
    doubt: watch::Sender<()>,
    /// Counts connections made to primaries, and changes of the routes.
    pub reconnected: watch::Sender<u64>,
}

pub struct Doubts(watch::Receiver<()>);

impl Events {
    /// The routes may be out of date.
    pub fn raise_doubt(&self) {
        self.doubt.send_replace(());
    }

    pub fn doubts(&self) -> Doubts {
        Doubts(self.doubt.subscribe())
    }

    pub fn count_reconnection(&self) {
        self.reconnected.send_modify(|count| *count += 1);
    }
}

impl Doubts {
    pub async fn next_look(&mut self) {
        tokio::time::sleep(LEAST_INTERVAL).await;
        let _ = tokio::time::timeout(INTERVAL, self.0.changed()).await;
    }
}
