//! Outgoing HTTP. It calls only allowed hosts, uses no proxy and follows no redirect.

use std::sync::OnceLock;

use bytes::Bytes;
use http::header::USER_AGENT;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::{ClientConfig, RootCertStore};

use crate::base::allowed_hosts::{self, AllowedHost, BadUrl};
use crate::base::tls;

type Pool = legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

pub struct Client {
    allowed: Vec<AllowedHost>,
    /// Made at first use: most servers never push, and the system's roots take time to read.
    pool: OnceLock<Result<Pool, String>>,
}

impl Client {
    pub fn new(allowed: Vec<AllowedHost>) -> Self {
        Self { allowed, pool: OnceLock::new() }
    }

    pub fn check(&self, url: &str) -> Result<Uri, BadUrl> {
        allowed_hosts::check(&self.allowed, url)
    }

    /// The caller bounds the time, and how much of the response it reads.
    pub async fn post(
        &self,
        url: &str,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Incoming>, String> {
        const AGENT: &str = concat!("esubd/", env!("CARGO_PKG_VERSION"));
        headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
        // Some servers refuse a POST that states no length, as hyper's empty ones do not.
        headers.insert(http::header::CONTENT_LENGTH, body.len().into());
        let mut request = Request::new(Full::new(body));
        *request.method_mut() = Method::POST;
        *request.uri_mut() = self.check(url).map_err(|error| error.to_string())?;
        *request.headers_mut() = headers;
        let pool = self.pool.get_or_init(pool).as_ref()?;
        pool.request(request).await.map_err(|error| root_cause(&error))
    }
}

fn pool() -> Result<Pool, String> {
    let builder = ClientConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = builder.clone().with_native_roots().unwrap_or_else(|error| {
        tracing::warn!(%error, "no root certificates: pushes over https will fail");
        builder.with_root_certificates(RootCertStore::empty())
    });
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let connector = HttpsConnectorBuilder::new()
        .with_tls_config(builder.with_no_client_auth())
        .https_or_http()
        .enable_http1()
        .wrap_connector(tcp);
    Ok(legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .http1_title_case_headers(true)
        .build(connector))
}

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
