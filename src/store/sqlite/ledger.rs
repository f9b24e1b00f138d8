//! What the writer keeps in memory: the state of each queue, and the store's counters.
//!
//! Operations change it freely. What they touched is written once for each commit, or put back if
//! the transaction fails.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;

use foldhash::HashMap;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::limits::Bucket;
use crate::store::time::earlier;
use crate::store::{
    Counts, HISTORY_SECONDS, Millis, QueueName, QueueSettings, Result, StoreError, Totals, Traffic,
};

/// The rank and the position that come before those of any job.
pub const FIRST: (i64, i64) = (i64::MIN, i64::MIN);

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct QueueState {
    /// What the queue's jobs are filed under. A purge takes a new one and discards the old.
    pub generation: i64,
    pub settings: QueueSettings,
    pub created: Millis,
    pub updated: Millis,
    pub counts: Counts,
    /// Remembered ids.
    pub finished: u64,
    pub totals: Totals,
    pub last_position: i64,
    /// Nothing in the queue falls due before this, though what was due then may have gone.
    pub timer: Option<Millis>,
    /// Leases past this rank and position may belong to the connections of an earlier process.
    /// Until none can, the queue counts as behind and hands out nothing.
    #[serde(skip)]
    pub inherited: Option<(i64, i64)>,
    /// How many of the ready jobs have a group.
    #[serde(default, skip_serializing_if = "is_default")]
    pub in_groups: u64,
    /// The turn of the jobs with no group.
    #[serde(default, skip_serializing_if = "is_default")]
    pub plain_turn: i64,
    /// Groups past this id still go by an earlier `group_concurrency`. Until none does, the queue
    /// counts as behind and hands out nothing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub regrouping: Option<i64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub bucket: Bucket,
    /// When the rate, which has no room now, has some again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub refilled: Option<Millis>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl QueueState {
    /// Whether upkeep must be done before anything is handed out.
    pub fn is_unsettled(&self) -> bool {
        self.inherited.is_some() || self.regrouping.is_some()
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Globals {
    pub last_job: u64,
    pub last_generation: i64,
    pub last_reply: u64,
    pub reply_bytes: u64,
    /// No reply or call expires before this.
    pub timer: Option<Millis>,
    /// Generations whose jobs are yet to be deleted.
    pub discarded: Vec<i64>,
    /// Raised only to have something to write.
    pub probes: u64,
    /// Named ones.
    #[serde(default)]
    pub streams: u64,
    /// No stream expires before this, or has rows that are yet to be deleted.
    pub stream_timer: Option<Millis>,
    /// Makes the ledger differ once a stream does, which a migration goes by.
    #[serde(default)]
    pub stream_writes: u64,
}

#[derive(Default)]
pub struct Ledger {
    pub globals: Globals,
    /// Of all queues, since the ledger was loaded.
    pub totals: Totals,
    queues: BTreeMap<QueueName, QueueState>,
    committed_globals: Globals,
    /// The committed state of each queue that this transaction has touched.
    touched: HashMap<QueueName, Option<QueueState>>,
    /// As of the last commit.
    timers: BTreeSet<(Millis, QueueName)>,
    /// The recent seconds in which each queue had traffic.
    traffic: HashMap<QueueName, VecDeque<(i64, Traffic)>>,
}

fn damaged(error: impl std::fmt::Display) -> StoreError {
    StoreError::Damaged(format!("unreadable ledger: {error}"))
}

fn write(connection: &Connection, name: &str, state: &impl Serialize) -> Result<()> {
    let state = serde_json::to_string(state).map_err(damaged)?;
    let sql = "INSERT INTO ledger VALUES (?1, ?2) ON CONFLICT DO UPDATE SET state = ?2";
    connection.prepare_cached(sql)?.execute((name, state))?;
    Ok(())
}

impl Ledger {
    pub fn load(connection: &Connection) -> Result<Self> {
        let mut ledger = Self::default();
        let mut statement = connection.prepare("SELECT name, state FROM ledger")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let (name, state): (String, String) = (row.get(0)?, row.get(1)?);
            if name.is_empty() {
                ledger.globals = serde_json::from_str(&state).map_err(damaged)?;
                continue;
            }
            let name = QueueName::new(&name).map_err(damaged)?;
            let mut state: QueueState = serde_json::from_str(&state).map_err(damaged)?;
            if state.counts.leased > 0 {
                (state.inherited, state.timer) = (Some(FIRST), Some(0));
            }
            ledger.timers.extend(state.timer.map(|at| (at, name.clone())));
            ledger.queues.insert(name, state);
        }
        ledger.committed_globals = ledger.globals.clone();
        Ok(ledger)
    }

    pub fn get(&self, name: &str) -> Option<&QueueState> {
        self.queues.get(name)
    }

    pub fn len(&self) -> usize {
        self.queues.len()
    }

    pub fn after(&self, name: &str) -> impl Iterator<Item = (&QueueName, &QueueState)> {
        self.queues.range::<str, _>((Bound::Excluded(name), Bound::Unbounded))
    }

    pub fn put(&mut self, name: &QueueName, state: &QueueState) {
        self.touch(name);
        match self.queues.get_mut(name) {
            Some(known) => *known = *state,
            None => drop(self.queues.insert(name.clone(), *state)),
        }
    }

    pub fn remove(&mut self, name: &QueueName) {
        self.touch(name);
        self.queues.remove(name);
        self.traffic.remove(name);
    }

    fn touch(&mut self, name: &QueueName) {
        if !self.touched.contains_key(name) {
            self.touched.insert(name.clone(), self.queues.get(name).copied());
        }
    }

    pub fn due(&self, now: Millis) -> impl Iterator<Item = &QueueName> {
        self.timers.iter().take_while(move |(at, _)| *at <= now).map(|(_, name)| name)
    }

    /// When there is next something to do, as of the last commit.
    pub fn next_timer(&self) -> Option<Millis> {
        if !self.committed_globals.discarded.is_empty() {
            return Some(0);
        }
        let Globals { timer, stream_timer, .. } = self.committed_globals;
        earlier(earlier(timer, stream_timer), self.timers.first().map(|(at, _)| *at))
    }

    /// Writes what has changed, as the last step before a commit.
    pub fn flush(&self, connection: &Connection) -> Result<()> {
        for (name, old) in &self.touched {
            match self.queues.get(name) {
                state if state == old.as_ref() => {}
                Some(state) => write(connection, name, state)?,
                None => drop(connection.execute("DELETE FROM ledger WHERE name = ?1", [&**name])?),
            }
        }
        if self.globals != self.committed_globals {
            write(connection, "", &self.globals)?;
        }
        Ok(())
    }

    pub fn commit(&mut self, now: Millis) {
        self.committed_globals.clone_from(&self.globals);
        for (name, old) in self.touched.drain() {
            let (old, new) = (old.unwrap_or_default(), self.queues.get(&name));
            let timer = new.and_then(|new| new.timer);
            if old.timer != timer {
                if let Some(at) = old.timer {
                    self.timers.remove(&(at, name.clone()));
                }
                self.timers.extend(timer.map(|at| (at, name.clone())));
            }
            if let Some(new) = new.filter(|new| new.totals != old.totals) {
                let added = new.totals.since(&old.totals);
                self.totals += added;
                count_traffic(self.traffic.entry(name).or_default(), now / 1000, &added);
            }
        }
    }

    pub fn roll_back(&mut self) {
        self.globals.clone_from(&self.committed_globals);
        for (name, old) in self.touched.drain() {
            match old {
                Some(state) => self.queues.insert(name, state),
                None => self.queues.remove(&name),
            };
        }
    }

    /// The traffic of up to `span` complete seconds before `now`, oldest first.
    pub fn history(&self, name: &str, now: Millis, span: i64) -> Vec<Traffic> {
        let Some(seconds) = self.traffic.get(name) else { return Vec::new() };
        let end = now / 1000;
        let start = seconds.front().map_or(end, |(first, _)| (end - span).max(*first));
        let of = |second| {
            let index = seconds.binary_search_by_key(&second, |(at, _)| *at).ok()?;
            seconds.get(index).map(|(_, traffic)| *traffic)
        };
        (start..end).map(|second| of(second).unwrap_or_default()).collect()
    }
}

fn count_traffic(seconds: &mut VecDeque<(i64, Traffic)>, second: i64, added: &Totals) {
    if seconds.back().is_none_or(|(last, _)| *last < second) {
        // One entry from before the window stays, to show that the history reaches that far.
        while seconds.get(1).is_some_and(|(at, _)| *at <= second - HISTORY_SECONDS) {
            seconds.pop_front();
        }
        seconds.push_back((second, Traffic::default()));
    }
    if let Some((_, traffic)) = seconds.back_mut() {
        traffic.pushed += added.pushed;
        traffic.taken += added.taken;
        traffic.acked += added.acked;
    }
}
