//! Opening a connection: TCP, TLS and logging in.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ::redis::{AsyncConnectionConfig, ProtocolVersion, PushInfo, RedisConnectionInfo};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::connection::{Connection, Metered};
use super::url::{Address, Topology, Url};
use crate::base::tls::provider;
use crate::config::redis::RedisSettings;

pub type OnPush = Arc<dyn Fn(PushInfo) + Send + Sync>;

/// What a connection is for.
#[derive(Clone)]
pub enum Purpose {
    /// Commands. The server must be a primary, and stay one.
    Primary,
    /// Asking any node of a Cluster about the others.
    Survey,
    Subscriber(OnPush),
    Sentinel(OnPush),
}

pub struct Dialer {
    pub url: Url,
    pub timeout: Duration,
    tls: Option<TlsConnector>,
    has_failed: AtomicBool,
}

impl Dialer {
    pub fn new(url: Url, settings: &RedisSettings) -> Result<Self, String> {
        let files = [&settings.redis_ca, &settings.redis_cert, &settings.redis_key];
        if !url.tls && files.iter().any(|file| file.is_some()) {
            return Err("ESUB_REDIS_CA, _CERT and _KEY need a rediss URL in ESUB_CLUSTER".into());
        }
        let tls = url.tls.then(|| connector(settings)).transpose()?;
        Ok(Self { url, timeout: settings.timeout, tls, has_failed: AtomicBool::new(false) })
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Relaxed)
    }

    pub async fn dial(&self, address: &Address, purpose: &Purpose) -> Result<Connection, String> {
        let opened = tokio::time::timeout(self.timeout, self.open(address, purpose)).await;
        opened.unwrap_or_else(|_| Err(format!("no answer in {:?}", self.timeout))).map_err(|why| {
            self.has_failed.store(true, Ordering::Relaxed);
            format!("{address}: {why}")
        })
    }

    async fn open(&self, address: &Address, purpose: &Purpose) -> Result<Connection, String> {
        let (login, database, mode) = match (purpose, &self.url.topology) {
            (Purpose::Sentinel(_), _) => (&self.url.sentinel_login, 0, "sentinel"),
            (_, Topology::Cluster) => (&self.url.login, 0, "cluster"),
            _ => (&self.url.login, self.url.database, "standalone"),
        };
        let mut info =
            RedisConnectionInfo::default().set_db(database.into()).set_skip_set_lib_name();
        if let Some(user) = &login.user {
            info = info.set_username(user);
        }
        if let Some(password) = &login.password {
            info = info.set_password(password);
        }
        // The connection watches for silence itself, which spares each command a timer.
        let mut config =
            AsyncConnectionConfig::new().set_response_timeout(None).set_pipeline_buffer_size(1024);
        if let Purpose::Subscriber(on_push) | Purpose::Sentinel(on_push) = purpose.clone() {
            info = info.set_protocol(ProtocolVersion::RESP3);
            config = config.set_push_sender(move |push| {
                on_push(push);
                Ok::<(), ()>(())
            });
        }
        let text = |error: std::io::Error| error.to_string();
        let tcp = TcpStream::connect((address.host.as_str(), address.port)).await.map_err(text)?;
        tcp.set_nodelay(true).map_err(text)?;
        // A request that was given up on must not be delivered once the network is back.
        socket2::SockRef::from(&tcp).set_linger(Some(Duration::ZERO)).map_err(text)?;
        let stream = match &self.tls {
            None => Metered::new(tcp),
            Some(tls) => {
                let name = ServerName::try_from(address.host.clone()).map_err(|e| e.to_string())?;
                Metered::new(tls.connect(name, tcp).await.map_err(text)?)
            }
        };
        let primary = matches!(purpose, Purpose::Primary);
        let connection =
            Connection::open(address.clone(), stream, &info, config, self.timeout, primary).await?;
        connection.check(mode, primary).await?;
        Ok(connection)
    }
}

fn connector(settings: &RedisSettings) -> Result<TlsConnector, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &settings.redis_ca {
        Some(file) => certificates(file, "ESUB_REDIS_CA")?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() {
        return Err("found no certificate to check Redis's against: set ESUB_REDIS_CA".into());
    }
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots);
    let config = match (&settings.redis_cert, &settings.redis_key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(cert), Some(key)) => {
            let key = PrivateKeyDer::from_pem_file(key)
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
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(format!("{setting}: no PEM certificate in {file:?}")),
        Ok(found) => Ok(found),
        Err(error) => Err(format!("{setting}: cannot read {file:?}: {error}")),
    }
}
