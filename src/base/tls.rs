//! TLS from PEM files, offering HTTP/2 and HTTP/1.1.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{Error, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use sha2::{Digest, Sha256};
use tokio_rustls::TlsAcceptor;

use super::text;

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// From the settings `{prefix}_CERT` and `{prefix}_KEY`, if they are set.
pub fn acceptor(
    prefix: &str,
    cert: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> Result<Option<TlsAcceptor>, String> {
    let (cert, key) = match (cert, key) {
        (Some(cert), Some(key)) => (cert, key),
        (None, None) => return Ok(None),
        _ => {
            return Err(format!("{prefix}_CERT and {prefix}_KEY go together: set both or neither"));
        }
    };
    let chain = chain(prefix, cert)?;
    let key = private_key(key)
        .map_err(|error| format!("{prefix}_KEY: no PEM private key in {key:?}: {error}"))?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            format!("{prefix}_CERT and {prefix}_KEY are not a usable pair: {error}")
        })?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    Ok(Some(TlsAcceptor::from(Arc::new(config))))
}

/// The [`fingerprint`] of the certificate that a server with this file presents.
pub fn identity(cert: &Path) -> Result<Option<String>, String> {
    Ok(chain("ESUB_TLS", cert)?.first().map(fingerprint))
}

pub fn fingerprint(certificate: &CertificateDer<'_>) -> String {
    BASE64_STANDARD.encode(Sha256::digest(certificate))
}

fn chain(prefix: &str, cert: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    certificates(cert)
        .map_err(|error| format!("{prefix}_CERT: no PEM certificate in {cert:?}: {error}"))
}

/// At least one.
pub fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Vec<_> =
        CertificateDer::pem_slice_iter(&read_pem(file)?).collect::<Result<_, _>>()?;
    if found.is_empty() { Err(Error::NoItemsFound) } else { Ok(found) }
}

pub fn private_key(file: &Path) -> Result<PrivateKeyDer<'static>, Error> {
    PrivateKeyDer::from_pem_slice(&read_pem(file)?)
}

/// The parser would silently pass over a section that follows a byte-order mark.
fn read_pem(file: &Path) -> Result<Vec<u8>, Error> {
    let bytes = std::fs::read(file).map_err(Error::Io)?;
    let text = text::decode(&bytes).unwrap_or_else(|| String::from_utf8_lossy(&bytes));
    let lines = text.split(['\r', '\n', '\u{feff}']).map(str::trim).filter(|line| !line.is_empty());
    Ok(lines.flat_map(|line| [line, "\n"]).collect::<String>().into_bytes())
}
