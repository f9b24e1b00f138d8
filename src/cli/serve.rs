//! Starts every part of the server, and stops them on a signal.

use std::num::NonZeroUsize;
use std::sync::Arc;

use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use super::{environment, logs};
use crate::api::Api;
use crate::app::App;
use crate::base::tls;
use crate::config::Config;
use crate::config::node::Node;
use crate::dialects;
use crate::web::server::{self, Endpoint, Server};

pub fn run(config: Config) -> Result<(), String> {
    logs::start(&config.logs);
    let threads = config.threads.or_else(|| std::thread::available_parallelism().ok());
    let mut builder = match threads.map_or(1, NonZeroUsize::get) {
        1 => Builder::new_current_thread(),
        threads => {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(threads);
            builder
        }
    };
    let runtime =
        builder.enable_all().build().map_err(|error| format!("cannot start threads: {error}"))?;
    let outcome = runtime.block_on(serve(config));
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(config: Config) -> Result<(), String> {
    let signalled = stop_signal().map_err(|error| format!("cannot handle signals: {error}"))?;
    if environment::port_is_a_service_link() {
        warn!("ignoring ESUB_PORT: it holds a Kubernetes service link, not a port");
    }
    let tls = tls::acceptor("ESUB_TLS", &config.tls_cert, &config.tls_key)?;
    let (listener, address) = server::listen(config.bind, config.port)
        .map_err(|error| format!("{error} (ESUB_BIND, ESUB_PORT)"))?;
    if !address.ip().is_loopback() && config.access.api_token.is_none() {
        warn!("anyone who can reach {address} may use it: set ESUB_API_TOKEN or ESUB_BIND");
    }

    let certificate = config.tls_cert.as_deref().map_or(Ok(None), tls::identity)?;
    let node = Node::new(&config, address, certificate);
    let mut signalled = std::pin::pin!(signalled);
    let app = tokio::select! {
        app = App::start(config, node) => app?,
        () = &mut signalled => return Ok(()),
    };
    let server = Server::new(&app.config, app.stop.clone());
    dialects::serve(&app, &server, tls.as_ref())?;
    server.serve(listener, Endpoint::new(Arc::new(Api::new(Arc::clone(&app))), tls));
    info!(%address, version = env!("CARGO_PKG_VERSION"), "listening");

    signalled.await;
    info!("shutting down");
    app.shut_down(&server).await;
    Ok(())
}

fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // A write past the file-size limit must fail like a full disk instead of ending the process.
    drop(signal(SignalKind::from_raw(FILE_TOO_LARGE))?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// SIGXFSZ on Linux, macOS and the BSDs.
const FILE_TOO_LARGE: i32 = 25;
