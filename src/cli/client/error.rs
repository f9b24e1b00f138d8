//! Why a request failed, and whether trying again can help.

use http::StatusCode;
use http::header::CONTENT_TYPE;
use http::response::Parts;
use serde::Deserialize;

use super::Address;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing was sent.
    #[error("cannot reach {0}")]
    Unreachable(String),
    /// The request may have taken effect.
    #[error("lost the connection to {0}")]
    Lost(String),
    #[error("{}", problem.detail)]
    Refused { status: StatusCode, problem: Problem },
    #[error("cannot send this request: {0}")]
    Unsendable(String),
    #[error("the server's answer is not esubd's: {0}")]
    Unexpected(String),
}

#[derive(Debug, Default, Deserialize)]
pub struct Problem {
    /// Only the routes that fail in JSON give one.
    code: Option<String>,
    detail: String,
    #[serde(default)]
    cancelled: bool,
}

impl Error {
    pub(super) fn unreachable(server: &Address, error: &dyn std::error::Error) -> Self {
        Self::Unreachable(format!("{server}: {}", root_cause(error)))
    }

    pub(super) fn lost(server: &Address, error: &dyn std::error::Error) -> Self {
        Self::Lost(format!("{server}: {}", root_cause(error)))
    }

    pub(super) fn refusal(head: &Parts, body: &[u8]) -> Self {
        let status = head.status;
        if let Ok(problem @ Problem { code: Some(_), .. }) = serde_json::from_slice(body) {
            return Self::Refused { status, problem };
        }
        // A proxy's error page would bury the status.
        let kind = head.headers.get(CONTENT_TYPE).map(http::HeaderValue::as_bytes);
        let detail = match kind {
            Some(kind) if kind.starts_with(b"text/plain") && !body.is_empty() => {
                format!("{:.500}", String::from_utf8_lossy(body))
            }
            _ => format!("the server answered {status}"),
        };
        Self::Refused { status, problem: Problem { detail, ..Problem::default() } }
    }

    /// A receipt on a socket has a code but no status.
    pub fn on_socket(problem: Problem) -> Self {
        let status = match problem.code.as_deref() {
            Some("store_unavailable" | "store_damaged" | "busy" | "shutting_down") => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ => StatusCode::CONFLICT,
        };
        Self::Refused { status, problem }
    }

    /// A lease was lost because its job was cancelled.
    pub fn is_cancellation(&self) -> bool {
        matches!(self, Self::Refused { problem, .. } if problem.cancelled)
    }

    pub fn status(&self) -> Option<StatusCode> {
        match self {
            Self::Refused { status, .. } => Some(*status),
            _ => None,
        }
    }

    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Refused { problem, .. } => problem.code.as_deref(),
            _ => None,
        }
    }

    /// Whether the fault lies with the server or the way to it, and may pass.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::Lost(_) => true,
            // With a code, 502 and 504 are about a call. Without, they come from a proxy.
            Self::Refused { status, problem } => {
                matches!((status.as_u16(), &problem.code), (503, _) | (502 | 504, None))
            }
            Self::Unsendable(_) | Self::Unexpected(_) => false,
        }
    }
}

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}
