//! The workload that MiniQueue's README gives a figure for, on esubd's listener for its clients.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use bytes::Bytes;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use crate::bench::{Bench, Case};
use crate::kind::Kind;
use crate::load::{Load, Tally};
use crate::report::{Metric, Sample, Table};
use crate::servers::{Server, Setup};
use crate::wire::{http2, socket};

const CONNECTIONS: usize = 12;
const MESSAGE: Bytes = Bytes::from_static(b"0123456789");

pub async fn run(bench: &Bench) -> Table {
    let rows = bench.compare([Case::from(Kind::Esubd)], async |_| measure(bench).await).await;
    let method = format!(
        "{CONNECTIONS} HTTP/2 connections over TLS each publish {} bytes and wait for the 201, \
         which follows a sync. MiniQueue itself is not run; its README gives about 14,000 a second \
         on a laptop with six cores.",
        MESSAGE.len()
    );
    Table::new("MiniQueue publish", method, rows, Metric::Rate)
}

async fn measure(bench: &Bench) -> Result<Sample> {
    let (folder, made) =
        (bench.temp_folder()?, rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?);
    fs::write(folder.path().join("cert.pem"), made.cert.pem())?;
    fs::write(folder.path().join("key.pem"), made.signing_key.serialize_pem())?;
    let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
    let settings = [
        ("ESUB_DIALECTS", &*format!("miniqueue=127.0.0.1:{port}")),
        ("ESUB_MINIQUEUE_CERT", "cert.pem"),
        ("ESUB_MINIQUEUE_KEY", "key.pem"),
    ];
    let setup = Setup {
        durable: true,
        folder: Some(folder.path()),
        settings: &settings,
        ..Setup::default()
    };
    let server = Server::start(bench, Kind::Esubd, setup).await?;

    let (tls, mut load) = (trusting(made.cert.der().clone())?, Load::default());
    for _ in 0..CONNECTIONS {
        let name = IpAddr::from(Ipv4Addr::LOCALHOST).into();
        let stream = tls.connect(name, socket::connect(port).await?).await?;
        load.drive(publish(http2::Connection::over(stream).await?, load.tally.clone()));
    }
    load.measure(bench, &server).await
}

fn trusting(certificate: CertificateDer<'static>) -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    roots.add(certificate)?;
    #[allow(deprecated, reason = "the provider that esubd is built with")]
    let provider = Arc::new(crypto::ring::default_provider());
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

async fn publish(mut connection: http2::Connection, tally: Rc<Tally>) -> Result<()> {
    while tally.is_running() {
        let began = Instant::now();
        let status = connection.post("https://localhost/publish/test", MESSAGE).await?;
        ensure!(status == 201, "expected status 201, got {status}");
        tally.count_since(began);
    }
    Ok(())
}
