//! The tray: new jobs, calls and their replies, held in memory until they are filed in tables.
//!
//! Where workers keep up, a job is gone within a few commits, and its row and index entries would
//! be most of its cost. So a commit only appends what happened in the tray to the table `tray`,
//! from which the tray is rebuilt at start-up and after a rollback. That table is empty whenever
//! the tray is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::row::{Carried, Row, State};
use crate::store::{Content, JobId, Millis, Result, StoreError};

/// The tray is filed at this many jobs, or at this many bytes of changes. That takes a few
/// milliseconds, and fits in SQLite's cache.
const MOST_JOBS: usize = 1024;
const MOST_BYTES: usize = 512 << 10;
/// Replies alone are filed at this many. Together they share the pages that they write.
const MOST_REPLIES: usize = 256;
/// And all of it after this long, so that no backup has the body of a job that is long gone.
pub const LONGEST_STAY: Duration = Duration::from_secs(1);

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub generation: i64,
    pub row: Row,
    pub carried: Carried,
    /// Set while the job's call is in the tray too. Such a call has no outcome and no expiry.
    pub caller: Option<Caller>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Caller {
    pub token: [u8; 32],
    pub secret: Arc<str>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Reply {
    pub seq: u64,
    pub expires: Millis,
    pub size: u64,
    pub content: Content,
}

/// A call that has its reply, and no job any more.
#[derive(PartialEq)]
pub struct AnsweredCall {
    pub job: JobId,
    pub key: Arc<str>,
    pub token: [u8; 32],
    pub reply: Reply,
}

/// This is stored with no field names, so a change to any type in it is a change of format.
#[derive(Serialize, Deserialize)]
pub enum Change {
    Added(Box<Entry>),
    Shifted(Row),
    Called(JobId, Caller),
    /// With no reply, the call has gone straight to its table.
    Answered(JobId, Option<Reply>),
    Removed(JobId),
    RepliesFiled,
}

/// Ready jobs by rank and position.
type Line = BTreeSet<(i64, i64, JobId)>;

#[derive(Default)]
pub struct Tray {
    jobs: BTreeMap<JobId, Box<Entry>>,
    /// By generation.
    lines: HashMap<i64, Line>,
    answered: Vec<AnsweredCall>,
    /// Open or answered, by key.
    calls: HashMap<Arc<str>, JobId>,
    /// The first tick that found something here.
    noticed: Option<Millis>,
    /// The changes of this transaction.
    unsaved: Vec<u8>,
    saved_bytes: usize,
}

fn damaged(error: postcard::Error) -> StoreError {
    StoreError::Damaged(format!("unreadable tray: {error}"))
}

impl Tray {
    pub fn load(connection: &Connection) -> Result<Self> {
        let mut tray = Self::default();
        let mut statement = connection.prepare_cached("SELECT changes FROM tray ORDER BY id")?;
        for changes in statement.query_map([], |row| row.get::<_, Vec<u8>>(0))? {
            let mut rest = &changes?[..];
            tray.saved_bytes += rest.len();
            while !rest.is_empty() {
                let change;
                (change, rest) = postcard::take_from_bytes(rest).map_err(damaged)?;
                tray.apply(change);
            }
        }
        Ok(tray)
    }

    /// Writes what has changed, as a last step before a commit.
    pub fn save(&mut self, connection: &Connection) -> Result<()> {
        if self.is_empty() {
            if std::mem::take(&mut self.saved_bytes) > 0 {
                connection.prepare_cached("DELETE FROM tray")?.execute([])?;
            }
            self.lines.clear();
            self.noticed = None;
            self.unsaved.clear();
            self.unsaved.shrink_to(MOST_BYTES / 8);
        } else if !self.unsaved.is_empty() {
            let sql = "INSERT OR FAIL INTO tray (changes) VALUES (?1)";
            connection.prepare_cached(sql)?.execute([&self.unsaved])?;
            self.saved_bytes += self.unsaved.len();
            self.unsaved.clear();
        }
        Ok(())
    }

    /// Has every commit of every test show that a restart would find the same tray.
    #[cfg(test)]
    pub fn assert_saved(&self, connection: &Connection) {
        let loaded = Self::load(connection).unwrap();
        assert!(loaded.jobs == self.jobs && loaded.calls == self.calls);
        assert!(loaded.answered == self.answered);
        assert_eq!(loaded.saved_bytes, self.saved_bytes);
    }

    /// Gives up the answered calls, which the same transaction must file.
    pub fn take_answered(&mut self) -> Result<Vec<AnsweredCall>> {
        if self.answered.is_empty() {
            return Ok(Vec::new());
        }
        self.log(&Change::RepliesFiled)?;
        Ok(self.drain_answered())
    }

    fn drain_answered(&mut self) -> Vec<AnsweredCall> {
        for call in &self.answered {
            self.calls.remove(&call.key);
        }
        std::mem::take(&mut self.answered)
    }

    /// The same for the jobs, which go after those.
    pub fn empty(
        &mut self,
        connection: &Connection,
    ) -> Result<impl Iterator<Item = Entry> + use<>> {
        let jobs = std::mem::take(&mut self.jobs);
        self.calls.clear();
        self.save(connection)?;
        Ok(jobs.into_values().map(|entry| *entry))
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty() && self.answered.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.jobs.len() >= MOST_JOBS || self.saved_bytes + self.unsaved.len() >= MOST_BYTES
    }

    pub fn has_many_replies(&self) -> bool {
        self.answered.len() >= MOST_REPLIES
    }

    /// For each tick. A clock that was set back does not prolong the stay.
    pub fn is_overdue(&mut self, now: Millis) -> bool {
        !self.is_empty()
            && u128::from(self.noticed.get_or_insert(now).abs_diff(now)) >= LONGEST_STAY.as_millis()
    }

    pub fn answered(&self) -> &[AnsweredCall] {
        &self.answered
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.jobs.values().map(Box::as_ref)
    }

    pub fn get(&self, id: JobId) -> Option<&Entry> {
        self.jobs.get(&id).map(Box::as_ref)
    }

    /// The job of the call that is in the tray under `key`.
    pub fn called(&self, key: &str) -> Option<JobId> {
        self.calls.get(key).copied()
    }

    /// How many of a queue's jobs are ready here, and the first of them.
    pub fn ready(&self, generation: i64) -> (u64, Option<&Entry>) {
        let Some(line) = self.lines.get(&generation) else { return (0, None) };
        (line.len() as u64, line.first().and_then(|&(.., id)| self.get(id)))
    }

    pub fn record(&mut self, change: Change) -> Result<()> {
        self.log(&change)?;
        self.apply(change);
        Ok(())
    }

    fn log(&mut self, change: &Change) -> Result<()> {
        let unsaved = std::mem::take(&mut self.unsaved);
        self.unsaved = postcard::to_extend(change, unsaved).map_err(damaged)?;
        Ok(())
    }

    fn apply(&mut self, change: Change) -> Option<()> {
        match change {
            Change::Added(entry) => {
                line_up(&mut self.lines, &entry, true);
                self.jobs.insert(entry.row.id, entry);
            }
            Change::Shifted(row) => {
                let entry = self.jobs.get_mut(&row.id)?;
                line_up(&mut self.lines, entry, false);
                entry.row = row;
                line_up(&mut self.lines, entry, true);
            }
            Change::Called(id, caller) => {
                let entry = self.jobs.get_mut(&id)?;
                self.calls.insert(entry.row.call.clone()?, id);
                entry.caller = Some(caller);
            }
            Change::Answered(job, reply) => {
                let entry = self.jobs.get_mut(&job)?;
                let (key, token) = (entry.row.call.clone()?, entry.caller.take()?.token);
                match reply {
                    Some(reply) => self.answered.push(AnsweredCall { job, key, token, reply }),
                    None => drop(self.calls.remove(&key)),
                }
            }
            Change::RepliesFiled => drop(self.drain_answered()),
            Change::Removed(id) => line_up(&mut self.lines, &*self.jobs.remove(&id)?, false),
        }
        Some(())
    }
}

/// Puts a job that is ready into its line, or takes it out.
fn line_up(lines: &mut HashMap<i64, Line>, Entry { generation, row, .. }: &Entry, joins: bool) {
    if row.state == State::Ready {
        let (line, place) =
            (lines.entry(*generation).or_default(), (row.rank, row.position, row.id));
        if joins {
            line.insert(place);
        } else {
            line.remove(&place);
        }
    }
}
