//! The store's named records, read and written as JSON.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Queues;
use crate::store::{Expect, Record, Result, StoreError};

/// Small, since a record can be far larger than a row of a listing.
const PAGE: usize = 100;

/// A value that is kept under a name. Its JSON form is a stored format.
pub trait Recorded: Serialize + DeserializeOwned {
    const KIND: &'static str;
}

fn decode<T: Recorded>(name: &str, bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes)
        .map_err(|error| StoreError::Damaged(format!("the {} {name:?}: {error}", T::KIND)))
}

impl Queues {
    pub async fn record<T: Recorded>(&self, name: &str) -> Result<Option<T>> {
        let bytes = self.store().record(T::KIND, name.to_owned()).await?;
        bytes.map(|bytes| decode(name, &bytes)).transpose()
    }

    /// Up to `limit` records whose names sort after `after`, by name.
    pub async fn records<T: Recorded>(
        &self,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<(String, T)>> {
        let page = self.store().records(T::KIND, after, limit).await?;
        page.into_iter()
            .map(|it| decode(&it.name, &it.value).map(|value| (it.name, value)))
            .collect()
    }

    /// Goes through all records of a kind by name, and keeps only what `pick` makes of them.
    pub async fn scan_records<T: Recorded, I: IntoIterator>(
        &self,
        mut pick: impl FnMut(String, T) -> I,
    ) -> Result<Vec<I::Item>> {
        let (mut picked, mut after) = (Vec::new(), None);
        loop {
            let page = self.records::<T>(after, PAGE).await?;
            after = page.get(PAGE - 1).map(|(name, _)| name.clone());
            picked.extend(page.into_iter().flat_map(|(name, value)| pick(name, value)));
            if after.is_none() {
                return Ok(picked);
            }
        }
    }

    /// Returns whether what was there met `expect`.
    pub async fn put_record<T: Recorded>(
        &self,
        name: &str,
        value: &T,
        expect: Expect,
    ) -> Result<bool> {
        let value = serde_json::to_vec(value).map(Bytes::from);
        let value = value.map_err(|error| StoreError::Damaged(error.to_string()))?;
        self.store().put_record(T::KIND, Record { name: name.to_owned(), value }, expect).await
    }

    /// Replaces a record by what `change` makes of it. If another writer gets in between, `change`
    /// runs again on the newer value.
    pub async fn update_record<T: Recorded, E: From<StoreError>>(
        &self,
        name: &str,
        mut change: impl FnMut(Option<T>) -> Result<T, E>,
    ) -> Result<T, E> {
        loop {
            let old = self.store().record(T::KIND, name.to_owned()).await?;
            let new = change(old.as_ref().map(|bytes| decode(name, bytes)).transpose()?)?;
            if self.put_record(name, &new, old.map_or(Expect::Absent, Expect::Value)).await? {
                return Ok(new);
            }
        }
    }

    /// Returns whether there was such a record.
    pub async fn delete_record<T: Recorded>(&self, name: &str) -> Result<bool> {
        self.store().delete_record(T::KIND, name.to_owned()).await
    }
}
