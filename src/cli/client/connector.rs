//! Servers' addresses, and connections to them over TCP or TLS.

use std::fmt;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use http::Uri;
use http_body_util::Full;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::{ClientConfig, RootCertStore};

use crate::base::tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Finds a vanished host behind a sub that waits for ever.
const KEEPALIVE: Duration = Duration::from_secs(15);
/// Below the idle limits of servers and proxies, so that a request never races their close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

pub type Pool = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

/// A URL with no final slash. It may have a path, for a server behind a proxy.
#[derive(Clone, Debug)]
pub struct Address(String);

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected HOST:PORT, or a URL such as https://esub.example";
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
        let uri: Uri = format!("{scheme}://{rest}").parse().map_err(|_| EXPECTED)?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (uri.scheme_str(), uri.authority())
        else {
            return Err(EXPECTED);
        };
        let names_port = authority.as_str() != authority.host();
        let has_bad_port = names_port && authority.port().is_none();
        if authority.host().is_empty() || has_bad_port || rest.contains(['@', '?', '#']) {
            return Err(EXPECTED);
        }
        // A bare host means esubd's port; a URL means what it does everywhere.
        let port = if names_port || text.contains("://") { "" } else { ":8090" };
        Ok(Self(format!("{scheme}://{authority}{port}{}", uri.path().trim_end_matches('/'))))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

pub fn pool(servers: &[Address], ca_file: Option<&Path>) -> Result<Pool, String> {
    let mut roots = RootCertStore::empty();
    // Reading the system's roots takes longer than a whole request on loopback.
    if servers.iter().any(|server| server.0.starts_with("https:")) {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    if let Some(file) = ca_file {
        let found = tls::certificates(file)
            .map_err(|error| format!("no PEM certificate in the CA file {file:?}: {error}"))?;
        if roots.add_parsable_certificates(found).0 == 0 {
            return Err(format!("no usable certificate in the CA file {file:?}"));
        }
    }
    let tls = ClientConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| format!("cannot set up TLS: {error}"))?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp.set_keepalive(Some(KEEPALIVE));
    tcp.set_keepalive_interval(Some(KEEPALIVE));
    tcp.set_keepalive_retries(Some(3));
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    Ok(Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .build(connector.enable_http1().wrap_connector(tcp)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses() {
        for (text, url) in [
            ("esub", "http://esub:8090"),
            (" esub:80 ", "http://esub:80"),
            ("[::1]", "http://[::1]:8090"),
            ("[::1]:9", "http://[::1]:9"),
            ("https://esub.example/", "https://esub.example"),
            ("http://proxy/esub/", "http://proxy/esub"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), url);
        }
        for text in ["", ":80", "a:70000", "a:b", "ftp://a", "http://u:p@a", "a/?b", "a b", "::1"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
