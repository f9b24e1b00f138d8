//! A job that this worker holds.

use bytes::Bytes;
use http::StatusCode;
use percent_encoding::percent_decode_str;

use crate::cli::client::{Error, Request, Response, segment};

pub struct Job {
    pub id: String,
    pub queue: String,
    pub attempts: u32,
    lease: String,
    taken: Response,
}

impl Job {
    /// The job in the response to a take, if there was one.
    pub fn of(taken: Response) -> Result<Option<Self>, Error> {
        if taken.status == StatusCode::NO_CONTENT {
            return Ok(None);
        }
        let header =
            |name| taken.header(name).ok_or_else(|| Error::Unexpected(format!("no {name} header")));
        Ok(Some(Self {
            id: header("esub-id")?.to_owned(),
            queue: percent_decode_str(header("esub-queue")?).decode_utf8_lossy().into_owned(),
            attempts: header("esub-attempts")?.parse().unwrap_or_default(),
            lease: header("esub-lease")?.to_owned(),
            taken,
        }))
    }

    pub fn body(&self) -> &[u8] {
        &self.taken.body
    }

    pub fn is_call(&self) -> bool {
        self.taken.headers.contains_key("esub-reply-to")
    }

    /// An ack, a nack or an extension.
    pub fn request(&self, action: &str, body: impl Into<Bytes>) -> Request {
        let (queue, lease) = (segment(&self.queue), segment(&self.lease));
        Request::post(format!("/queues/{queue}/leases/{lease}/{action}"), body)
    }

    /// What the command is told. Every name has our prefix, so a job cannot set `PATH` or the like.
    pub fn variables(&self) -> impl Iterator<Item = (String, String)> {
        let own = [
            ("ID", Some(self.id.clone())),
            ("QUEUE", Some(self.queue.clone())),
            ("ATTEMPTS", Some(self.attempts.to_string())),
            ("LABEL", self.taken.header("esub-label").map(str::to_owned)),
            ("CONTENT_TYPE", self.taken.header("content-type").map(str::to_owned)),
        ];
        let own = own.map(|(name, value)| (format!("ESUB_JOB_{name}"), value.unwrap_or_default()));
        let attributes = self.taken.headers.iter().filter_map(|(name, value)| {
            let name = name.as_str().strip_prefix("esub-attr-")?.to_ascii_uppercase();
            let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            Some((
                format!("ESUB_JOB_ATTR_{name}"),
                String::from_utf8_lossy(value.as_bytes()).into(),
            ))
        });
        own.into_iter().chain(attributes)
    }
}
