//! Schedules.

use super::tx::Tx;
use crate::store::{
    DueSchedules, MAX_SCHEDULES, Millis, NewJob, QueueName, Result, Schedule, StoreError,
};

/// Reads `queue, name, next, spec`.
pub fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<(QueueName, Schedule)> {
    let (queue, name, next, spec): (String, _, _, Vec<u8>) = row.try_into()?;
    let queue = QueueName::new(&queue).map_err(|error| {
        rusqlite::Error::FromSqlConversionFailure(0, rusqlite::types::Type::Text, error.into())
    })?;
    Ok((queue, Schedule { name, spec: spec.into(), next }))
}

impl Tx<'_> {
    fn find_schedules(
        &self,
        sql: &str,
        params: impl rusqlite::Params,
        limit: usize,
    ) -> Result<Vec<(QueueName, Schedule)>> {
        self.rows(sql, params, limit, |row| {
            read(row).inspect(|(_, schedule)| self.count(0, schedule.spec.len()))
        })
    }

    pub fn put_schedule(&mut self, queue: &QueueName, schedule: &Schedule) -> Result<()> {
        if self.schedule(queue, &schedule.name)?.is_none() {
            self.check_room()?;
            let count =
                self.value("SELECT count(*) FROM schedules WHERE queue = ?1", [&**queue])?;
            if count >= Some(MAX_SCHEDULES) {
                return Err(StoreError::TooManySchedules(MAX_SCHEDULES));
            }
        }
        self.create_queues([queue].into_iter())?;
        let Schedule { name, spec, next } = schedule;
        self.count(0, spec.len());
        let sql = "INSERT OR REPLACE INTO schedules VALUES (?, ?, ?, ?)";
        self.execute(sql, (&**queue, name, next, &spec[..])).map(drop)
    }

    pub fn schedule(&self, queue: &QueueName, name: &str) -> Result<Option<Schedule>> {
        let sql = "SELECT * FROM schedules WHERE queue = ?1 AND name = ?2";
        Ok(self.find_schedules(sql, (&**queue, name), 1)?.pop().map(|(_, schedule)| schedule))
    }

    pub fn schedules(
        &self,
        queue: &QueueName,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Schedule>> {
        let sql = "SELECT * FROM schedules
            WHERE queue = ?1 AND name >= coalesce(?2, '') AND name IS NOT ?2 ORDER BY name";
        let found = self.find_schedules(sql, (&**queue, after), limit)?;
        Ok(found.into_iter().map(|(_, schedule)| schedule).collect())
    }

    pub fn delete_schedule(&self, queue: &QueueName, name: &str) -> Result<bool> {
        let sql = "DELETE FROM schedules WHERE queue = ?1 AND name = ?2";
        Ok(self.execute(sql, (&**queue, name))? > 0)
    }

    pub fn delete_schedules(&self, queue: &QueueName) -> Result<()> {
        let sql = "SELECT sum(length(spec)) FROM schedules WHERE queue = ?1";
        let bytes = self.value::<Option<usize>>(sql, [&**queue])?.flatten().unwrap_or(0);
        let rows = self.execute("DELETE FROM schedules WHERE queue = ?1", [&**queue])?;
        self.count(rows, bytes);
        Ok(())
    }

    pub fn due_schedules(&self, limit: usize) -> Result<DueSchedules> {
        let sql = "SELECT * FROM schedules WHERE rowid IN
            (SELECT rowid FROM schedules WHERE next <= ?1 ORDER BY random() LIMIT ?2)";
        let mut due = self.find_schedules(sql, (self.now, limit), limit)?;
        due.sort_by_key(|(_, schedule)| schedule.next);
        Ok(DueSchedules { now: self.now, due })
    }

    pub fn fire_schedule(
        &mut self,
        queue: &QueueName,
        seen: &Schedule,
        job: &NewJob,
        next: Millis,
    ) -> Result<bool> {
        if self.schedule(queue, &seen.name)?.as_ref() != Some(seen) {
            return Ok(false);
        }
        self.push(std::slice::from_ref(job))?;
        let sql = "UPDATE OR FAIL schedules SET next = ? WHERE queue = ? AND name = ?";
        self.execute(sql, (next, &**queue, &seen.name))?;
        Ok(true)
    }
}
