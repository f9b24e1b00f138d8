//! The server's modules that the parsers import, under the names that they have there.

#[path = "../../src/base"]
pub mod base {
    pub mod grant;
    pub mod hex;
    pub mod queue_name;
    pub mod split;
    pub mod token;
    pub mod trace;
    pub mod units;
}

#[path = "../../src/api"]
pub mod api {
    pub mod params;
}

/// The store's plain types, without any store.
#[path = "../../src/store"]
pub mod store {
    mod call;
    mod job;
    mod lease;
    mod queue;
    mod reply;
    mod request;
    mod time;

    pub use call::*;
    pub use job::*;
    pub use lease::Lease;
    pub use queue::*;
    pub use reply::*;
    pub use request::*;
    pub use time::Millis;

    const CHUNK: usize = 1000;
}

#[path = "../../src/web"]
pub mod web {
    use std::fmt::Display;

    pub mod json;
    mod params;

    pub(crate) use params::parameters;
    pub use params::{MAX_CONTENT_TYPE, Params, Scalar};

    /// A stand-in: the real one would bring in the HTTP server.
    #[derive(Debug)]
    pub struct Problem(pub String);

    impl Problem {
        pub fn bad_request(_code: &str, detail: impl Into<String>) -> Self {
            Self(detail.into())
        }

        pub fn invalid(name: impl Display, cause: impl Display) -> Self {
            Self(format!("Invalid {name}: {cause}"))
        }
    }
}
