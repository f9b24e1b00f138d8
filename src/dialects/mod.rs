//! The protocols of other queue servers, each on a listener of its own.
//!
//! A dialect parses, calls the engine and formats. It has no queue logic and no storage.

mod asked;
mod burlesque;
mod dispenserd;
mod hfast;
mod json;
mod listing;
mod miniqueue;
mod mq_go;
mod presque;
mod psqlqueue;
mod reply;
mod site;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tracing::{info, warn};

use crate::app::App;
use crate::base::tls::acceptor;
use crate::config::Config;
use crate::config::dialects::{Kind, Wanted};
use crate::web::server::{self, Endpoint, Server};

/// Opens the listeners of `ESUB_DIALECTS`. `tls` is the main listener's.
pub fn serve(
    app: &Arc<App>,
    server: &Arc<Server>,
    tls: Option<&TlsAcceptor>,
) -> Result<(), String> {
    let settings = &app.config.dialects;
    for (index, wanted) in settings.dialects.iter().enumerate() {
        let (name, _) = wanted.kind.usual();
        if settings.dialects.iter().take(index).any(|earlier| earlier.kind == wanted.kind) {
            return Err(format!("ESUB_DIALECTS names {name} twice"));
        }
        let endpoint = match wanted.kind {
            Kind::Burlesque => Endpoint::new(site::of(app, burlesque::Burlesque::new(app)), None),
            Kind::Dispenserd => {
                Endpoint::new(site::of(app, dispenserd::Dispenserd::new(app)), None)
            }
            Kind::Hfast => {
                let own = acceptor("ESUB_HFAST", &settings.hfast_cert, &settings.hfast_key)?;
                let inbox = hfast::Inbox::new(app)?;
                let address = settings.hfast_worker_address;
                let workers = listen("hfast-workers", Some(address.ip()), address.port(), true);
                let workers =
                    workers.map_err(|error| format!("{error} (ESUB_HFAST_WORKER_ADDRESS)"));
                hfast::serve_workers(app, server, workers?);
                Endpoint::new(site::of(app, inbox), own.or(tls.cloned()))
            }
            Kind::Miniqueue => {
                const NO_TLS: &str = "miniqueue speaks only TLS: set ESUB_MINIQUEUE_CERT and \
                    ESUB_MINIQUEUE_KEY, or ESUB_TLS_CERT and ESUB_TLS_KEY";
                let own =
                    acceptor("ESUB_MINIQUEUE", &settings.miniqueue_cert, &settings.miniqueue_key)?;
                let tls = own.or(tls.cloned()).ok_or(NO_TLS)?;
                Endpoint::new(site::of(app, miniqueue::MiniQueue(Arc::clone(app))), Some(tls))
            }
            Kind::MqGo => Endpoint::new(site::of(app, mq_go::MqGo::start(app)?), None),
            Kind::Presque => Endpoint::new(site::of(app, presque::Presque(Arc::clone(app))), None),
            Kind::Psqlqueue => {
                Endpoint::new(site::of(app, psqlqueue::PsqlQueue(Arc::clone(app))), None)
            }
        };
        let listener =
            listen(name, ip_of(&app.config, wanted), wanted.port, wanted.kind != Kind::Hfast);
        let hint = |error| format!("{error} (ESUB_DIALECTS: {name}=IP:PORT moves it)");
        server.serve(listener.map_err(hint)?, endpoint);
    }
    Ok(())
}

/// Dialects know no tokens, so an operator who has set one must ask for them to be reachable.
fn ip_of(config: &Config, wanted: &Wanted) -> Option<IpAddr> {
    let is_guarded = config.access.api_token.is_some() || config.access.admin_token.is_some();
    wanted.ip.or(if is_guarded { Some(Ipv4Addr::LOCALHOST.into()) } else { config.bind })
}

fn listen(
    dialect: &str,
    ip: Option<IpAddr>,
    port: u16,
    is_open: bool,
) -> Result<TcpListener, String> {
    let (listener, address) = server::listen(ip, port)?;
    if is_open && !address.ip().is_loopback() {
        warn!("{dialect} has no authentication: anyone who can reach {address} may use the queues");
    }
    info!(dialect, %address, "serving a dialect");
    Ok(listener)
}
