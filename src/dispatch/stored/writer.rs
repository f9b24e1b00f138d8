//! The one task that stores replies, so that they keep their order and share commits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{mpsc, oneshot};

use super::{Counts, NotStored, Stored};
use crate::base::budget::Charge;
use crate::jobs::Queues;
use crate::replies::Reply;
use crate::store::{CHUNK, NewReply, TokenDigest};

/// A commit takes no more replies once it has this many bytes.
const BATCH_BYTES: usize = 8 * 1024 * 1024;

pub enum Task {
    Put(Put),
    Flush(oneshot::Sender<()>),
}

pub struct Put {
    pub key: String,
    pub token: TokenDigest,
    pub reply: Reply,
    pub missed: bool,
    pub done: Box<dyn FnOnce(Stored) + Send>,
    pub _charge: Option<Charge>,
}

pub async fn run(mut tasks: mpsc::UnboundedReceiver<Task>, queues: Queues, counts: Arc<Counts>) {
    while let Some(first) = tasks.recv().await {
        let (mut puts, mut flushes, mut bytes) = (Vec::new(), Vec::new(), 0);
        let mut next = Some(first);
        while let Some(task) = next {
            match task {
                Task::Put(put) => {
                    bytes += put.reply.payload.len();
                    puts.push(put);
                }
                Task::Flush(done) => flushes.push(done),
            }
            next = (puts.len() < CHUNK && bytes < BATCH_BYTES)
                .then(|| tasks.try_recv().ok())
                .flatten();
        }
        if !puts.is_empty() {
            write(puts, &queues, &counts).await;
        }
        // Dropping them tells those who wait.
        drop(flushes);
    }
}

async fn write(puts: Vec<Put>, queues: &Queues, counts: &Counts) {
    let records = puts.iter().map(|Put { key, token, reply, missed, .. }| NewReply {
        key: key.clone(),
        token: *token,
        content: reply.into(),
        missed: *missed,
    });
    let written = queues.store().put_replies(records.collect()).await;
    for (index, put) in puts.into_iter().enumerate() {
        let stored = match &written {
            Ok(seqs) => seqs.get(index).copied().flatten().ok_or(NotStored::Full),
            Err(error) => Err(error.clone().into()),
        };
        if stored.is_ok() { &counts.stored } else { &counts.refused }.fetch_add(1, Relaxed);
        (put.done)(stored);
    }
}
