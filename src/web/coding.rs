//! Bodies that were sent with a `Content-Encoding`.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use http::header::CONTENT_ENCODING;
use http::{HeaderMap, StatusCode};

use super::server::header_tokens;
use super::{Problem, body};
use crate::base::budget::Budget;

const STEP: usize = 64 * 1024;
/// Each may take as long as a whole body.
const MAX_CODINGS: usize = 2;
/// How the names of character sets begin. Clients give them here by mistake.
const CHARSETS: &str = "ansi ascii big5 charset cp euc gb ibm iso koi latin mac ms shift sjis \
                        tis ucs unicode us-ascii utf windows";

/// Undoes the codings that `headers` name, within `max_body` and the budget.
pub async fn decode(
    headers: &HeaderMap,
    mut body: Bytes,
    max_body: usize,
    budget: &Arc<Budget>,
) -> Result<Bytes, Problem> {
    if body.is_empty() || !headers.contains_key(CONTENT_ENCODING) {
        return Ok(body);
    }
    for name in codings(headers)?.into_iter().rev() {
        let budget = Arc::clone(budget);
        let inflating =
            tokio::task::spawn_blocking(move || inflate(&name, &body, max_body, &budget));
        body = inflating.await.map_err(|_| Problem::shutting_down())??;
    }
    Ok(body)
}

/// In the order in which they were applied.
fn codings(headers: &HeaderMap) -> Result<Vec<String>, Problem> {
    let names = header_tokens(headers, CONTENT_ENCODING);
    let names = names.map(|name| String::from_utf8_lossy(name).to_ascii_lowercase());
    let names: Vec<_> = names.filter(|name| !is_no_coding(name)).collect();
    let detail = match names.iter().find(|it| !matches!(it.as_str(), "gzip" | "x-gzip" | "deflate"))
    {
        Some(name) => format!("Content-Encoding {name:.30} is not supported: use gzip or deflate"),
        None if names.len() <= MAX_CODINGS => return Ok(names),
        None => format!("Content-Encoding lists more than {MAX_CODINGS} codings"),
    };
    Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unknown_encoding", detail))
}

fn is_no_coding(name: &str) -> bool {
    matches!(name, "" | "identity" | "none" | "binary" | "7bit" | "8bit")
        || CHARSETS.split(' ').any(|start| name.starts_with(start))
}

fn inflate(name: &str, coded: &[u8], max: usize, budget: &Arc<Budget>) -> Result<Bytes, Problem> {
    let damaged = |cause: &dyn std::fmt::Display| {
        Problem::bad_request("invalid_encoding", format!("The body is not valid {name}: {cause}"))
    };
    let (mut rest, mut plain, mut charge) = (coded, Vec::new(), budget.charge());
    let mut decoder: Box<dyn Read> = match name {
        "deflate" => Box::new(ZlibDecoder::new(&mut rest)),
        _ => Box::new(MultiGzDecoder::new(&mut rest)),
    };
    loop {
        let step = decoder.by_ref().take(STEP as u64).read_to_end(&mut plain);
        match step.map_err(|cause| damaged(&cause))? {
            0 => break,
            _ if plain.len() > max => return Err(body::too_large(max)),
            read => charge.grow(read)?,
        }
    }
    drop(decoder);
    if !rest.is_empty() {
        return Err(damaged(&"more follows its end"));
    }
    Ok(charge.attach(plain.into_boxed_slice().into())?)
}
