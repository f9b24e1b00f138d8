//! TLS to Redis: whom we trust, and who we say we are.

use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio_rustls::TlsConnector;

use super::url::Url;
use crate::base::tls::{self, provider};
use crate::config::redis::RedisSettings;

pub fn connector(url: &Url, settings: &RedisSettings) -> Result<TlsConnector, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &settings.redis_ca {
        Some(file) => certificates(file, "ESUB_REDIS_CA")?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() {
        return Err("found no certificate to check Redis's against: set ESUB_REDIS_CA".into());
    }
    let by_name = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider()).build();
    let names = url.hosts.iter().flat_map(|address| ServerName::try_from(address.host.clone()));
    let verifier = AlsoByUrl {
        by_name: by_name.map_err(|error| error.to_string())?,
        names: names.filter(|name| matches!(name, ServerName::DnsName(_))).collect(),
    };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let config = match (&settings.redis_cert, &settings.redis_key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(cert), Some(key)) => {
            let key = tls::private_key(key)
                .map_err(|error| format!("ESUB_REDIS_KEY: no PEM key in {key:?}: {error}"))?;
            builder
                .with_client_auth_cert(certificates(cert, "ESUB_REDIS_CERT")?, key)
                .map_err(|error| format!("ESUB_REDIS_CERT and ESUB_REDIS_KEY: {error}"))?
        }
        _ => return Err("ESUB_REDIS_CERT and ESUB_REDIS_KEY go together".into()),
    };
    Ok(TlsConnector::from(Arc::new(config)))
}

fn certificates(file: &Path, setting: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    tls::certificates(file)
        .map_err(|error| format!("{setting}: no PEM certificate in {file:?}: {error}"))
}

/// The usual checks, which also pass for a host name of the URL. Sentinels and Clusters name their
/// servers by IP address, and hosted services certify only the name that they publish.
#[derive(Debug)]
struct AlsoByUrl {
    by_name: Arc<WebPkiServerVerifier>,
    names: Vec<ServerName<'static>>,
}

impl ServerCertVerifier for AlsoByUrl {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        dialled: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify = |name| self.by_name.verify_server_cert(certificate, chain, name, ocsp, now);
        verify(dialled)
            .or_else(|error| self.names.iter().find_map(|name| verify(name).ok()).ok_or(error))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_name.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_name.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_name.supported_verify_schemes()
    }
}
