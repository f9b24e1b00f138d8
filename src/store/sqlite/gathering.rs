//! When a batch of operations leaves for the writer. Whatever just misses it waits for a whole
//! sync, and then needs another.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::yield_now;
use tokio::time::timeout;

use super::writer::Operation;

/// The most operations in one transaction. Callers wait while as many again are queued.
pub const BATCH: usize = 1024;
/// All that has arrived is in once so many turns of the runtime in a row have added nothing. With
/// nothing else to do, a turn takes microseconds.
const QUIET_TURNS: usize = 2;
const MOST_TURNS: usize = 8;

/// When at least this many clients were answered together, most are likely to come straight back.
const CROWD: usize = 16;
/// How long a sync is put off for them: the least that tokio can time, and it may take twice that.
const PATIENCE: Duration = Duration::from_millis(1);

pub type Batch = Vec<Box<dyn Operation>>;

pub enum Message {
    Run(Box<dyn Operation>),
    Close,
}

pub struct Gatherer {
    inbox: mpsc::Receiver<Message>,
    /// The weight that the next batch should reach. No full batch is below it.
    expected: usize,
}

impl Gatherer {
    pub fn new(inbox: mpsc::Receiver<Message>) -> Self {
        Self { inbox, expected: 0 }
    }

    /// So many clients are about to get their answers.
    pub fn expect(&mut self, answered: usize) {
        self.expected = if answered >= CROWD { BATCH.min(answered * 3 / 4) } else { 0 };
    }

    /// `None` once the store is closed, and no operation is left.
    pub async fn fill(&mut self, batch: &mut Batch) -> Option<()> {
        while batch.is_empty() {
            self.receive(batch).await?;
        }
        self.take_arrivals(batch).await;
        if self.is_short(batch) {
            let rest = async {
                while self.is_short(batch) && self.receive(batch).await.is_some() {
                    self.take_arrivals(batch).await;
                }
            };
            let _ = timeout(PATIENCE, rest).await;
        }
        Some(())
    }

    /// Whether it would take a sync, and lacks many of those who are expected.
    fn is_short(&self, batch: &Batch) -> bool {
        let needs = || batch.iter().map(|operation| operation.needs());
        needs().map(|needs| needs.weight).sum::<usize>() < self.expected
            && needs().any(|needs| needs.write && needs.sync)
    }

    /// Requests that have arrived get their turn; and while those were read, more may have come.
    async fn take_arrivals(&mut self, batch: &mut Batch) {
        let mut quiet_turns = 0;
        for _ in 0..MOST_TURNS {
            yield_now().await;
            quiet_turns = if self.inbox.is_empty() { quiet_turns + 1 } else { 0 };
            while batch.len() < BATCH
                && let Ok(message) = self.inbox.try_recv()
            {
                self.add(message, batch);
            }
            if quiet_turns == QUIET_TURNS || batch.len() >= BATCH {
                break;
            }
        }
    }

    async fn receive(&mut self, batch: &mut Batch) -> Option<()> {
        self.inbox.recv().await.map(|message| self.add(message, batch))
    }

    fn add(&mut self, message: Message, batch: &mut Batch) {
        match message {
            Message::Run(operation) => batch.push(operation),
            Message::Close => self.inbox.close(),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::super::tx::Tx;
    use super::super::writer::Needs;
    use super::*;
    use crate::store::{Result, StoreError};

    impl Operation for Needs {
        fn needs(&self) -> &Needs {
            self
        }

        fn run(&mut self, _: &mut Tx<'_>) -> Result<()> {
            Ok(())
        }

        fn fail(&mut self, _: StoreError) {}

        fn answer(self: Box<Self>) {}
    }

    /// The size of the next batch and how long it took, if `first` is there already and `later`
    /// comes only once the runtime has had many turns.
    async fn next_batch(answered: usize, first: Needs, later: Vec<Needs>) -> (usize, Duration) {
        let (inbox, messages) = mpsc::channel(4 * BATCH);
        let send = |needs| assert!(inbox.try_send(Message::Run(Box::new(needs))).is_ok());
        let (mut gatherer, mut batch) = (Gatherer::new(messages), Batch::new());
        let start = Instant::now();
        gatherer.expect(answered);
        send(first);
        let crowd = async {
            for _ in 0..10 * MOST_TURNS {
                yield_now().await;
            }
            later.into_iter().for_each(send);
            sleep(100 * PATIENCE).await;
        };
        tokio::select! {
            filled = gatherer.fill(&mut batch) => (filled.map_or(0, |()| batch.len()), start.elapsed()),
            () = crowd => panic!("the batch never left"),
        }
    }

    fn changes(count: usize) -> Vec<Needs> {
        (0..count).map(|_| Needs::CHANGE).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_sync_waits_until_most_of_a_crowd_is_back_and_no_longer() {
        let at_once = Duration::ZERO;
        assert_eq!(next_batch(32, Needs::CHANGE, changes(23)).await, (24, at_once));
        assert_eq!(next_batch(32, Needs::CHANGE, changes(22)).await, (23, PATIENCE));
        let acks = vec![Needs { weight: 31, ..Needs::CHANGE }];
        assert_eq!(next_batch(32, Needs::CHANGE, acks).await, (2, at_once));
        let flood = changes(3 * BATCH);
        assert_eq!(next_batch(4 * BATCH, Needs::CHANGE, flood).await, (BATCH, at_once));
    }

    #[tokio::test(start_paused = true)]
    async fn nothing_waits_for_a_few_or_without_a_sync() {
        let read = Needs { write: false, ..Needs::CHANGE };
        let take = Needs { sync: false, ..Needs::CHANGE };
        for (answered, first) in [(CROWD - 1, Needs::CHANGE), (32, read), (32, take)] {
            assert_eq!(next_batch(answered, first, changes(31)).await, (1, Duration::ZERO));
        }
    }
}
