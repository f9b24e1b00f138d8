//! Which URLs the server may call.

use std::str::FromStr;

use http::Uri;
use http::uri::Authority;

const MAX_URL: usize = 4096;

/// A host as it is written in URLs, never what it resolves to.
#[derive(Clone, Debug)]
pub struct AllowedHost {
    /// In lower case. With a leading dot it stands for every name under that domain.
    host: String,
    /// `None` is any port.
    port: Option<u16>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadUrl {
    #[error("expected an http or https URL of up to {MAX_URL} bytes, with no user name")]
    Malformed,
    #[error("{0} is not in ESUB_PUSH_ALLOW")]
    NotAllowed(String),
}

impl FromStr for AllowedHost {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let (dot, rest) = text.strip_prefix("*.").map_or(("", text), |domain| (".", domain));
        let parts = rest.parse().ok().as_ref().and_then(split);
        let parts = parts.filter(|(host, _)| !host.contains('*') && !host.starts_with('.'));
        let (host, port) = parts.ok_or("expected HOST, HOST:PORT, [IPV6]:PORT or *.DOMAIN")?;
        Ok(Self { host: format!("{dot}{host}"), port })
    }
}

/// `None` if there is more to it than a host and a valid port.
fn split(authority: &Authority) -> Option<(String, Option<u16>)> {
    let host = Some(authority.host()).filter(|host| !host.is_empty())?;
    let port = match authority.as_str().strip_prefix(host)? {
        "" => None,
        rest => Some(rest.strip_prefix(':')?.parse().ok()?),
    };
    Some((host.to_ascii_lowercase(), port))
}

pub fn check(allowed: &[AllowedHost], url: &str) -> Result<Uri, BadUrl> {
    let uri: Uri = url.parse().ok().filter(|_| url.len() <= MAX_URL).ok_or(BadUrl::Malformed)?;
    let usual_port = match uri.scheme_str() {
        Some("http") => 80,
        Some("https") => 443,
        _ => return Err(BadUrl::Malformed),
    };
    let (host, port) = uri.authority().and_then(split).ok_or(BadUrl::Malformed)?;
    let port = port.unwrap_or(usual_port);
    let covers = |entry: &AllowedHost| {
        let is_under = entry.host.starts_with('.') && host.ends_with(&entry.host);
        (is_under || entry.host == host) && entry.port.is_none_or(|only| only == port)
    };
    if allowed.iter().any(covers) {
        Ok(uri)
    } else {
        Err(BadUrl::NotAllowed(format!("{host}:{port}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_must_name_a_listed_host() {
        let allowed = ["Hooks.test", "one.test:443", " *.fleet.test", "[::1]:81"];
        let allowed = allowed.map(|entry| entry.parse().unwrap());
        for url in [
            "http://hooks.test",
            "HTTP://HOOKS.test:9/a?b",
            "https://one.test/",
            "http://a.b.fleet.test/",
            "http://[::1]:81/",
        ] {
            assert!(check(&allowed, url).is_ok(), "{url}");
        }
        for url in [
            "http://one.test/",
            "http://a.hooks.test/",
            "http://hooks.test.other.test/",
            "http://fleet.test/",
            "http://myfleet.test/",
            "http://other.test/hooks.test",
            "http://other.test#.fleet.test",
            "http://[::1]/",
        ] {
            assert!(matches!(check(&allowed, url), Err(BadUrl::NotAllowed(_))), "{url}");
        }
        for url in [
            "hooks.test",
            "ftp://hooks.test/",
            "http://hooks.test@other.test/",
            "http://hooks.test:80@hooks.test/",
            "http://hooks.test:99999/",
            "http:///",
        ] {
            assert_eq!(check(&allowed, url), Err(BadUrl::Malformed), "{url}");
        }
    }

    #[test]
    fn an_entry_is_only_a_host_and_a_port() {
        for entry in ["", "*", "*.", ".test", "a.*.test", "http://a.test", "a.test/x", "a:b", "::1"]
        {
            assert!(entry.parse::<AllowedHost>().is_err(), "{entry}");
        }
    }
}
