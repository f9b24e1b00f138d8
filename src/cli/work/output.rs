//! `--stream`: a command's output, sent on to its caller as it comes.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::Job;
use crate::cli::session::Session;

/// What a command prints during one request gathers in its pipe, and goes in the next.
pub struct Emitter<'a> {
    session: &'a Session,
    job: &'a Job,
    patience: Duration,
    /// Bytes sent so far.
    sent: usize,
    /// The server drops a number that it has, so a request can be repeated.
    seq: u64,
}

impl<'a> Emitter<'a> {
    pub fn new(session: &'a Session, job: &'a Job, patience: Duration) -> Self {
        Self { session, job, patience, sent: 0, seq: 0 }
    }

    /// Sends the new part of `output`. Half a character waits for its rest, unless this `is_all`.
    pub async fn catch_up(&mut self, output: &[u8], is_all: bool) -> Result<(), String> {
        let mut new = output.get(self.sent..).unwrap_or_default();
        if let Err(error) = str::from_utf8(new)
            && error.error_len().is_none()
            && !is_all
        {
            new = &new[..error.valid_up_to()];
        }
        if new.is_empty() {
            return Ok(());
        }
        let request = self.job.request("emit", Bytes::copy_from_slice(new));
        let request = request.param("seq", Some(self.seq));
        let sent = self.session.insist(Some(Instant::now() + self.patience), || request.clone());
        sent.await.map_err(|error| format!("its output was refused: {error}"))?;
        (self.sent, self.seq) = (self.sent + new.len(), self.seq + 1);
        Ok(())
    }
}
