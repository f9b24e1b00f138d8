//! What the clients saw and what was done to the servers: all that the checker knows of a run.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// Since the start of the run.
pub type Micros = u64;
pub const SECOND: Micros = 1_000_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Span {
    pub from: Micros,
    pub to: Micros,
}

impl Span {
    pub fn overlaps(self, other: Self) -> bool {
        self.from <= other.to && other.from <= self.to
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Way {
    Sub,
    /// `store=1`, read in order from `/rsub`.
    Stored,
    KeepalivePool,
    ReceiptPool,
    /// One psub in receipt mode that comes and goes, and one sender that waits for each answer.
    Replay,
    Job,
    Call,
    /// One copy of what was published to a topic. The other's id differs by [`SECOND_COPY`].
    Published,
    /// A job for a push consumer.
    Webhook,
    /// A job that is taken with `ack=auto`.
    AutoAck,
    /// A call that is cancelled when its caller leaves.
    Live,
    /// A job with a `ttl` and a `timeout` that are soon over.
    Perishable,
    /// A job in the group that [`group_of`] gives, from a sender that waits for each answer.
    Grouped,
    /// An append, which each of [`STREAM_READERS`] reads.
    Stream,
}

pub fn group_of(id: u64) -> u64 {
    id % 2
}

pub const STREAM_READERS: u64 = 3;

/// The bit of an id that tells a publish's two copies apart.
pub const SECOND_COPY: u64 = 1 << 40;

impl Way {
    pub const ALL: [Self; 14] = [
        Self::Sub,
        Self::Stored,
        Self::KeepalivePool,
        Self::ReceiptPool,
        Self::Replay,
        Self::Job,
        Self::Call,
        Self::Published,
        Self::Webhook,
        Self::AutoAck,
        Self::Live,
        Self::Perishable,
        Self::Grouped,
        Self::Stream,
    ];

    /// Whether the job and its leases may end at any time.
    pub fn is_fleeting(self) -> bool {
        matches!(self, Self::Live | Self::Perishable)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Accepted,
    /// It found no subscriber and is on disk.
    Stored,
    /// It must have had no effect.
    Refused,
    /// No answer, or one that promises nothing.
    Unknown,
}

impl Outcome {
    pub fn is_promise(self) -> bool {
        matches!(self, Self::Accepted | Self::Stored)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sent {
    pub id: u64,
    pub way: Way,
    /// A queue, or a key with its token.
    pub to: String,
    pub digest: u64,
    pub span: Span,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Received {
    /// As the body gives it, or 0.
    pub id: u64,
    pub at: String,
    pub digest: u64,
    pub time: Micros,
    /// The websocket, and how many messages it had had before.
    pub socket: Option<(u64, u64)>,
    /// A stored reply's `Esub-Seq`, a job's attempt, or an append's place in its stream.
    pub number: Option<u64>,
    /// The soonest that the server can have leased the job.
    pub asked: Micros,
    /// The soonest that a timed lease can end.
    pub leased_until: Option<Micros>,
    /// Tells apart two deliveries of one attempt, or the readers of a stream.
    pub lease: u64,
    /// It came in a push consumer's request.
    pub posted: bool,
}

/// The end of a websocket, or of a sub or `ack=auto` take that got no response.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ended {
    pub session: u64,
    pub at: String,
    pub node: usize,
    pub span: Span,
    /// The server is known to have counted this many of its messages as received.
    pub confirmed: u64,
    /// With no close frame or response.
    pub broken: bool,
    /// The server said that it was shutting down.
    pub sent_away: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settled {
    pub id: u64,
    pub attempt: u64,
    pub lease: u64,
    pub is_ack: bool,
    /// When it was sent, and when that had its outcome.
    pub from: Micros,
    pub time: Micros,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cancel {
    pub id: u64,
    pub span: Span,
    pub outcome: Outcome,
}

/// One piece of a call's output, which is also its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Piece {
    pub id: u64,
    pub attempt: u64,
    pub lease: u64,
    pub seq: u64,
}

/// One try at emitting a piece.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Emitted {
    pub piece: Piece,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CallEvent {
    Output(Piece),
    /// The attempt that follows.
    Retry(u64),
    /// Its digest.
    Reply(u64),
    Cancelled,
    Other(String),
}

/// All that one reader saw of a call's events.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Watched {
    pub id: u64,
    pub events: Vec<CallEvent>,
}

/// What a queue of grouped jobs was set to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Limits {
    pub queue: String,
    pub group_concurrency: usize,
    /// Jobs a second.
    pub rate: Option<u64>,
}

/// A delivery from the schedule that runs every second.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tick {
    /// As the job names it, and by the run's clock.
    pub scheduled: i64,
    pub instant: Micros,
    pub job: String,
    pub time: Micros,
}

/// A queue's own count, once it is empty.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Totals {
    pub queue: String,
    pub pushed: u64,
    /// Acked, cancelled, expired or dead.
    pub ended: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Harm {
    KillClient {
        session: u64,
    },
    ResetClient {
        session: u64,
    },
    FreezeClient {
        at: String,
    },
    KillNode(usize),
    /// SIGTERM.
    StopNode(usize),
    FreezeNode(usize),
    FillDisk,
    KillRedis,
    FreezeRedis,
    /// The primary was killed, frozen or starved until the sentinels promoted its replica.
    Failover,
    /// The machine itself was slow to sync or to run a thread.
    Stall,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fault {
    pub harm: Harm,
    pub span: Span,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    Started {
        nodes: usize,
        seed: u64,
    },
    Sent(Sent),
    Received(Received),
    Ended(Ended),
    Settled(Settled),
    /// A caller got its reply. Workers answer with the job's body.
    Answered {
        id: u64,
        digest: u64,
    },
    Cancel(Cancel),
    /// A caller was told that its call is cancelled.
    Dismissed {
        id: u64,
    },
    Emitted(Emitted),
    Watched(Watched),
    Totals(Totals),
    Limits(Limits),
    Tick(Tick),
    Fault(Fault),
    /// An answer that the docs do not allow at all.
    Surprise(String),
}

/// Writes one JSON event a line.
pub struct Recorder {
    start: Instant,
    file: Mutex<BufWriter<File>>,
    sends: AtomicU64,
}

impl Recorder {
    pub fn create(path: &Path) -> Self {
        let file = BufWriter::with_capacity(1 << 16, File::create(path).unwrap());
        Self { start: Instant::now(), file: Mutex::new(file), sends: AtomicU64::new(0) }
    }

    pub fn now(&self) -> Micros {
        self.start.elapsed().as_micros() as Micros
    }

    pub fn since(&self, from: Micros) -> Span {
        Span { from, to: self.now() }
    }

    pub fn sends(&self) -> u64 {
        self.sends.load(Relaxed)
    }

    pub fn record(&self, event: Event) {
        self.sends.fetch_add(matches!(event, Event::Sent(_)).into(), Relaxed);
        let mut file = self.file.lock();
        serde_json::to_writer(&mut *file, &event).unwrap();
        file.write_all(b"\n").unwrap();
    }

    pub fn fault(&self, harm: Harm, from: Micros) {
        self.record(Event::Fault(Fault { harm, span: self.since(from) }));
    }

    pub fn flush(&self) {
        self.file.lock().flush().unwrap();
    }
}

pub fn read(path: &Path) -> impl Iterator<Item = Event> {
    let lines = BufReader::new(File::open(path).unwrap()).lines();
    lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap())
}
