//! Carries operations to the writer's thread and their results back, a batch at a time.
//!
//! Waking another thread costs about as much as an operation, and on a shared core each wake-up
//! can preempt the waker. So there is one in each direction for a whole batch, and the signals
//! come back with the results.

use std::io;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::gathering::{BATCH, Batch, Gatherer, Message};
use super::tx::{Effects, Tx};
use super::writer::{Needs, Operation, Writer};
use crate::store::{Result, Signals, StoreError};

pub struct Shuttle {
    inbox: mpsc::Sender<Message>,
    closed: CancellationToken,
}

impl Shuttle {
    /// Starts the writer's thread, and a task on the current runtime.
    pub fn start(mut writer: Writer, signals: Arc<Signals>) -> io::Result<Self> {
        let (inbox, messages) = mpsc::channel(BATCH);
        let (to_writer, mut batches) = mpsc::channel::<Batch>(1);
        let (to_shuttle, served) = mpsc::channel(1);
        let closed = CancellationToken::new();
        let on_exit = closed.clone().drop_guard();
        std::thread::Builder::new().name("esubd-store".into()).spawn(move || {
            let mut left_over = 0;
            while let Some(mut batch) = batches.blocking_recv() {
                let early = writer.arrange(&mut batch[left_over..]);
                // What has been put off once is not put off again.
                let first = if left_over == 0 { early } else { batch.len() };
                let count = writer.serve(&mut batch[..first]);
                left_over = batch.len() - count;
                drop(to_shuttle.blocking_send((batch, count, writer.effects())));
                writer.tidy();
            }
            drop(writer);
            drop(on_exit);
        })?;
        tokio::spawn(carry(Gatherer::new(messages), to_writer, served, signals));
        Ok(Self { inbox, closed })
    }

    /// Runs `body`, which must make its refusals before it changes anything: only a fault rolls
    /// the transaction back.
    pub fn submit<T: Send + 'static>(
        &self,
        needs: Needs,
        body: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> {
        let closed = || StoreError::Unavailable("it has been closed".into());
        let (caller, result) = oneshot::channel();
        // Made out here, or the future would keep room for a copy.
        let operation = Box::new(Pending { needs, body, result: None, caller });
        async move {
            self.inbox.send(Message::Run(operation)).await.map_err(|_| closed())?;
            result.await.map_err(|_| closed())?
        }
    }

    pub async fn close(&self) {
        drop(self.inbox.send(Message::Close).await);
        self.closed.cancelled().await;
    }
}

async fn carry(
    mut gatherer: Gatherer,
    to_writer: mpsc::Sender<Batch>,
    mut served: mpsc::Receiver<(Batch, usize, Vec<Effects>)>,
    signals: Arc<Signals>,
) -> Option<()> {
    let mut batch = Batch::new();
    loop {
        gatherer.fill(&mut batch).await?;
        to_writer.send(batch).await.ok()?;
        let (count, effects);
        (batch, count, effects) = served.recv().await?;
        gatherer.expect(count + effects.iter().map(|it| it.ended.len()).sum::<usize>());
        effects.iter().for_each(|it| it.raise(&signals));
        // Callers hear last. Workers are at work meanwhile, and their acks join the next batch.
        let mut calls = count;
        for other in batch.extract_if(..count, |operation| !operation.needs().is_call) {
            other.answer();
            calls -= 1;
        }
        effects.into_iter().for_each(|it| it.tell_callers(&signals));
        batch.drain(..calls).for_each(Operation::answer);
    }
}

struct Pending<T, F> {
    needs: Needs,
    body: F,
    result: Option<Result<T>>,
    caller: oneshot::Sender<Result<T>>,
}

impl<T: Send, F: Fn(&mut Tx<'_>) -> Result<T> + Send> Operation for Pending<T, F> {
    fn needs(&self) -> &Needs {
        &self.needs
    }

    fn run(&mut self, tx: &mut Tx<'_>) -> Result<()> {
        match self.result.insert((self.body)(tx)) {
            Err(error) if error.is_fault() => Err(error.clone()),
            _ => Ok(()),
        }
    }

    fn fail(&mut self, fault: StoreError) {
        self.result = Some(Err(fault));
    }

    fn answer(self: Box<Self>) {
        if let Some(result) = self.result {
            drop(self.caller.send(result));
        }
    }
}
