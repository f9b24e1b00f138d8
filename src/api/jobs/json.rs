//! The JSON forms that several routes share.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::marker::PhantomData;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use bytes::Bytes;
use http::HeaderValue;
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use super::handover::ReplyBase;
use super::input::{MAX_JOBS, invalid};
use crate::store::{Attributes, Content, Job, Millis};
use crate::web::Problem;

const MAX_CONTENT_TYPE: usize = 1024;

pub fn parse<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Problem> {
    let refuse = |cause: &dyn Display| {
        // The cause can quote the input.
        Problem::bad_request("invalid_json", format!("Invalid JSON: {:.500}", cause.to_string()))
    };
    // Windows tools start a file with a byte-order mark.
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    // serde would fill a struct from an array, field by field.
    if !bytes.trim_ascii_start().starts_with(b"{") {
        return Err(refuse(&"expected an object, in UTF-8"));
    }
    serde_json::from_slice(bytes).map_err(|error| refuse(&error))
}

pub fn encode(value: &impl Serialize) -> Bytes {
    // Our forms have only string keys, so this cannot fail.
    serde_json::to_vec(value).unwrap_or_default().into()
}

/// Unix time, as all JSON here gives it.
pub fn seconds(time: Millis) -> f64 {
    time as f64 / 1e3
}

/// A number, or a string as a query would have it, such as `"500ms"`.
#[derive(ToSchema)]
#[schema(value_type = Value)]
pub struct Scalar(pub String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Text;
        impl Visitor<'_> for Text {
            type Value = String;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a number or a string")
            }

            fn visit_str<E>(self, value: &str) -> Result<String, E> {
                Ok(value.to_owned())
            }

            fn visit_u64<E>(self, value: u64) -> Result<String, E> {
                Ok(value.to_string())
            }

            fn visit_i64<E>(self, value: i64) -> Result<String, E> {
                Ok(value.to_string())
            }

            fn visit_f64<E>(self, value: f64) -> Result<String, E> {
                Ok(value.to_string())
            }
        }
        deserializer.deserialize_any(Text).map(Self)
    }
}

/// Reads an optional field with the parser of the query parameter of that name.
pub fn field<T, E: Display>(
    name: &str,
    value: &Option<Scalar>,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Result<Option<T>, Problem> {
    value.as_ref().map(|value| parse(&value.0)).transpose().map_err(|cause| invalid(name, cause))
}

/// Reads a list, and stops at the first entry too many.
pub fn bounded<'de, D, T>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    struct List<T>(PhantomData<T>);
    impl<'de, T: Deserialize<'de>> Visitor<'de> for List<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list of jobs")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<Vec<T>, A::Error> {
            let mut list = Vec::new();
            while let Some(entry) = entries.next_element()? {
                if list.len() == MAX_JOBS {
                    return Err(de::Error::custom(format!("more than {MAX_JOBS} jobs")));
                }
                list.push(entry);
            }
            Ok(list)
        }
    }
    deserializer.deserialize_seq(List(PhantomData))
}

/// The content that the fields `body`, `body_base64` and `content_type` describe.
pub fn content(
    text: Option<String>,
    base64: Option<String>,
    content_type: Option<String>,
) -> Result<Content, Problem> {
    let body = match (text, base64) {
        (Some(_), Some(_)) => return Err(invalid("body", "give body or body_base64, not both")),
        (_, Some(base64)) => {
            BASE64.decode(base64).map_err(|cause| invalid("body_base64", cause))?
        }
        (text, None) => text.unwrap_or_default().into_bytes(),
    };
    let fits = |kind: &str| kind.len() <= MAX_CONTENT_TYPE && HeaderValue::from_str(kind).is_ok();
    if !content_type.as_deref().is_none_or(fits) {
        return Err(invalid("content_type", "expected a media type"));
    }
    Ok(Content { content_type: content_type.filter(|kind| !kind.is_empty()), body: body.into() })
}

/// A job. Fields that it does not have are left out.
#[derive(Serialize, ToSchema)]
#[schema(as = Job)]
pub struct JobView<'a> {
    id: String,
    queue: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    lease: Option<String>,
    /// Deliveries so far.
    attempts: u32,
    priority: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unique: Option<&'a str>,
    #[schema(value_type = BTreeMap<String, String>)]
    attributes: &'a Attributes,
    created: f64,
    /// When its delay or its lease ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    due: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    worker: Option<&'a str>,
    /// Why the last attempt failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    /// For a call: a URL that takes the reply.
    #[serde(skip_serializing_if = "Option::is_none")]
    reply_to: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<&'a str>,
    /// The length of the whole body.
    size: u64,
    /// The body, if it is UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    /// The body, if it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
}

impl<'a> JobView<'a> {
    pub fn new(job: &'a Job) -> Self {
        let bytes = &job.content.body[..];
        let was_cut = (bytes.len() as u64) < job.size;
        let body = match str::from_utf8(bytes) {
            Err(error) if was_cut && error.error_len().is_none() => {
                bytes.utf8_chunks().next().map(|chunk| chunk.valid())
            }
            text => text.ok(),
        };
        Self {
            id: job.id.to_string(),
            queue: &job.queue,
            lease: job.lease.map(|lease| lease.to_string()),
            attempts: job.attempts,
            priority: job.priority,
            label: job.label.as_deref(),
            unique: job.unique.as_deref(),
            attributes: &job.attributes,
            created: seconds(job.created),
            due: job.due.map(seconds),
            expires: job.expires.map(seconds),
            worker: job.worker.as_deref(),
            reason: job.reason.as_deref(),
            reply_to: None,
            content_type: job.content.content_type.as_deref(),
            size: job.size,
            body,
            body_base64: body.is_none().then(|| BASE64.encode(bytes)),
        }
    }

    pub fn taken(job: &'a Job, base: &ReplyBase) -> Self {
        Self { reply_to: base.url(job), ..Self::new(job) }
    }
}

/// What became of one ack or nack.
#[derive(Serialize, ToSchema)]
#[schema(as = Receipt)]
pub struct Settlement {
    lease: String,
    ok: bool,
    /// The code that the single route would have answered with.
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    detail: Option<Cow<'static, str>>,
}

impl Settlement {
    pub fn new(lease: String, result: Result<(), Problem>) -> Self {
        let (code, detail) = result.err().map(|problem| (problem.code, problem.detail)).unzip();
        Self { lease, ok: code.is_none(), code, detail }
    }
}
