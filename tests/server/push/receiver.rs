//! An HTTP server on loopback whose every request the test answers itself.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio_rustls::TlsAcceptor;

use crate::support::{Certificate, soon};

pub struct Receiver {
    pub address: SocketAddr,
    requests: mpsc::UnboundedReceiver<Received>,
}

/// Dropping it closes the connection with no answer.
pub struct Received {
    pub head: Parts,
    pub body: Bytes,
    reply: oneshot::Sender<Response<Full<Bytes>>>,
}

impl Receiver {
    pub async fn start() -> Self {
        Self::serve(None).await
    }

    pub async fn with_tls(certificate: &Certificate) -> Self {
        #[allow(deprecated, reason = "the provider that the server is built with")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let chain = vec![CertificateDer::from_pem_file(&certificate.cert_path).unwrap()];
        let config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::from_pem_file(&certificate.key_path).unwrap());
        Self::serve(Some(Arc::new(config.unwrap()).into())).await
    }

    async fn serve(tls: Option<TlsAcceptor>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, (sender, requests)) =
            (listener.local_addr().unwrap(), mpsc::unbounded_channel());
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (tls, sender) = (tls.clone(), sender.clone());
                tokio::spawn(async move {
                    let Some(tls) = tls else { return connection(stream, sender).await };
                    if let Ok(stream) = tls.accept(stream).await {
                        connection(stream, sender).await;
                    }
                });
            }
        });
        Self { address, requests }
    }

    pub fn url(&self) -> String {
        format!("http://{}/hook?a=b", self.address)
    }

    pub async fn next(&mut self) -> Received {
        soon(self.requests.recv()).await.unwrap()
    }

    /// Answers the next request with 200 and returns its body.
    pub async fn accept(&mut self) -> String {
        let received = self.next().await;
        let text = received.text().to_owned();
        received.answer(200, &[], "");
        text
    }

    pub fn is_quiet(&self) -> bool {
        self.requests.is_empty()
    }
}

async fn connection(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    sender: mpsc::UnboundedSender<Received>,
) {
    let service = service_fn(async |request: Request<Incoming>| {
        let ((head, body), (reply, response)) = (request.into_parts(), oneshot::channel());
        let body = body.collect().await.unwrap().to_bytes();
        drop(sender.send(Received { head, body, reply }));
        response.await
    });
    drop(Builder::new().serve_connection(TokioIo::new(stream), service).await);
}

impl Received {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn header(&self, name: &str) -> &str {
        self.head.headers[name].to_str().unwrap()
    }

    /// Waits until the server has hung up.
    pub async fn dropped(mut self) {
        soon(self.reply.closed()).await;
    }

    pub fn answer(self, status: u16, headers: &[(&str, &str)], body: impl AsRef<[u8]>) {
        let builder =
            headers.iter().fold(Response::builder(), |it, (name, value)| it.header(*name, *value));
        drop(self.reply.send(builder.status(status).body(body.as_ref().to_vec().into()).unwrap()));
    }
}
