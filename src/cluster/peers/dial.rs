//! Opening a connection to another node.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_util::either::Either;

use crate::base::tls;
use crate::base::token::Token;
use crate::config::node::NodeId;

/// The headers in which the answer to the upgrade names its node.
pub const NODE_HEADER: &str = "esub-node";
pub const VERSION_HEADER: &str = "esub-version";

const TIMEOUT: Duration = Duration::from_secs(2);

pub type Connection = WebSocketStream<Either<TcpStream, Box<TlsStream<TcpStream>>>>;

pub struct Greeting {
    pub id: NodeId,
    pub version: String,
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("it does not have the same cluster token")]
    WrongToken,
    #[error("it does not answer as an esubd with a cluster token")]
    NotAPeer,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// `certificate` is the fingerprint that the node must present, if it speaks TLS.
pub async fn dial(
    address: SocketAddr,
    certificate: Option<&str>,
    token: &Token,
) -> Result<(Connection, Greeting), DialError> {
    let opening = tokio::time::timeout(TIMEOUT, open(address, certificate, token));
    opening.await.unwrap_or_else(|_| Err(io::Error::from(io::ErrorKind::TimedOut).into()))
}

async fn open(
    address: SocketAddr,
    certificate: Option<&str>,
    token: &Token,
) -> Result<(Connection, Greeting), DialError> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let stream = match certificate {
        None => Either::Left(stream),
        Some(fingerprint) => {
            let connector = pinned_to(fingerprint).map_err(io::Error::other)?;
            Either::Right(Box::new(connector.connect(address.ip().into(), stream).await?))
        }
    };
    let mut request =
        format!("ws://{address}/peer").into_client_request().map_err(io::Error::other)?;
    let bearer = HeaderValue::from_bytes(&[b"Bearer ", token.expose()].concat());
    request.headers_mut().insert(AUTHORIZATION, bearer.map_err(io::Error::other)?);
    let config = WebSocketConfig::default().read_buffer_size(16 * 1024);
    match tokio_tungstenite::client_async_with_config(request, stream, Some(config)).await {
        Ok((connection, response)) => {
            Ok((connection, greeting(response.headers()).ok_or(DialError::NotAPeer)?))
        }
        Err(tungstenite::Error::Http(refusal)) if refusal.status() == 401 => {
            Err(DialError::WrongToken)
        }
        Err(tungstenite::Error::Io(error)) => Err(error.into()),
        Err(_) => Err(DialError::NotAPeer),
    }
}

fn greeting(headers: &HeaderMap) -> Option<Greeting> {
    let text = |name| headers.get(name)?.to_str().ok();
    Some(Greeting {
        id: text(NODE_HEADER)?.parse().ok()?,
        version: text(VERSION_HEADER)?.to_owned(),
    })
}

fn pinned_to(fingerprint: &str) -> Result<TlsConnector, rustls::Error> {
    let provider = tls::provider();
    let algorithms = provider.signature_verification_algorithms;
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned(fingerprint.to_owned(), algorithms)))
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// Nodes are dialled by IP address, which their certificates seldom name. So we accept exactly the
/// certificate that the node has published in Redis.
#[derive(Debug)]
struct Pinned(String, WebPkiSupportedAlgorithms);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let is_pinned = tls::fingerprint(certificate) == self.0;
        is_pinned.then(ServerCertVerified::assertion).ok_or(CertificateError::UnknownIssuer.into())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.1)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.1)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.1.supported_schemes()
    }
}
