//! A self-signed certificate for 127.0.0.1, and clients that trust it.

use std::sync::Arc;

use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{Client, soon};

pub struct Certificate {
    pub cert_path: String,
    pub key_path: String,
    roots: RootCertStore,
    _folder: TempDir,
}

impl Certificate {
    pub fn new() -> Self {
        Self::for_host("127.0.0.1")
    }

    pub fn for_host(host: &str) -> Self {
        let made = rcgen::generate_simple_self_signed([host.to_owned()]).unwrap();
        let folder = TempDir::new().unwrap();
        let write = |name: &str, pem: String| {
            let path = folder.path().join(name);
            std::fs::write(&path, pem).unwrap();
            path.to_str().unwrap().to_owned()
        };
        let mut roots = RootCertStore::empty();
        roots.add(made.cert.der().clone()).unwrap();
        Self {
            cert_path: write("cert.pem", made.cert.pem()),
            key_path: write("key.pem", made.signing_key.serialize_pem()),
            roots,
            _folder: folder,
        }
    }

    pub fn settings(&self) -> [(&str, &str); 2] {
        [("ESUB_TLS_CERT", &self.cert_path), ("ESUB_TLS_KEY", &self.key_path)]
    }

    pub async fn connect(&self, server: &Client, alpn: &str) -> TlsStream<TcpStream> {
        #[allow(deprecated, reason = "the provider that the server is built with")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(self.roots.clone())
            .with_no_client_auth();
        config.alpn_protocols = vec![alpn.into()];
        let connector = TlsConnector::from(Arc::new(config));
        soon(connector.connect(server.address.ip().into(), server.connect().await)).await.unwrap()
    }
}
