//! The modules that the parser of worker messages imports. Those that would bring in the whole
//! server are stand-ins.

pub mod store;

#[path = "../../../src/api/queues/json.rs"]
pub mod json;

pub mod api {
    pub mod queues {
        pub use crate::surroundings::{input, json};
    }
}

pub mod web {
    use std::borrow::Cow;

    pub struct Problem {
        pub code: &'static str,
        pub detail: Cow<'static, str>,
    }

    impl Problem {
        pub fn bad_request(code: &'static str, detail: impl Into<Cow<'static, str>>) -> Self {
            Self { code, detail: detail.into() }
        }
    }
}

pub mod handover {
    pub struct ReplyBase;

    impl ReplyBase {
        pub fn url(&self, _: &crate::store::Job) -> Option<String> {
            None
        }
    }
}

pub mod input {
    use std::fmt::Display;

    use crate::store::{Lease, Place};
    use crate::web::Problem;

    pub const MAX_JOBS: usize = 1000;

    pub fn invalid(name: impl Display, cause: impl Display) -> Problem {
        Problem::bad_request("invalid_parameter", format!("Invalid {name}: {cause}"))
    }

    pub fn lease(text: &str) -> Result<Lease, Problem> {
        text.parse().map_err(|()| invalid("lease", "malformed"))
    }

    pub fn reason(_: &[u8]) -> Option<String> {
        None
    }

    pub fn place(text: &str) -> Result<Place, &'static str> {
        Ok(if text == "front" { Place::Front } else { Place::Back })
    }
}
