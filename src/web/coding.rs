//! Bodies that were sent with a `Content-Encoding`.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use http::header::CONTENT_ENCODING;
use http::{HeaderMap, StatusCode};

use super::{Problem, body};
use crate::base::budget::Budget;

const STEP: usize = 64 * 1024;
/// Each may take as long as a whole body.
const MAX_CODINGS: usize = 2;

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
    let listed = headers.get_all(CONTENT_ENCODING).into_iter();
    let listed = listed.flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    let names = listed.map(|name| String::from_utf8_lossy(name.trim_ascii()).to_ascii_lowercase());
    let names: Vec<_> = names.filter(|name| !matches!(&**name, "" | "identity")).collect();
    for name in names.iter().rev().cloned() {
        if names.len() > MAX_CODINGS || !matches!(&*name, "gzip" | "x-gzip" | "deflate") {
            let detail =
                format!("Content-Encoding {name:.30} is not supported: use gzip or deflate");
            return Err(Problem::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "unknown_encoding",
                detail,
            ));
        }
        let budget = Arc::clone(budget);
        let inflating =
            tokio::task::spawn_blocking(move || inflate(&name, &body, max_body, &budget));
        body = inflating.await.map_err(|_| Problem::shutting_down())??;
    }
    Ok(body)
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
