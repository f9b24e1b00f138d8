//! Jobs going out, and looking at them.

use bytes::Bytes;

use super::ledger::FIRST;
use super::row::{
    self, Carried, NO_DEADLINE, NO_LIMIT, ON_CONNECTION, Row, State, TO_FRONT, select,
};
use super::tx::{Queue, Tx};
use super::workers::Credit;
use crate::store::time::after;
use crate::store::{Hold, Job, JobPage, Lease, Peek, Place, Result, StoreError, Take, Taken};

impl Tx<'_> {
    pub fn take(&mut self, take: &Take) -> Result<Taken> {
        if take.create_queues {
            self.create_queues(take.queues.iter())?;
        }
        if let Some(worker) = &take.worker {
            self.see_worker(worker, &take.queues)?;
        }
        let (mut taken, mut bytes) = (Taken::default(), 0);
        for name in &take.queues {
            self.with_queue(name, |tx, queue| {
                if queue.state.settings.paused && !take.ignore_pause {
                    return Ok(());
                }
                while taken.jobs.len() < take.max_jobs && bytes < take.max_bytes.max(1) {
                    let head = tx.head(queue, take.label.as_deref())?;
                    let Some((row, carried)) = head.filter(|(row, _)| !row.has_expired(tx.now))
                    else {
                        taken.unfinished = tx.is_behind(queue);
                        break;
                    };
                    let job = tx.hand_out(queue, take, row, carried)?;
                    bytes += job.content.body.len();
                    taken.jobs.push(job);
                }
                Ok(())
            })?;
            if taken.unfinished {
                break;
            }
        }
        Ok(taken)
    }

    fn head(&self, queue: &Queue<'_>, label: Option<&str>) -> Result<Option<(Row, Carried)>> {
        const ANY: &str = select!(job "INDEXED BY jobs_in_order
            WHERE generation = ?1 AND state = 0 ORDER BY rank, position");
        const LABELLED: &str = select!(job "INDEXED BY jobs_by_label
            WHERE generation = ?1 AND label = ?2 AND state = 0 ORDER BY rank, position");
        match label {
            _ if queue.state.counts.ready == 0 || queue.state.inherited.is_some() => Ok(None),
            None => self.first(ANY, [queue.state.generation], Row::read_job),
            Some(label) => self.first(LABELLED, (queue.state.generation, label), Row::read_job),
        }
    }

    fn hand_out(
        &mut self,
        queue: &mut Queue<'_>,
        take: &Take,
        mut row: Row,
        mut carried: Carried,
    ) -> Result<Job> {
        self.load_body(&row, &mut carried)?;
        row.attempts = row.attempts.saturating_add(1);
        row.worker.clone_from(&take.worker);
        queue.state.totals.taken += 1;
        let deadline = match take.hold {
            Hold::Timed(span) => Some(after(self.now, span.unwrap_or(queue.state.settings.lease))),
            Hold::Connection => Some(NO_DEADLINE),
            Hold::Remove => None,
        };
        if let Some(deadline) = deadline {
            row.lease = Some(fastrand::u64(..1 << 47));
            row.set(TO_FRONT, take.on_expiry == Place::Front);
            row.set(NO_LIMIT, !take.limit_attempts);
            row.set(ON_CONNECTION, take.hold == Hold::Connection);
            row.cutoff = row.time_allowed(&queue.state.settings).map(|span| after(self.now, span));
            let end = row.cut_off(deadline);
            self.shift(queue, &mut row, State::Leased, end)?;
        } else {
            queue.state.totals.acked += 1;
            self.credit(row.worker.as_deref(), Credit::Processed)?;
            self.detach_call(&row)?;
            self.finish(queue, &row)?;
        }
        let lease = row.lease.map(|nonce| Lease { job: row.id, nonce });
        let reply_to = self.reply_to(&row)?;
        Ok(Job { lease, reply_to, ..row::job(queue, row, carried) })
    }

    pub fn peek(&mut self, peek: &Peek) -> Result<JobPage> {
        let mut cursor = match &peek.after {
            None => FIRST,
            Some(text) => parse_cursor(text).ok_or(StoreError::BadCursor)?,
        };
        self.in_queue(&peek.queue, |tx, queue| {
            let mut statement = tx.connection.prepare_cached(select!(job "
                INDEXED BY jobs_in_order WHERE generation = ?1 AND state = ?2
                AND (rank, position) > (?3, ?4) ORDER BY rank, position"))?;
            let state = State::from(peek.state) as u8;
            let params = (queue.state.generation, state, cursor.0, cursor.1);
            let (mut page, mut bytes) = (JobPage::default(), 0);
            for found in statement.query_map(params, Row::read_job)? {
                if page.jobs.len() >= peek.max_jobs || bytes >= peek.max_bytes.max(1) {
                    page.next = Some(format!("{}_{}", cursor.0, cursor.1));
                    break;
                }
                let (row, mut carried) = found?;
                tx.load_body(&row, &mut carried)?;
                cursor = (row.rank, row.position);
                let mut job = row::job(queue, row, carried);
                bytes += job.content.body.len();
                if let Some(start) = job.content.body.get(..peek.body_limit) {
                    job.content.body = Bytes::copy_from_slice(start);
                }
                page.jobs.push(job);
            }
            Ok(page)
        })
    }
}

fn parse_cursor(text: &str) -> Option<(i64, i64)> {
    let (rank, position) = text.split_once('_')?;
    Some((rank.parse().ok()?, position.parse().ok()?))
}
