//! Opening a connection: TCP, TLS and logging in.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ::redis::{AsyncConnectionConfig, ProtocolVersion, PushInfo, RedisConnectionInfo};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::connection::{Connection, Metered};
use super::tls::connector;
use super::url::{Address, Topology, Url};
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
    pub replicas: u16,
    tls: Option<TlsConnector>,
    has_failed: AtomicBool,
}

impl Dialer {
    pub fn new(url: Url, settings: &RedisSettings) -> Result<Self, String> {
        let files = [&settings.redis_ca, &settings.redis_cert, &settings.redis_key];
        if !url.tls && files.iter().any(|file| file.is_some()) {
            return Err("ESUB_REDIS_CA, _CERT and _KEY need a rediss URL in ESUB_CLUSTER".into());
        }
        let tls = url.tls.then(|| connector(&url, settings)).transpose()?;
        let RedisSettings { timeout, replicas, .. } = *settings;
        Ok(Self { url, timeout, replicas, tls, has_failed: AtomicBool::new(false) })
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
