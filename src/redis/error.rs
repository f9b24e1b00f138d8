//! Why a request to Redis failed, and whether it may have run.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request did not run.
    #[error("Redis is down: {0}")]
    Down(String),
    /// The request may have run, or may yet.
    #[error("Redis did not confirm the request: {0}")]
    Unconfirmed(String),
    #[error("Redis is at its maxmemory")]
    OutOfMemory,
    /// An error reply, or a reply of the wrong type.
    #[error("Redis answered: {0}")]
    Failed(String),
}

impl Error {
    /// Without the words that say which kind it is.
    pub(super) fn reason(&self) -> String {
        match self {
            Self::Down(reason) | Self::Unconfirmed(reason) | Self::Failed(reason) => reason.clone(),
            Self::OutOfMemory => self.to_string(),
        }
    }
}
