//! Grants: signed tokens that open a few routes for a while. They are JWTs, signed with HS256.

use std::borrow::Cow;
use std::str::FromStr;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use sha2::Sha256;

use super::token::Token;

const SHORTEST_SECRET: usize = 32;
const METHODS: [&str; 5] = ["GET", "HEAD", "POST", "PUT", "DELETE"];

/// Not a check of the flag's own, whose error would print the secret.
pub fn check_secrets(secrets: &[Token]) -> Result<(), &'static str> {
    let are_long = secrets.iter().all(|secret| secret.expose().len() >= SHORTEST_SECRET);
    are_long.then_some(()).ok_or("ESUB_GRANT_SECRET: each secret must have 32 bytes or more")
}

/// One entry of `allow`, such as `GET /call/chat/*`.
#[derive(Clone, Debug)]
pub struct Entry {
    text: String,
    /// Decoded, and without a last `*`.
    segments: Vec<Vec<u8>>,
    is_open_ended: bool,
}

impl FromStr for Entry {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str =
            "expected a method and a path with no query, such as POST /call/chat";
        let (method, path) = text.split_once(" /").ok_or(EXPECTED)?;
        if !METHODS.contains(&method) || path.contains('?') {
            return Err(EXPECTED);
        }
        // Before decoding, so that `%2A` is a star like any other character.
        let mut segments: Vec<_> = path.split('/').collect();
        let is_open_ended = segments.pop_if(|last| *last == "*").is_some();
        let segments = segments.into_iter().map(|it| decode(it).into_owned()).collect();
        Ok(Self { text: text.to_owned(), segments, is_open_ended })
    }
}

pub fn decode(segment: &str) -> Cow<'_, [u8]> {
    percent_decode_str(segment).into()
}

impl Entry {
    fn covers(&self, method: &str, path: &[impl AsRef<[u8]>]) -> bool {
        let ours = self.text.split(' ').next().unwrap_or_default();
        let (wanted, found) = (self.segments.len(), path.len());
        (ours == method || (ours, method) == ("GET", "HEAD"))
            && if self.is_open_ended { found > wanted } else { found == wanted }
            && self.segments.iter().zip(path).all(|(wanted, found)| wanted == found.as_ref())
    }
}

#[derive(Debug)]
pub struct Grant {
    allow: Vec<Entry>,
    /// From when it was verified.
    pub lifetime: Duration,
}

impl Grant {
    /// `now` is Unix seconds. The error is the cause, and quotes nothing.
    pub fn verify(token: &[u8], secrets: &[Token], now: f64) -> Result<Self, &'static str> {
        #[derive(Deserialize)]
        struct Header {
            alg: String,
            crit: Option<serde::de::IgnoredAny>,
        }
        #[derive(Deserialize)]
        struct Claims {
            exp: f64,
            nbf: Option<f64>,
            allow: Vec<String>,
        }
        const MALFORMED: &str = "it is not a JWT";
        let (signed, signature) =
            str::from_utf8(token).ok().and_then(|it| it.rsplit_once('.')).ok_or(MALFORMED)?;
        let (header, claims) = signed.split_once('.').ok_or(MALFORMED)?;
        let header: Header = part(header).ok_or(MALFORMED)?;
        if header.alg != "HS256" || header.crit.is_some() {
            return Err("it must be signed with HS256, and have no crit");
        }
        let signature = BASE64.decode(signature).map_err(|_| MALFORMED)?;
        let mut macs = secrets.iter().filter_map(|secret| mac(secret, signed));
        if !macs.any(|mac| mac.verify_slice(&signature).is_ok()) {
            return Err("it is not signed with ESUB_GRANT_SECRET");
        }
        let claims: Claims = part(claims).ok_or("it needs exp, a number, and allow, a list")?;
        if claims.exp <= now {
            return Err("it has expired");
        } else if claims.nbf.is_some_and(|start| now < start) {
            return Err("it is not valid yet (nbf)");
        }
        let allow = claims.allow.iter().map(|entry| entry.parse()).collect::<Result<_, _>>()?;
        // Longer than any connection, and short enough to add to a clock.
        Ok(Self { allow, lifetime: Duration::from_secs_f64((claims.exp - now).min(1e9)) })
    }

    /// The segments of `path` are decoded.
    pub fn allows(&self, method: &str, path: &[impl AsRef<[u8]>]) -> bool {
        self.allow.iter().any(|entry| entry.covers(method, path))
    }
}

/// `expires` is Unix seconds.
pub fn mint(secret: &Token, allow: &[Entry], expires: u64) -> String {
    let allow: Vec<_> = allow.iter().map(|entry| &entry.text).collect();
    let claims = serde_json::json!({ "exp": expires, "allow": allow }).to_string();
    let header = BASE64.encode(r#"{"alg":"HS256","typ":"JWT"}"#);
    let signed = format!("{header}.{}", BASE64.encode(claims));
    let signature = mac(secret, &signed).map(|mac| BASE64.encode(mac.finalize().into_bytes()));
    format!("{signed}.{}", signature.unwrap_or_default())
}

fn part<T: DeserializeOwned>(encoded: &str) -> Option<T> {
    let json = BASE64.decode(encoded).ok()?;
    // serde would also fill a struct from an array.
    json.trim_ascii_start().starts_with(b"{").then(|| serde_json::from_slice(&json).ok())?
}

/// HMAC takes a key of any length.
fn mac(secret: &Token, signed: &str) -> Option<Hmac<Sha256>> {
    Some(Hmac::new_from_slice(secret.expose()).ok()?.chain_update(signed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_compared_by_their_decoded_segments() {
        let secrets = [Token::new([7; 32])];
        let allow = ["GET /call/chat/u17/*", "POST /rep/a%2Fb", "GET /sub/%2A", "GET /psub/*/x"];
        let token = mint(&secrets[0], &allow.map(|entry| entry.parse().unwrap()), 100);
        let grant = Grant::verify(token.as_bytes(), &secrets, 40.0).unwrap();
        assert_eq!(grant.lifetime, Duration::from_secs(60));
        for (request, is_allowed) in [
            ("GET /call/chat/u17/events", true),
            ("HEAD /call/ch%61t/u17/a/b", true),
            ("GET /call/chat/u17", false),
            ("GET /call/chat/u170/events", false),
            ("GET /call/chat/u17%2Fevents", false),
            ("DELETE /call/chat/u17/events", false),
            ("POST /rep/a%2fb", true),
            ("POST /rep/a/b", false),
            ("GET /sub/*", true),
            ("GET /sub/other", false),
            ("GET /psub/other/x", false),
        ] {
            let (method, path) = request.split_once(" /").unwrap();
            let path: Vec<_> = path.split('/').map(decode).collect();
            assert_eq!(grant.allows(method, &path), is_allowed, "{request}");
        }
    }
}
