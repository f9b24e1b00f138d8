//! Small named values.

use bytes::Bytes;

use super::tx::Tx;
use crate::store::{Expect, Record, Result};

impl Tx<'_> {
    pub fn put_record(&self, kind: &str, record: &Record, expect: &Expect) -> Result<bool> {
        let old = self.record(kind, &record.name)?;
        let as_expected = match expect {
            Expect::Anything => true,
            Expect::Absent => old.is_none(),
            Expect::Value(value) => old.as_ref() == Some(value),
        };
        if as_expected {
            if old.is_none() {
                self.check_room()?;
            }
            self.count(0, record.value.len());
            let sql = "INSERT OR REPLACE INTO records VALUES (?1, ?2, ?3)";
            self.execute(sql, (kind, &record.name, &record.value[..]))?;
        }
        Ok(as_expected)
    }

    pub fn record(&self, kind: &str, name: &str) -> Result<Option<Bytes>> {
        let sql = "SELECT value FROM records WHERE kind = ?1 AND name = ?2";
        Ok(self.value::<Vec<u8>>(sql, (kind, name))?.map(Bytes::from))
    }

    pub fn records(&self, kind: &str, after: Option<&str>, limit: usize) -> Result<Vec<Record>> {
        let sql = "SELECT name, value FROM records
            WHERE kind = ?1 AND name >= coalesce(?2, '') AND name IS NOT ?2 ORDER BY name";
        self.rows(sql, (kind, after), limit, |row| {
            Ok(Record { name: row.get(0)?, value: row.get::<_, Vec<u8>>(1)?.into() })
        })
    }

    pub fn delete_record(&self, kind: &str, name: &str) -> Result<bool> {
        Ok(self.execute("DELETE FROM records WHERE kind = ?1 AND name = ?2", (kind, name))? > 0)
    }
}
