//! Accepts connections and speaks HTTP on them, for whichever [`Site`] a listener serves.

mod http1;
mod http2;
mod listen;
mod site;
mod transport;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{trace, warn};

use crate::config::{Config, Limits};
pub use listen::listen;
pub use site::{
    Endless, RequestBody, ResponseFuture, Site, Upgrade, has_header_token, header_tokens,
};
pub use transport::Transport;

/// Refused connections that may linger at once so that their 503 arrives.
const POLITE_REFUSALS: usize = 32;

/// What all listeners share: the limits and the shutdown.
pub struct Server {
    limits: Limits,
    close_connections: bool,
    max_connections: usize,
    connections: AtomicUsize,
    streams: AtomicUsize,
    refusals: Arc<Semaphore>,
    /// The listeners, each of which owns its connections, and the streams of HTTP/2.
    tasks: TaskTracker,
    stop: CancellationToken,
    cut: CancellationToken,
    /// Follows `stop`, whose own check takes a lock.
    stopping: AtomicBool,
}

/// What one listener serves, and how.
pub struct Endpoint {
    site: Arc<dyn Site>,
    tls: Option<TlsAcceptor>,
}

impl Endpoint {
    pub fn new(site: Arc<dyn Site>, tls: Option<TlsAcceptor>) -> Self {
        Self { site, tls }
    }
}

/// One connection's place under the limit, given back on drop.
pub struct Seat(Arc<Server>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}

impl Server {
    pub fn new(config: &Config, stop: CancellationToken) -> Arc<Self> {
        let fit = listen::raise_file_limit();
        let wanted = config.limits.max_connections.map_or(fit, |wanted| wanted.get());
        if wanted > fit {
            warn!("the open-file limit allows {fit} connections, fewer than ESUB_MAX_CONNECTIONS");
        }
        Arc::new(Self {
            limits: config.limits,
            close_connections: config.close_connections,
            max_connections: wanted.min(fit),
            connections: AtomicUsize::new(0),
            streams: AtomicUsize::new(0),
            refusals: Arc::new(Semaphore::new(POLITE_REFUSALS)),
            tasks: TaskTracker::new(),
            stop,
            cut: CancellationToken::new(),
            stopping: AtomicBool::new(false),
        })
    }

    /// Serves HTTP on `listener` until shutdown.
    pub fn serve(self: &Arc<Self>, listener: TcpListener, endpoint: Endpoint) {
        const FULL: &str = "Too many connections (ESUB_MAX_CONNECTIONS)";
        let refusal = if endpoint.tls.is_some() || endpoint.site.refuses_silently() {
            String::new()
        } else {
            site::closing_response(http::StatusCode::SERVICE_UNAVAILABLE, FULL)
        };
        let endpoint = Arc::new(endpoint);
        self.accept(listener, refusal, move |stream, seat| {
            connection(Box::new(stream), seat, Arc::clone(&endpoint))
        });
    }

    /// Runs `serve` for each connection, within the limit. Those past it are sent `refusal`.
    pub fn accept<F>(
        self: &Arc<Self>,
        listener: TcpListener,
        refusal: String,
        serve: impl Fn(TcpStream, Seat) -> F + Send + 'static,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let server = Arc::clone(self);
        let refusal: Arc<str> = refusal.into();
        self.tasks.spawn(async move {
            let mut open = JoinSet::new();
            let mut stop = pin!(server.stop.cancelled());
            loop {
                let accepted = tokio::select! {
                    biased;
                    () = &mut stop => break,
                    Some(_) = open.join_next() => continue,
                    accepted = listener.accept() => accepted,
                };
                match accepted {
                    Ok((stream, peer)) => {
                        trace!(%peer, "connection");
                        let seat = Seat(Arc::clone(&server));
                        if server.connections.fetch_add(1, Relaxed) >= server.max_connections {
                            server.refuse(stream, Arc::clone(&refusal));
                        } else if listen::tune(&stream).is_ok() {
                            open.spawn(serve(stream, seat));
                        }
                    }
                    Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        warn!(%error, "cannot accept a connection");
                        sleep(Duration::from_millis(100)).await;
                    }
                }
            }
            drop(listener);
            server.stopping.store(true, Relaxed);
            let all_closed = async { while open.join_next().await.is_some() {} };
            server.cut.run_until_cancelled(all_closed).await;
            open.shutdown().await;
        });
    }

    fn refuse(&self, stream: TcpStream, refusal: Arc<str>) {
        let Ok(permit) = Arc::clone(&self.refusals).try_acquire_owned() else {
            drop(socket2::SockRef::from(&stream).send(refusal.as_bytes()));
            return;
        };
        tokio::spawn(async move {
            let mut transport = Transport::plain(stream);
            if transport.write_all(refusal.as_bytes()).await.is_ok() {
                transport.close().await;
            }
            drop(permit);
        });
    }

    /// During shutdown: drops every connection that is left, wherever it is waiting.
    pub fn cut_off(&self) {
        self.cut.cancel();
    }

    /// Resolves once shutdown has begun and every connection has closed.
    pub async fn finished(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }
}

/// This future lives as long as the connection, so everything large in it is boxed.
async fn connection(stream: Box<TcpStream>, seat: Seat, endpoint: Arc<Endpoint>) {
    let server = &seat.0;
    let opening = timeout(server.limits.header_timeout, open(*stream, &endpoint));
    let Some(Ok(Some((transport, is_http2)))) =
        Box::pin(server.stop.run_until_cancelled(opening)).await
    else {
        return;
    };
    if is_http2 {
        Box::pin(http2::serve(transport, server, &endpoint)).await;
    } else {
        http1::serve(transport, server, &endpoint).await;
    }
}

/// Shakes hands, then reads enough to tell whether the client speaks HTTP/2.
async fn open(stream: TcpStream, endpoint: &Endpoint) -> Option<(Transport, bool)> {
    const PREFACE: &[u8] = b"PRI * HTTP/2.0";
    let mut transport = match &endpoint.tls {
        Some(tls) => Transport::tls(Box::pin(tls.accept(stream)).await.ok()?),
        None => Transport::plain(stream),
    };
    while transport.unread().len() < PREFACE.len() && PREFACE.starts_with(transport.unread()) {
        poll_fn(|cx| transport.poll_read_ahead(cx)).await.then_some(())?;
    }
    let is_http2 = transport.unread().starts_with(PREFACE);
    Some((transport, is_http2))
}
