//! Listing jobs.

use bytes::Bytes;

use super::ledger::FIRST;
use super::row::{self, Row, State, select};
use super::tx::Tx;
use crate::store::{JobPage, Peek, Result, StoreError};

/// The last job of a page.
#[derive(Clone, Copy)]
struct Cursor {
    state: State,
    place: (i64, i64),
}

impl Cursor {
    fn parse(text: &str, listed: State) -> Option<Self> {
        let (state, text) = match text.strip_prefix('g') {
            Some(rest) => (listed.continued()?, rest),
            None => (listed, text),
        };
        let (rank, position) = text.split_once('_')?;
        Some(Self { state, place: (rank.parse().ok()?, position.parse().ok()?) })
    }

    fn text(self) -> String {
        let mark = if self.state == State::InGroup { "g" } else { "" };
        format!("{mark}{}_{}", self.place.0, self.place.1)
    }
}

impl Tx<'_> {
    pub fn peek(&mut self, peek: &Peek) -> Result<JobPage> {
        let mut last = match &peek.after {
            None => Cursor { state: peek.state.into(), place: FIRST },
            Some(text) => Cursor::parse(text, peek.state.into()).ok_or(StoreError::BadCursor)?,
        };
        let then = last.state.continued().map(|state| Cursor { state, place: FIRST });
        self.in_queue(&peek.queue, |tx, queue| {
            let mut statement = tx.statement(select!(job "
                INDEXED BY jobs_in_order WHERE generation = ?1 AND state = ?2
                AND (rank, position) > (?3, ?4) ORDER BY rank, position"))?;
            let (mut page, mut bytes) = (JobPage::default(), 0);
            for Cursor { state, place } in [last].into_iter().chain(then) {
                let params = (queue.state.generation, state as u8, place.0, place.1);
                for found in statement.query_map(params, Row::read_job)? {
                    if page.jobs.len() >= peek.max_jobs || bytes >= peek.max_bytes.max(1) {
                        page.next = Some(last.text());
                        return Ok(page);
                    }
                    let (row, mut carried) = found?;
                    tx.load_body(&row, &mut carried)?;
                    last = Cursor { state, place: (row.rank, row.position) };
                    let mut job = row::job(queue, row, carried);
                    bytes += job.content.body.len();
                    if let Some(start) = job.content.body.get(..peek.body_limit) {
                        job.content.body = Bytes::copy_from_slice(start);
                    }
                    page.jobs.push(job);
                }
            }
            Ok(page)
        })
    }
}
