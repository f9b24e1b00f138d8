//! Validation and paging, as psqlqueue does them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::not_found;
use crate::dialects::asked::{Asked, decoded, queue_name};
use crate::dialects::json::Field;
use crate::jobs::topics::MAX_FILTER_BYTES;
use crate::store::QueueName;
use crate::web::{Params, Problem};

pub const BLANK: &str = "cannot be blank";

/// What is wrong with a request, by field.
#[derive(Default)]
pub struct Faults(BTreeMap<&'static str, String>);

impl Faults {
    pub fn add_if(&mut self, is_wrong: bool, field: &'static str, reason: &str) {
        if is_wrong {
            self.0.entry(field).or_insert_with(|| reason.to_owned());
        }
    }

    pub fn id(&mut self, field: &'static str, id: Option<String>) -> String {
        let id = id.unwrap_or_default();
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        self.add_if(id.is_empty(), field, BLANK);
        self.add_if(!id.bytes().all(is_allowed), field, "must be in a valid format");
        self.add_if(QueueName::new(&id).is_err(), field, "the length must be no more than 200");
        id
    }

    /// An object, whose size is checked before it is parsed.
    pub fn map<'a, T: Deserialize<'a>>(
        &mut self,
        name: &'static str,
        field: Field<'a>,
        expected: &str,
    ) -> Result<Option<BTreeMap<String, T>>, Problem> {
        let is_large = field.raw().is_some_and(|raw| raw.len() > MAX_FILTER_BYTES);
        self.add_if(is_large, name, &format!("the length must be no more than {MAX_FILTER_BYTES}"));
        if is_large { Ok(None) } else { field.get(expected) }
    }

    pub fn check(self) -> Result<(), Problem> {
        let pairs: Vec<_> = self.0.iter().map(|(field, why)| format!("{field}: {why}")).collect();
        if pairs.is_empty() {
            Ok(())
        } else {
            Err(Problem::bad_request("validation", pairs.join("; ") + "."))
        }
    }
}

/// An id in a path. One that nothing can have is not found, with this `code`.
pub fn name_in_path(segment: &str, code: &'static str) -> Result<QueueName, Problem> {
    decoded(segment).and_then(|name| queue_name(&name)).map_err(|_| not_found(code))
}

/// A number that cannot be read counts as absent, and so does zero.
pub fn number(asked: &Asked, name: &str) -> Option<usize> {
    asked.query().parse(name, str::parse).ok().flatten().filter(|number| *number > 0)
}

pub struct Paging {
    offset: Option<usize>,
    limit: usize,
}

#[derive(Serialize)]
pub struct Page<T> {
    pub data: Vec<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<usize>,
    pub limit: usize,
}

impl Paging {
    pub fn of(asked: &Asked) -> Self {
        Self { offset: number(asked, "offset"), limit: number(asked, "limit").unwrap_or(1) }
    }

    /// How many entries there are up to the end of the page.
    pub fn end(&self) -> usize {
        self.limit.saturating_add(self.offset.unwrap_or(0))
    }

    pub fn page<T>(self, all: impl IntoIterator<Item = T>) -> Page<T> {
        let Self { offset, limit } = self;
        Page {
            data: all.into_iter().skip(offset.unwrap_or(0)).take(limit).collect(),
            offset,
            limit,
        }
    }
}
